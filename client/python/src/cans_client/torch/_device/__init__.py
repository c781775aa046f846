"""The backend on a weight's own device, in PyTorch's operations and our Triton kernels."""

from cans_client.torch._device.backend import Device
from cans_client.torch._device.schedules import shipped

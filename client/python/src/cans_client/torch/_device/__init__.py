"""The backend on a weight's own device, in PyTorch's operations and our Triton kernels."""

from .backend import Device
from .schedules import shipped

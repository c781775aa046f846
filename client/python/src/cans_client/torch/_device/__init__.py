"""The backend on a weight's own device, in PyTorch's operations and our Triton kernels."""

from cans_client.torch._device.backend import Device, is_servable, suits_the_engine
from cans_client.torch._device.shipped import Shipped
from cans_client.torch._device.values import has_values, is_dense

__all__ = ["Device", "Shipped", "has_values", "is_dense", "is_servable", "suits_the_engine"]

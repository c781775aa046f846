"""The backend on a weight's own device, in PyTorch's operations."""

from cans_client.torch._device.backend import Device, has_values, is_servable, suits_the_engine
from cans_client.torch._device.shipped import Shipped

__all__ = ["Device", "Shipped", "has_values", "is_servable", "suits_the_engine"]

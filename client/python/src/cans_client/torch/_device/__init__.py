"""The backend on a weight's own device, in PyTorch's operations."""

from cans_client.torch._device.backend import Device, has_values, is_servable, suits_the_engine

__all__ = ["Device", "has_values", "is_servable", "suits_the_engine"]

"""`cans_client.polar` and `nearest_rotation` on tensors, with their derivatives."""

from cans_client.torch._polar.functions import tensor_polar, tensor_rotation

__all__ = ["tensor_polar", "tensor_rotation"]

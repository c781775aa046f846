"""Our Triton kernels as PyTorch operators, and the rule that says where they are used."""

from cans_client.torch._device.kernels.choice import can_blend, can_multiply
from cans_client.torch._device.kernels.operators import MULTIPLE, blend, gram, symmetric_product

__all__ = ["MULTIPLE", "blend", "can_blend", "can_multiply", "gram", "symmetric_product"]

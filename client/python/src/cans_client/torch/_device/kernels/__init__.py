"""Our Triton kernels as PyTorch operators, and the rule that says where they are used."""

from cans_client.torch._device.kernels.choice import can_adamw, can_blend, can_multiply, run_on
from cans_client.torch._device.kernels.operators import (
    MULTIPLE,
    adamw,
    blend,
    folded,
    gram,
    symmetric_product,
)

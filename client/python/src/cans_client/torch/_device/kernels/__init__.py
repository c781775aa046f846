"""Our Triton kernels as PyTorch operators, and the rule that says where they are used."""

from .choice import can_adamw, can_blend, can_multiply, run_on
from .operators import MULTIPLE, adamw, blend, folded, gram, symmetric_product

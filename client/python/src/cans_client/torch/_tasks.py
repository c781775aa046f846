"""The seam: all that a step needs is a function that orthogonalizes some stacks in place."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import FakeTensor

from cans_client._jobs import Deadline, Job, Options
from cans_client._proto import orthogonalizer_pb2 as pb
from cans_client._proto.constants import MAX_STEPS
from cans_client._rpc.call import RemoteCall

NARROW = (torch.bfloat16, torch.float16)
TYPES = {
    torch.bfloat16: pb.DTYPE_BF16,
    torch.float16: pb.DTYPE_F16,
    torch.float32: pb.DTYPE_F32,
    torch.float64: pb.DTYPE_F64,
}


@dataclass(eq=False)
class Task:
    """Matrices, in the last two axes, that are to be replaced by their results."""

    name: str  # Begins its errors.
    matrices: Tensor
    options: Options
    converged: bool | None = None  # None until it is done. Only a zero matrix's retraction is not.
    # Of the results that a weight's own device gave, with the most that they may be.
    norms: list[tuple[Tensor, float]] = field(default_factory=list)
    sent: tuple[RemoteCall, Job] | None = None  # If it has gone to a server ahead of its step.


Backend = Callable[[Sequence[Task], Deadline], None]


def has_values(tensor: Tensor) -> bool:
    """Return False for the meta and fake tensors that memory estimators step."""
    return not (tensor.is_meta or isinstance(tensor, FakeTensor))


def is_on_the_host(number: float | Tensor) -> bool:
    """Return whether it can be read without waiting for a device."""
    return not isinstance(number, Tensor) or (number.is_cpu and has_values(number))


def is_wrapper(tensor: Tensor) -> bool:
    """Return whether it keeps its values in a form of its own, as a quantized weight does."""
    return type(tensor).__torch_dispatch__ is not Tensor.__torch_dispatch__ and has_values(tensor)


def is_dense(tensor: Tensor, dtype: torch.dtype) -> bool:
    """Return whether a kernel may walk its memory."""
    plain = tensor.dtype == dtype and not (is_wrapper(tensor) or tensor.is_neg())
    return plain and tensor.is_contiguous()


def is_servable(task: Task) -> bool:
    """Return whether a server could do it. It refuses given steps that are none, or too many."""
    if isinstance(task.options, pb.OrthogonalizeOptions) and task.options.HasField("custom"):
        return has_values(task.matrices) and 0 < len(task.options.custom.steps) <= MAX_STEPS
    return has_values(task.matrices)


def suits_the_engine(task: Task) -> bool:
    """Return whether the engine is the place for it in this process."""
    return task.matrices.is_cpu and is_servable(task)

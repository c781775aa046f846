"""Changes to 16-bit weights on the CPU, each in one pass of the engine that rounds at random."""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from cans_client import _engine
from cans_client.torch._optimizers.plan import Batch
from cans_client.torch._optimizers.step import Step
from cans_client.torch._tasks import TYPES, has_values, is_dense


def add(
    kernel: str,
    batch: Batch,
    step: Step,
    counts: Tensor,
    operands: Sequence[Iterable[Tensor]],
    *numbers: object,
) -> bool:
    """Add a call of one of the engine's kernels to the step. Return False where that cannot serve.

    The counts are those that `rounding.tables` would take. The second operand is only read.
    """
    axes = [(own.start, len(own)) for own in batch.spread.indices if isinstance(own, range)]
    if not (batch.like.is_cpu and _engine.AVAILABLE and len(axes) == len(batch.spread.indices)):
        return False
    listed = list(map(list, operands))
    usable = (has_values(t) and is_dense(t, own[0].dtype) for own in listed for t in own)
    if not all(usable) or any(own[0].dtype == torch.float64 for own in listed):
        return False
    places = [(TYPES[own[0].dtype], [each.data_ptr() for each in own]) for own in listed]
    members = list(zip(map(int, counts.tolist()), batch.places, strict=True))
    run = getattr(_engine.updater(), kernel)

    def update() -> None:
        run(places, members, axes, *numbers)
        for own in (listed[0], *listed[2:]):
            torch.autograd.graph.increment_version(own)

    step.updates.append(update)
    return True

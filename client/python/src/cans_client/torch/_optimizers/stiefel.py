"""The paper's Riemannian SGD and Adam on the Stiefel manifold.

A tall weight keeps orthonormal columns, and a wide one orthonormal rows. A convolution kernel is
the matrix [out, in * k * k]. Groups take `layout` and `splits` as for Muon. The arithmetic and the
state are in at least f32.
"""

from __future__ import annotations

import abc
import functools
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from cans_client._jobs import Deadline
from cans_client.torch import _backends, _ranks
from cans_client.torch._backends import Server
from cans_client.torch._optimizers import settings, stiefel_rule
from cans_client.torch._optimizers.base import BaseOptimizer
from cans_client.torch._optimizers.plan import Batch, Group, Planner
from cans_client.torch._optimizers.step import Step
from cans_client.torch._optimizers.stiefel_rule import Retraction
from cans_client.torch._ranks import ProcessGroup
from cans_client.torch._routing.layout import Layout


class _Stiefel(BaseOptimizer):
    @abc.abstractmethod
    def _propose(self, step: Step, batch: Batch, x: Tensor | None) -> Tensor:
        """Return a new stack to retract. Without points `x`, only the state is to change."""

    def _step(self, step: Step) -> None:
        """A group whose rate is 0 keeps its weights, even if they are not yet initialized."""
        starts = self._starts(step)
        plan = step.plan()

        def propose(batch: Batch) -> Tensor:
            x = stiefel_rule.points(batch, starts) if _moves(batch.group) else None
            return self._propose(step, batch, x)

        stacks = step.gather(plan, lambda: list(map(propose, plan.batches)))
        step.orthogonalize(step.submit(plan, stacks, lambda g: Retraction() if _moves(g) else None))
        for batch, stack in zip(plan.batches, stacks, strict=True):
            if _moves(batch.group):
                step.on_commit(batch.whole.write, batch.weights, stack)
        step.on_commit(self._placed.update, starts)
        step.commit()

    def _starts(self, step: Step) -> dict[int, Tensor]:
        """Return where each weight starts that this optimizer has not moved yet, by its id."""
        moving = (
            weight for group in self.param_groups if _moves(group) for weight in group["params"]
        )
        new = {id(w) for w in moving if id(w) not in self._placed and w.grad is not None}
        return stiefel_rule.starts(step, step.plan(lambda w: id(w) in new)) if new else {}

    def _configure(self, arguments: dict[str, Any]) -> None:
        super()._configure(arguments)
        self._placed: set[int] = set()  # The ids of the weights that it has put on the manifold.

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._placed.clear()

    def _state_type(self, weight: Tensor, key: str, stored: Tensor) -> torch.dtype:
        return torch.promote_types(weight.dtype, torch.float32)

    def _check_group(self, number: int) -> None:
        super()._check_group(number)
        if any(map(_ranks.is_distributed, self.param_groups[number]["params"])):
            raise ValueError("the Stiefel optimizers do not take sharded parameters")


def _moves(group: Group) -> bool:
    return float(group["lr"]) != 0


class StiefelSGD(_Stiefel):
    """SGD with momentum. Its first step starts from the nearest point of the manifold."""

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 0.2,
        momentum: float = 0.9,
        *,
        server: Server = None,
        compute: str = "auto",
        timeout: float | None = None,
        process_group: ProcessGroup = None,
    ) -> None:
        """The keyword arguments are as for `Muon`."""
        where = {"server": server, "compute": compute, "process_group": process_group}
        super().__init__(params, {"lr": lr, "momentum": momentum}, timeout=timeout, **where)

    def _propose(self, step: Step, batch: Batch, x: Tensor | None) -> Tensor:
        return stiefel_rule.sgd(step, batch, x)

    def _check_group(self, number: int) -> None:
        super()._check_group(number)
        settings.check_not_negative(self.param_groups[number], ("lr", "momentum"))


class StiefelAdam(_Stiefel):
    """Adam with one second moment for each matrix, which keeps the step in the tangent space."""

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 0.4,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
        *,
        server: Server = None,
        compute: str = "auto",
        timeout: float | None = None,
        process_group: ProcessGroup = None,
    ) -> None:
        """The keyword arguments are as for `Muon`."""
        where = {"server": server, "compute": compute, "process_group": process_group}
        super().__init__(params, {"lr": lr, "betas": betas, "eps": eps}, timeout=timeout, **where)

    def _propose(self, step: Step, batch: Batch, x: Tensor | None) -> Tensor:
        return stiefel_rule.adam(step, batch, x)

    def _check_group(self, number: int) -> None:
        super()._check_group(number)
        group = self.param_groups[number]
        settings.check_not_negative(group, ("lr", "eps"))
        if not all(0 <= beta < 1 for beta in group["betas"]):
            raise ValueError(f"betas {group['betas']} must be from 0 to below 1")


@torch.no_grad()
def to_stiefel_(
    weights: Tensor | Iterable[Tensor],
    *,
    layout: str | None = None,
    splits: Sequence[int] | None = None,
    server: Server = None,
) -> None:
    """Replace each weight with the nearest point of the manifold. On an error, none changes."""
    listed = [weights] if isinstance(weights, Tensor) else list(weights)
    names = [f"weights[{i}]" for i in range(len(listed))]
    group = {"params": listed, "param_names": names, "layout": layout, "splits": splits}
    for name, weight in zip(names, listed, strict=True):
        Layout.of(name, weight, group)
        if _ranks.is_distributed(weight):
            raise ValueError(f"{name} is sharded; pass a whole tensor")
    choice = _backends.choose(_backends.as_client(server))
    step = Step([group], {}, Planner(False, choice.remote, 0), choice.backend, Deadline(None))
    plan = step.plan(lambda _: True)
    stacks = step.gather(plan, functools.partial(stiefel_rule.copies, step, plan))
    step.orthogonalize(step.submit(plan, stacks, lambda _: Retraction()))
    for batch, stack in zip(plan.batches, stacks, strict=True):
        step.on_commit(batch.whole.write, batch.weights, stack)
    step.commit()

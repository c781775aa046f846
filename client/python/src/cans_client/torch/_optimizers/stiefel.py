"""The paper's Riemannian SGD and Adam on the Stiefel manifold.

A tall weight keeps orthonormal columns, and a wide one orthonormal rows. Groups take `layout` and
`splits` as for Muon, and any weight of over two axes needs a layout. The arithmetic and the state
are in at least f32.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from cans_client import _process
from cans_client._client import Server
from cans_client._jobs import Deadline
from cans_client.torch import _backends, _ranks, _upgrades
from cans_client.torch._optimizers import stiefel_rule
from cans_client.torch._optimizers.base import BaseOptimizer
from cans_client.torch._optimizers.finite import Checks
from cans_client.torch._optimizers.plan import Group, Planner
from cans_client.torch._optimizers.step import Step
from cans_client.torch._ranks import ProcessGroup
from cans_client.torch._routing.layout import Layout, ambiguous
from cans_client.torch._tasks import is_wrapper


class _Stiefel(BaseOptimizer):
    _rule: stiefel_rule.Rule

    def _step(self, deadline: Deadline) -> None:
        """A group whose rate is 0 keeps its weights, even if they are not yet initialized."""
        step, starts = Step(self.state, Checks(), self._backend, deadline), dict[int, Tensor]()
        moving = [w for group in self.param_groups if float(group["lr"]) for w in group["params"]]
        if new := {id(w) for w in moving if id(w) not in self._placed and w.grad is not None}:
            with step.preparing(plan := self._plan(lambda weight: id(weight) in new)):
                starts = stiefel_rule.find_starts(plan, step)
        with step.preparing(plan := self._plan()):
            stiefel_rule.move(self._rule, starts, plan, step)
        step.apply()
        self._placed.update(starts)

    def _configure(self, arguments: dict[str, Any]) -> None:
        super()._configure(arguments)
        self._placed: set[int] = set()  # The ids of the weights that it has put on the manifold.

    def __setstate__(self, state: dict[str, Any]) -> None:
        for group in state["param_groups"]:
            _upgrades.stiefel_group(group)
        super().__setstate__(state)
        self._placed.clear()

    def _state_type(self, weight: Tensor, key: str, stored: Tensor) -> torch.dtype:
        return torch.promote_types(weight.dtype, torch.float32)

    def _check_group(self, group: Group) -> None:
        for weight in group["params"]:
            _check_weight("a weight", weight, group)


class StiefelSGD(_Stiefel):
    """SGD with momentum. Its first step starts from the nearest point of the manifold."""

    _rule = staticmethod(stiefel_rule.sgd)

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
        stochastic_rounding: bool = True,
    ) -> None:
        """The keyword arguments are as for `Muon`."""
        super().__init__(params, locals())


class StiefelAdam(_Stiefel):
    """Adam with one second moment for each matrix, which keeps the step in the tangent space."""

    _rule = staticmethod(stiefel_rule.adam)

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
        stochastic_rounding: bool = True,
    ) -> None:
        """The keyword arguments are as for `Muon`."""
        super().__init__(params, locals())


@torch.no_grad()
def to_stiefel_(
    weights: Tensor | Iterable[Tensor],
    *,
    layout: str | None = None,
    splits: Sequence[int] | None = None,
    num_heads: int | None = None,
    server: Server = None,
) -> None:
    """Replace each weight with the nearest point of the manifold. On an error, none changes.

    Every point is as near to a zero matrix, which becomes the identity.
    """
    listed = [weights] if isinstance(weights, Tensor) else list(weights)
    names = [f"weights[{i}]" for i in range(len(listed))]
    group: Group = {"params": listed, "param_names": names}
    group |= {"layout": layout, "splits": splits, "num_heads": num_heads}
    for name, weight in zip(names, listed, strict=True):
        Layout.of(name, weight, group)
        _check_weight(name, weight, group)
    backend, send_ahead = _backends.choose(_backends.as_client(server))
    plan = Planner(False, send_ahead is not None, 0).plan([group], lambda _: True)
    with (step := Step({}, Checks(), backend, Deadline(None))).preparing(plan):
        stiefel_rule.place(plan, step)
    _process.uninterrupted(step.apply)


def _check_weight(name: str, weight: Tensor, group: Group) -> None:
    if is_wrapper(weight):
        kind = "sharded" if _ranks.is_distributed(weight) else f"a {type(weight).__name__}"
        raise ValueError(f"{name} is {kind}; the Stiefel optimizers take plain, whole tensors")
    if weight.ndim > 2 and group["layout"] is None:  # The wrong one would ruin it at once.
        raise ValueError(ambiguous(name, weight))

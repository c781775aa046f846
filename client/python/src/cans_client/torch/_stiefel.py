"""The paper's Riemannian SGD and Adam on the Stiefel manifold.

A tall weight keeps orthonormal columns, and a wide one orthonormal rows. A convolution kernel is
the matrix [out, in * k * k]. Groups take `layout` and `splits` as for Muon. The arithmetic and the
state are in at least f32.
"""

from __future__ import annotations

import abc
import math
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from cans_client import _in_process
from cans_client._client import Client
from cans_client._deadline import Deadline
from cans_client._errors import InvalidArgumentError, NotConvergedError
from cans_client._proto import orthogonalizer_pb2 as pb
from cans_client._signals import uninterrupted
from cans_client.torch import _compute, _layout, _spread
from cans_client.torch._base import BaseOptimizer
from cans_client.torch._compute import Server
from cans_client.torch._layout import Part
from cans_client.torch._ranks import ProcessGroup
from cans_client.torch._step import Item, Step
from cans_client.torch._task import Task

_RETRACT = pb.RetractOptions()


class _Stiefel(BaseOptimizer):
    _own_type = ("momentum_buffer", "exp_avg")

    @abc.abstractmethod
    def _propose(self, item: Item, x: Tensor, grad: Tensor) -> tuple[Tensor, dict[str, Any]]:
        """Return a new tensor to retract, and the state to keep if that succeeds."""

    def _check_group(self, number: int) -> None:
        super()._check_group(number)
        if any(_spread.is_distributed(weight) for weight in self.param_groups[number]["params"]):
            raise ValueError("the Stiefel optimizers do not take sharded parameters")

    def _step(self, items: list[Item], step: Step) -> None:
        client = _compute.engine() if self._local and _in_process.AVAILABLE else self._client
        items = [item for item in items if item.weight.grad is not None]
        # Off the manifold, a projection onto the tangent space is none, and can be far too large.
        starts = {}
        if fresh := [item for item in items if not item.state]:
            inputs = step.begin(fresh, lambda item: _widened(item.weight, copy=True))
            step.transform(
                inputs, lambda parts: _retract(client, parts, step.deadline, zero_ok=True)
            )
            starts = {each.item.place: each.shard for each in inputs}
        states = []

        def propose(item: Item) -> Tensor:
            assert item.weight.grad is not None
            x = starts[item.place] if item.place in starts else _widened(item.weight)
            point, state = self._propose(item, x, _widened(item.weight.grad))
            states.append(state)
            return point

        points = step.begin(items, propose)
        step.transform(points, lambda parts: _retract(client, parts, step.deadline))

        def commit() -> None:
            for point, state in zip(points, states, strict=True):
                point.item.weight.copy_(point.shard)
                self.state[point.item.weight].update(state)

        uninterrupted(commit)


class StiefelSGD(_Stiefel):
    """SGD with momentum. Its first step starts from the nearest point of the manifold."""

    _non_negative = ("lr", "momentum")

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
        defaults = {"lr": lr, "momentum": momentum}
        super().__init__(params, defaults, server, compute, process_group, timeout)

    def _propose(self, item: Item, x: Tensor, grad: Tensor) -> tuple[Tensor, dict[str, Any]]:
        velocity = -grad
        if "momentum_buffer" in item.state:
            velocity.add_(item.state["momentum_buffer"], alpha=item.group["momentum"])
        _make_tangent(item, x, velocity)
        return torch.add(x, velocity, alpha=float(item.group["lr"])), {"momentum_buffer": velocity}


class StiefelAdam(_Stiefel):
    """Adam with one second moment for each matrix, which keeps the step in the tangent space."""

    _non_negative = ("lr", "eps")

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
        defaults = {"lr": lr, "betas": betas, "eps": eps}
        super().__init__(params, defaults, server, compute, process_group, timeout)

    def _check_group(self, number: int) -> None:
        super()._check_group(number)
        betas = self.param_groups[number]["betas"]
        if not all(0 <= beta < 1 for beta in betas):
            raise ValueError(f"betas {betas} must be from 0 to below 1")

    def _propose(self, item: Item, x: Tensor, grad: Tensor) -> tuple[Tensor, dict[str, Any]]:
        (beta1, beta2), eps = item.group["betas"], item.group["eps"]
        step = item.state.get("step", 0) + 1
        second = _second_moments(item, grad, beta2)
        # The paper prints -G here and subtracts M below, which would climb.
        first = (1 - beta1) * grad
        if "exp_avg" in item.state:
            first.add_(item.state["exp_avg"], alpha=beta1)
        _make_tangent(item, x, first)

        divisors = [(1 - beta1**step) * math.sqrt(v / (1 - beta2**step) + eps) for v in second]
        rates = [-float(item.group["lr"]) / (divisor or 1) for divisor in divisors]
        state = {"step": step, "exp_avg": first, "exp_avg_sq": second}
        if len(rates) == 1:
            return torch.add(x, first, alpha=rates[0]), {**state, "exp_avg_sq": second[0]}
        change = first.clone()
        parts = _layout.parts(item.name, change, item.group)
        for part, rate in zip(parts, x.new_tensor(rates).view(len(parts), -1), strict=True):
            stack = part.view.shape[: _layout.stack_axes(x.ndim, item.group)]
            part.view.mul_(rate.view(*stack, *[1] * (x.ndim - len(stack))))
        return change.add_(x), state


def _second_moments(item: Item, grad: Tensor, beta2: float) -> tuple[float, ...]:
    """Return one for each matrix. They are floats, which no checkpoint rounds or takes apart."""
    matrices = [part.matrix() for part in _layout.parts(item.name, grad, item.group)]
    norms = torch.cat([torch.linalg.vector_norm(m, dim=(-2, -1)).flatten() for m in matrices])
    squares = [norm * norm for norm in norms.tolist()]
    if math.inf in squares:
        raise InvalidArgumentError(f"{item.name}: the gradient holds Inf, or its norm overflows")
    before = item.state.get("exp_avg_sq", (0.0,) * len(squares))
    if isinstance(before, float):  # Also from release 1.0, whose matrices go on sharing one.
        before, squares = (before,), [sum(squares)]
    return tuple(beta2 * v + (1 - beta2) * g for v, g in zip(before, squares, strict=True))


def _widened(tensor: Tensor, copy: bool = False) -> Tensor:
    return tensor.detach().to(torch.promote_types(tensor.dtype, torch.float32), copy=copy)


def _make_tangent(item: Item, point: Tensor, direction: Tensor) -> None:
    points, directions = (_layout.parts(item.name, t, item.group) for t in (point, direction))
    for x_part, m_part in zip(points, directions, strict=True):
        x, m = x_part.matrix(), m_part.matrix()
        tall = x.shape[-2] >= x.shape[-1]
        inner = x.mT @ m if tall else m @ x.mT
        doubled = inner + inner.mT
        m_part.store(m.sub_(x @ doubled if tall else doubled @ x, alpha=0.5))


def to_stiefel_(
    weights: Tensor | Iterable[Tensor],
    *,
    layout: str | None = None,
    splits: Sequence[int] | None = None,
    server: Server = None,
) -> None:
    """Replace each weight with the nearest point of the manifold. On an error, none changes."""
    listed = [weights] if isinstance(weights, Tensor) else list(weights)
    group = {"layout": layout, "splits": splits}
    points, parts = [], []
    for i, weight in enumerate(listed):
        _layout.check(f"weights[{i}]", weight, group)
        points.append(weight.detach().clone())
        parts += _layout.parts(f"weights[{i}]", points[-1], group)
    _retract(_compute.connect(server, "auto")[0], parts, Deadline(None))

    def commit() -> None:
        for weight, point in zip(listed, points, strict=True):
            weight.copy_(point)

    with torch.no_grad():
        uninterrupted(commit)


def _retract(client: Client, parts: list[Part], deadline: Deadline, zero_ok: bool = False) -> None:
    tasks = [Task(part) for part in parts]
    jobs = [task.make_job(_RETRACT) for task in tasks]
    if zero_ok:
        client._connect().run(jobs, deadline.remaining(), client._settings.retry_for)
    else:
        for job, result in zip(jobs, client._run(jobs, deadline.remaining()), strict=True):
            if not result.report.converged:
                raise NotConvergedError(f"{job.name} is zero; initialize it first", result)
    for task in tasks:
        task.store()

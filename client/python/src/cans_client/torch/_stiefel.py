"""The paper's Riemannian SGD and Adam on the Stiefel manifold.

A tall weight keeps orthonormal columns, and a wide one orthonormal rows. A convolution kernel is
the matrix [out, in * k * k]. Groups take `layout` and `splits` as for Muon.
"""

from __future__ import annotations

import abc
from collections.abc import Iterable, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.optim.optimizer import ParamsT

from cans_client._arrays import pack
from cans_client._client import Client
from cans_client._errors import InvalidArgumentError, NotConvergedError
from cans_client._jobs import Job
from cans_client._proto import orthogonalizer_pb2 as pb
from cans_client.torch import _layout, _sharing
from cans_client.torch._base import Item, Part, RemoteOptimizer, Server, connect


class _Stiefel(RemoteOptimizer):
    @abc.abstractmethod
    def _propose(self, item: Item) -> tuple[Tensor, dict[str, Any]]:
        """Return the point to retract, and the state to keep if that succeeds."""

    def _check_group(self, number: int) -> None:
        super()._check_group(number)
        if any(_sharing.is_sharded(weight) for weight in self.param_groups[number]["params"]):
            raise ValueError("the Stiefel optimizers do not take sharded parameters")

    def _step(self, items: list[Item]) -> None:
        proposals = [self._propose(item) for item in items]
        points = self._transform(items, [point for point, _ in proposals], self._retract)
        for item, point, (_, state) in zip(items, points, proposals, strict=True):
            item.weight.copy_(point)
            self.state[item.weight].update(state)

    def _retract(self, parts: list[Part]) -> list[Tensor]:
        return _nearest(self._client, [(part.item.name, part.matrix) for part in parts])


class StiefelSGD(_Stiefel):
    """SGD with momentum, for weights that `to_stiefel_` has put on the manifold."""

    _non_negative = ("lr", "momentum")

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 0.2,
        momentum: float = 0.9,
        *,
        server: Server = None,
        process_group: dist.ProcessGroup | bool = True,
    ) -> None:
        """`server` and `process_group` are as for `Muon`."""
        super().__init__(params, {"lr": lr, "momentum": momentum}, server, process_group)

    def _propose(self, item: Item) -> tuple[Tensor, dict[str, Any]]:
        velocity = item.group["momentum"] * item.state.get("momentum_buffer", 0) - item.grad
        velocity = _tangent(item, velocity)
        point = torch.add(item.weight, velocity, alpha=float(item.group["lr"]))
        return point, {"momentum_buffer": velocity}


class StiefelAdam(_Stiefel):
    """Adam with one second moment for each weight, which keeps the step in the tangent space."""

    _non_negative = ("lr", "eps")

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 0.4,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
        *,
        server: Server = None,
        process_group: dist.ProcessGroup | bool = True,
    ) -> None:
        """`server` and `process_group` are as for `Muon`."""
        super().__init__(params, {"lr": lr, "betas": betas, "eps": eps}, server, process_group)

    def _check_group(self, number: int) -> None:
        super()._check_group(number)
        betas = self.param_groups[number]["betas"]
        if not all(0 <= beta < 1 for beta in betas):
            raise ValueError(f"betas {betas} must be from 0 to below 1")

    def _propose(self, item: Item) -> tuple[Tensor, dict[str, Any]]:
        beta1, beta2 = item.group["betas"]
        step = item.state.get("step", 0) + 1
        # A Python float, because loading a checkpoint would round a tensor to the weight's type.
        wide = torch.promote_types(item.grad.dtype, torch.float32)
        square = float(torch.linalg.vector_norm(item.grad, dtype=wide)) ** 2
        second = beta2 * item.state.get("exp_avg_sq", 0.0) + (1 - beta2) * square
        if second == float("inf"):
            raise InvalidArgumentError(
                f"{item.name}: the gradient holds Inf, or its norm overflows"
            )
        # The paper prints -G here and subtracts M below, which would climb.
        first = _tangent(item, beta1 * item.state.get("exp_avg", 0) + (1 - beta1) * item.grad)
        divisor = (1 - beta1**step) * (second / (1 - beta2**step) + item.group["eps"]) ** 0.5
        point = torch.add(item.weight, first, alpha=-float(item.group["lr"]) / (divisor or 1))
        return point, {"step": step, "exp_avg": first, "exp_avg_sq": second}


def _tangent(item: Item, direction: Tensor) -> Tensor:
    parts = []
    points = _layout.split(item.weight, item.group)
    for x, m in zip(points, _layout.split(direction, item.group), strict=True):
        tall = x.shape[-2] >= x.shape[-1]
        inner = x.mT @ m if tall else m @ x.mT
        symmetric = (inner + inner.mT) / 2
        parts.append(m - (x @ symmetric if tall else symmetric @ x))
    return _layout.join(parts, direction.shape)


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
    client = connect(server)
    points = []
    for i, weight in enumerate(listed):
        _layout.check(f"weights[{i}]", weight, group)
        matrices = [(f"weights[{i}]", matrix) for matrix in _layout.split(weight, group)]
        points.append(_layout.join(_nearest(client, matrices), weight.shape))
    with torch.no_grad():
        for weight, point in zip(listed, points, strict=True):
            weight.copy_(point)


def _nearest(client: Client, matrices: list[tuple[str, Tensor]]) -> list[Tensor]:
    jobs = [Job(name, pb.RetractOptions(), pack(matrix)) for name, matrix in matrices]
    results = client._run(jobs, None)
    for job, result in zip(jobs, results, strict=True):
        if not result.report.converged:
            raise NotConvergedError(f"{job.name} is zero; initialize it first", result)
    return [result.value for result in results]

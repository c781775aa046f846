"""What the optimizers share: their client, their groups' checks and their checkpoints."""

from __future__ import annotations

import abc
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, overload

import torch
import torch.distributed as dist
from torch import Tensor
from torch.optim.optimizer import ParamsT

from cans_client._client import Client
from cans_client.torch import _layout, _sharing

Server = str | Sequence[str] | Client | None


def connect(server: Server) -> Client:
    """Return `server` if it is a client already."""
    return server if isinstance(server, Client) else Client(server)


@dataclass(frozen=True)
class Item:
    """A parameter that has a gradient."""

    name: str
    weight: Tensor
    grad: Tensor
    group: dict[str, Any]
    state: dict[str, Any]  # Empty before the first step. For reading only.


@dataclass(frozen=True)
class Part:
    """A matrix, or a stack of them, from an item."""

    item: Item
    matrix: Tensor


class RemoteOptimizer(torch.optim.Optimizer, abc.ABC):
    """A step changes nothing until every matrix has come back."""

    _non_negative: tuple[str, ...] = ("lr",)

    def __init__(
        self,
        params: ParamsT,
        defaults: dict[str, Any],
        server: Server,
        process_group: dist.ProcessGroup | bool,
    ) -> None:
        """Keep the connection out of the groups, so that no checkpoint holds an address."""
        self._client = connect(server)
        self._process_group = process_group
        super().__init__(params, {**defaults, "layout": None, "splits": None})

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Refuse a group whose settings or shapes could not be stepped."""
        super().add_param_group(param_group)
        try:
            self._check_group(len(self.param_groups) - 1)
        except ValueError:
            self.param_groups.pop()
            raise

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load a checkpoint. A setting that it lacks keeps its present value."""
        before = self.param_groups
        super().load_state_dict(state_dict)
        for group, old in zip(self.param_groups, before, strict=True):
            for key in old.keys() - group.keys():
                group[key] = old[key]

    def __getstate__(self) -> dict[str, Any]:
        ours = {"_client": self._client, "_process_group": self._process_group}
        return {**super().__getstate__(), **ours}

    @overload
    def step(self, closure: None = None) -> None: ...
    @overload
    def step(self, closure: Callable[[], float]) -> float: ...
    def step(self, closure: Callable[[], float] | None = None) -> float | None:
        """Take one step. If it raises, no weight and no state has changed."""
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        items = [
            Item(self._name(g, i), weight, weight.grad, group, self.state.get(weight, {}))
            for g, group in enumerate(self.param_groups)
            for i, weight in enumerate(group["params"])
            if weight.grad is not None and weight.numel() > 0
        ]
        for item in items:
            if item.grad.is_sparse:
                raise RuntimeError(f"{item.name} has a sparse gradient, which is not supported")
        device = items[0].weight.device.type if items else "cpu"
        with torch.no_grad(), torch.autocast(device, enabled=False):
            self._step(items)
        return loss

    @abc.abstractmethod
    def _step(self, items: list[Item]) -> None: ...

    def _transform(
        self,
        items: list[Item],
        tensors: list[Tensor],
        compute: Callable[[list[Part]], list[Tensor]],
    ) -> list[Tensor]:
        """Apply `compute` to all the matrices of this rank's share of `tensors` at once."""

        def transform(share: dict[int, Tensor]) -> dict[int, Tensor]:
            matrices = {i: _layout.split(tensor, items[i].group) for i, tensor in share.items()}
            parts = [Part(items[i], matrix) for i, each in matrices.items() for matrix in each]
            results = iter(compute(parts))
            return {
                i: _layout.join([next(results) for _ in each], share[i].shape)
                for i, each in matrices.items()
            }

        return _sharing.transform_once(tensors, transform, self._process_group)

    def _check_group(self, number: int) -> None:
        group = self.param_groups[number]
        if isinstance(group["lr"], Tensor) and group["lr"].numel() != 1:
            raise ValueError("a tensor lr must have one element")
        for key in self._non_negative:
            if not group[key] >= 0:
                raise ValueError(f"{key} must be 0 or more, not {group[key]}")
        for i, weight in enumerate(group["params"]):
            _layout.check(self._name(number, i), weight, group)

    def _name(self, group: int, index: int) -> str:
        names = self.param_groups[group].get("param_names")
        return str(names[index]) if names else f"param_groups[{group}][{index}]"

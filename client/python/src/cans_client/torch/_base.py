"""What the optimizers share: their groups' checks, their checkpoints, and the shape of a step."""

from __future__ import annotations

import abc
import itertools
from collections.abc import Callable, Sequence
from typing import Any, overload

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from cans_client._deadline import Deadline
from cans_client.torch import _compute, _layout
from cans_client.torch._ranks import ProcessGroup, Ranks
from cans_client.torch._step import Item, Step


class BaseOptimizer(torch.optim.Optimizer, abc.ABC):
    """A step changes nothing until every matrix has come back, and is then not interrupted."""

    _non_negative: tuple[str, ...] = ("lr",)
    _own_type: tuple[
        str, ...
    ] = ()  # State that a checkpoint must not convert to the weight's type.
    _kept: tuple[str, ...] = ("_client", "_local", "_process_group", "_timeout")  # In a pickle.
    # For an optimizer that an earlier release pickled.
    _local = False
    _timeout: float | None = None

    def __init__(
        self,
        params: ParamsT,
        defaults: dict[str, Any],
        server: _compute.Server,
        compute: str,
        process_group: ProcessGroup,
        timeout: float | None,
    ) -> None:
        """Keep these settings out of the groups: a new key there would break stored checkpoints."""
        if timeout is not None and not timeout > 0:
            raise ValueError(f"timeout must be above 0, not {timeout}")
        self._client, self._local = _compute.connect(server, compute)
        self._process_group, self._timeout = process_group, timeout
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
        before, loaded = self.param_groups, []
        # Ours come after the user's pre-hooks and before their post-hooks.
        with (
            self.register_load_state_dict_pre_hook(lambda _, final: loaded.append(final)),
            self.register_load_state_dict_post_hook(
                lambda _: self._complete(loaded[0], before), prepend=True
            ),
        ):
            super().load_state_dict(state_dict)

    def _complete(self, loaded: dict[str, Any], groups_before: list[dict[str, Any]]) -> None:
        for group, old in zip(self.param_groups, groups_before, strict=True):
            for key in old.keys() - group.keys():
                group[key] = old[key]
        keys = itertools.chain.from_iterable(group["params"] for group in loaded["param_groups"])
        for key, item in zip(keys, self._items(), strict=True):
            for name in item.state.keys() & self._own_type:
                item.state[name] = loaded["state"][key][name].to(item.weight.device, copy=True)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), **{name: getattr(self, name) for name in self._kept}}

    @overload
    def step(self, closure: None = None) -> None: ...
    @overload
    def step(self, closure: Callable[[], float]) -> float: ...
    def step(self, closure: Callable[[], float] | None = None) -> float | None:
        """Take one step. If it raises or is interrupted, it has changed everything or nothing."""
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        self._eagerly(self._step)
        return loss

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def _eagerly(self, work: Callable[[list[Item], Step], None]) -> None:
        items = [item for item in self._items() if item.weight.numel() > 0]
        for item in items:
            if item.weight.grad is not None and item.weight.grad.is_sparse:
                raise RuntimeError(f"{item.name} has a sparse gradient, which is not supported")
        weights = (item.weight for item in items if self._is_shared(item))
        step = Step(Ranks(weights, self._process_group, not self._local), Deadline(self._timeout))
        device = items[0].weight.device.type if items else "cpu"
        with torch.no_grad(), torch.autocast(device, enabled=False):
            work(items, step)

    @abc.abstractmethod
    def _step(self, items: list[Item], step: Step) -> None:
        """Take all the items, with a gradient or not."""

    def _is_shared(self, item: Item) -> bool:
        return True

    def _items(self) -> list[Item]:
        places = itertools.count()
        return [
            Item(next(places), self._name(g, i), weight, group, self.state.get(weight, {}))
            for g, group in enumerate(self.param_groups)
            for i, weight in enumerate(group["params"])
        ]

    def _check_group(self, number: int) -> None:
        group = self.param_groups[number]
        check_not_negative(group, self._non_negative)
        for i, weight in enumerate(group["params"]):
            _layout.check(self._name(number, i), weight, group)

    def _name(self, group: int, index: int) -> str:
        names = self.param_groups[group].get("param_names")
        return str(names[index]) if names else f"param_groups[{group}][{index}]"


def check_not_negative(group: dict[str, Any], keys: Sequence[str]) -> None:
    """Raise ValueError unless those settings are numbers from 0 up."""
    if isinstance(group["lr"], Tensor) and group["lr"].numel() != 1:
        raise ValueError("a tensor lr must have one element")
    for key in keys:
        if not group[key] >= 0:
            raise ValueError(f"{key} must be 0 or more, not {group[key]}")

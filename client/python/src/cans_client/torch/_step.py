"""One step's tensors, and their way to the ranks that compute them."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from cans_client._deadline import Deadline
from cans_client._errors import InvalidArgumentError
from cans_client.torch import _layout, _spread
from cans_client.torch._exchange import Exchange, Pieces
from cans_client.torch._layout import Part
from cans_client.torch._ranks import Ranks
from cans_client.torch._spread import Spread


@dataclass(frozen=True)
class Item:
    """A parameter."""

    place: int  # Among all the optimizer's.
    name: str
    weight: Tensor
    group: dict[str, Any]
    state: dict[str, Any]  # Empty before its first step. Written only once the step is sure.


@dataclass(frozen=True)
class Input:
    """This rank's shard of a tensor that is to be replaced by its result."""

    item: Item
    shard: Tensor
    spread: Spread


class Step:
    """One step's time limit, and its way across the ranks."""

    def __init__(self, ranks: Ranks, deadline: Deadline) -> None:
        """Nothing is sent yet."""
        self.ranks, self.deadline = ranks, deadline

    def begin(
        self,
        items: Sequence[Item],
        make: Callable[[Item], Tensor],
        check: Callable[[list[Input]], None] | None = None,
    ) -> list[Input]:
        """Return what `make` makes of each item, once every rank has done that and its check."""
        inputs, failure = [], None
        try:
            for item in items:
                spread = self.ranks.spread(item.name, item.weight, item.group)
                inputs.append(Input(item, make(item), spread))
            if check is not None:
                check(inputs)
        except Exception as error:  # Raised below, once the other ranks know not to wait for us.
            failure = error
        listed = [(each.item.place, each.item.weight, each.shard) for each in inputs]
        self.ranks.begin(listed, failure, self.deadline)
        return inputs

    def transform(self, inputs: Sequence[Input], compute: Callable[[list[Part]], None]) -> None:
        """Have one rank replace each matrix, and give every rank its shard of the result."""
        failures: list[Exception] = []

        def compute_owned(owned: Pieces) -> None:
            try:
                if owned and not failures:
                    compute(parts_of(inputs, owned))
            except Exception as error:  # As above.
                failures.append(error)

        exchange_of(inputs).run(compute_owned)
        self.ranks.agree(failures[0] if failures else None)


def local_grads(items: Sequence[Item]) -> dict[int, Tensor]:
    """Return this rank's shard of each one's gradient, by its place."""
    return {i.place: _spread.local(_spread.placed_like(i.weight, i.weight.grad)) for i in items}


def by_group(items: Sequence[Item]) -> list[list[Item]]:
    """Return the items of each parameter group, given them in order."""
    return [list(members) for _, members in itertools.groupby(items, lambda item: id(item.group))]


def exchange_of(inputs: Sequence[Input]) -> Exchange:
    """Return the exchange whose indices are those of `inputs`."""
    return Exchange([each.shard for each in inputs], [each.spread.hops for each in inputs])


def parts_of(inputs: Sequence[Input], owned: Pieces) -> list[Part]:
    """Return the matrices of the whole tensors that this rank owns."""
    return [
        part
        for i, tensor in owned.items()
        if tensor.numel() > 0
        for part in _layout.parts(inputs[i].item.name, tensor, inputs[i].item.group)
    ]


def check_finite(tensors: Sequence[tuple[str, Tensor]], what: str) -> None:
    """Raise InvalidArgumentError, naming the first that is not. It waits once for each device."""
    by_device: dict[torch.device, list[tuple[str, Tensor]]] = {}
    for name, tensor in tensors:
        if tensor.numel() > 0:
            real = torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor
            by_device.setdefault(tensor.device, []).append((name, torch.stack(real.aminmax())))
    for listed in by_device.values():
        finite = torch.stack([ends for _, ends in listed]).isfinite().all(1).tolist()
        if not all(finite):
            raise InvalidArgumentError(f"{listed[finite.index(False)][0]}: {what} holds NaN or Inf")

"""The first stage of a step: sorts the weights into batches. It is kept until they change."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from cans_client.torch import _ranks
from cans_client.torch._optimizers.slices import Slice, cut
from cans_client.torch._ranks import ProcessGroup, Ranks, Route, Spread
from cans_client.torch._routing.layout import Layout

Group = dict[str, Any]

# The entries of a batch of several weights. A GPU needs many to be busy. A server needs few, so
# that one batch travels while another is computed. The engine does not mind.
_DEVICE_ELEMENTS, _REMOTE_ELEMENTS, _CPU_ELEMENTS = 1 << 26, 1 << 18, 1 << 19
_KEPT_PLANS = 3  # A delayed step needs that many when the set of gradients has changed.
_TYPES = (torch.bfloat16, torch.float16, torch.float32, torch.float64, torch.cfloat, torch.cdouble)


@dataclass(eq=False)
class Batch:
    """Weights of one group, with one shape, type, device and owner."""

    group: Group
    layout: Layout | None  # None: its rule takes each entry by itself.
    spread: Spread
    team: tuple[Any, ...]  # The ranks that must have it too.
    places: list[int]  # Among all the optimizer's weights.
    names: list[str]
    weights: list[Tensor]
    route: Route = field(default_factory=Route)
    memo: dict[object, Any] = field(default_factory=dict)  # What a rule derives from it.

    @functools.cached_property
    def slices(self) -> list[Slice]:
        """The stretches in which its arithmetic is done. None, if this rank's shard is empty."""
        return cut(len(self.weights), self.spread.shape, self.weights[0].device)

    @functools.cached_property
    def whole_slices(self) -> list[Slice]:
        """The same, but no weight is cut."""
        return [Slice(each.members) for each in self.slices if not (each.run and each.run.start)]

    @functools.cached_property
    def whole(self) -> Slice:
        """All of it at once."""
        return Slice(slice(0, len(self.weights)))

    @functools.cached_property
    def distributed(self) -> bool:
        """Whether the weights are DTensors."""
        return _ranks.is_distributed(self.weights[0])

    def local(self, tensors: list[Tensor]) -> list[Tensor]:
        """Return this rank's shards of a tensor for each weight."""
        return list(map(_ranks.local, tensors)) if self.distributed else tensors

    def along(self, axis: int, values: Sequence[float], dtype: torch.dtype | None = None) -> Tensor:
        """Return values that lie along one axis of a stack's weights, or across them for -1."""
        like = _ranks.local(self.weights[0])
        dtype = dtype or torch.promote_types(like.dtype, torch.float32)
        shape = [len(values) if each == axis else 1 for each in range(-1, like.ndim)]
        return like.new_tensor(values, dtype=dtype).view(shape)

    def part(self, members: Sequence[int]) -> Batch:
        """Return the batch of some of its weights."""
        if len(members) == len(self.weights):
            return self
        lists: dict[str, Any] = {
            key: [getattr(self, key)[i] for i in members] for key in ("places", "names", "weights")
        }
        # Kept for a single weight, so that a recorded step copies nothing from the host.
        memo = self.memo.setdefault(("part", members[0]), {}) if len(members) == 1 else {}
        return dataclasses.replace(self, **lists, memo=memo)


@dataclass(eq=False)
class Plan:
    """What a step does, whatever the values of the gradients."""

    ranks: Ranks
    batches: list[Batch] = field(default_factory=list)  # Those that are orthogonalized,
    others: list[Batch] = field(default_factory=list)  # and the rest.
    distributed: list[Tensor] = field(default_factory=list)  # The DTensors among their weights.
    refusal: Exception | None = None  # Why there can be no step. The other ranks must be told.


class Planner:
    """Makes an optimizer's plans, and keeps the last few."""

    def __init__(self, process_group: ProcessGroup, remote: bool, item_size: int) -> None:
        """`item_size` is the bytes of an entry on its way between ranks."""
        self._process_group, self._remote, self._item_size = process_group, remote, item_size
        self._kept: list[tuple[object, Plan]] = []

    def plan(self, groups: Sequence[Group], chosen: Callable[[Tensor], bool]) -> Plan:
        """Return the plan for the chosen weights. Looking at each is all that a known one costs."""
        key = (
            Ranks.world(),
            [
                (
                    id(group),
                    group["layout"],
                    repr(group["splits"]),
                    is_elementwise(group),
                    [
                        (id(weight), chosen(weight), _description(weight))
                        for weight in group["params"]
                    ],
                )
                for group in groups
            ],
        )
        for known, plan in self._kept:
            if known == key:
                return plan
        plan = self._make(groups, chosen)
        if plan.refusal is None:
            self._kept = [(key, plan), *self._kept[: _KEPT_PLANS - 1]]
        return plan

    def _make(self, groups: Sequence[Group], chosen: Callable[[Tensor], bool]) -> Plan:
        plan, singles = Plan(Ranks(self._process_group, self._remote)), []
        for place, name, weight, group in named_weights(groups):
            if _ranks.is_distributed(weight) and chosen(weight):
                plan.distributed.append(weight)
            try:
                if weight.numel() > 0:
                    singles.append(_batch_of_one(place, name, weight, group, plan.ranks))
            except Exception as error:  # Later weights may still join teams, which must be told.
                plan.refusal = plan.refusal or error
        routes = _ranks.assign(
            [(each.weights[0], each.spread.hops) for each in singles], chosen, self._item_size
        )
        growing: dict[object, Batch] = {}
        for batch, route in zip(singles, routes, strict=True):
            if route is None:
                continue
            (weight,), batch.route = batch.weights, route
            key = id(batch.group), _description(weight), route
            last = growing.get(key)
            if last is None or (len(last.weights) + 1) * weight.numel() > self._limit(weight):
                growing[key] = batch
                (plan.others if batch.layout is None else plan.batches).append(batch)
            else:
                last.places += batch.places
                last.names += batch.names
                last.weights += batch.weights
        return plan

    def _limit(self, weight: Tensor) -> int:
        if self._remote:
            return _REMOTE_ELEMENTS
        return _CPU_ELEMENTS if weight.is_cpu else _DEVICE_ELEMENTS


def is_elementwise(group: Group) -> bool:
    """Return whether it is one of MuonAdamW's groups for AdamW."""
    return group.get("algorithm") == "adamw" and "beta2" in group


def named_weights(groups: Sequence[Group]) -> Iterator[tuple[int, str, Tensor, Group]]:
    """Yield each weight once, with its place and its name for errors."""
    seen: set[int] = set()
    place = 0
    for number, group in enumerate(groups):
        for i, weight in enumerate(group["params"]):
            if id(weight) not in seen:
                seen.add(id(weight))
                yield place, name_of(groups, number, i), weight, group
            place += 1


def name_of(groups: Sequence[Group], number: int, index: int) -> str:
    """Return the name of a group's weight."""
    names = groups[number].get("param_names", ())
    return str(names[index]) if index < len(names) else f"param_groups[{number}][{index}]"


def _description(weight: Any) -> tuple[object, ...]:  # noqa: ANN401 (a Tensor or a DTensor)
    spread = (weight.device_mesh, weight.placements) if _ranks.is_distributed(weight) else None
    return weight.shape, weight.dtype, weight.device, spread


def _batch_of_one(place: int, name: str, weight: Tensor, group: Group, ranks: Ranks) -> Batch:
    team: tuple[Any, ...]
    if is_elementwise(group):
        # Its shards go nowhere, but their ranks must agree that its gradient is finite.
        if _ranks.is_distributed(weight):
            ranks.join(weight, weight.ndim)
        layout, team, spread = None, (), ranks.shard(name, weight)
    else:
        layout = Layout.of(name, weight, group)
        team = ranks.join(weight, layout.expert_axes)
        spread = ranks.spread(name, weight, layout.expert_axes)
    if weight.requires_grad and (weight.dtype not in _TYPES or weight.layout != torch.strided):
        raise ValueError(f"{name} is {weight.dtype} and {weight.layout}, which is not supported")
    return Batch(group, layout, spread, team, [place], [name], [weight])

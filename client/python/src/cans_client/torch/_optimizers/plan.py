"""Sorts the weights into batches. Such a plan is kept until they change."""

from __future__ import annotations

import dataclasses
import itertools
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from cans_client import _process
from cans_client.torch import _ranks
from cans_client.torch._optimizers import steppable
from cans_client.torch._optimizers.slices import Slice, cut
from cans_client.torch._ranks import ProcessGroup, Ranks, Route, Spread, Team
from cans_client.torch._routing.keys import Group
from cans_client.torch._routing.layout import Layout, flattened
from cans_client.torch._tasks import NARROW, is_on_the_host, is_wrapper

Chosen = Callable[[Tensor], bool] | None  # Which weights a plan has. None: those with a gradient.

LR_RATIOS: dict[str | None, Callable[[int, int], float]] = {
    None: lambda rows, cols: math.sqrt(max(1, rows / cols)),
    "original": lambda rows, cols: math.sqrt(max(1, rows / cols)),
    "match_rms_adamw": lambda rows, cols: 0.2 * math.sqrt(max(rows, cols)),
    "spectral_unclamped": lambda rows, cols: math.sqrt(rows / cols),
}
# The entries of a batch of several weights. A GPU needs many to be busy. A server needs few, so
# that one batch travels while another is computed. The engine does not mind.
_DEVICE_ELEMENTS, _REMOTE_ELEMENTS, _CPU_ELEMENTS = 1 << 26, 1 << 18, 1 << 19
_KEPT_PLANS = 4  # A delayed step needs three when other weights have gradients, and a flush one.
_ENTRIES = Layout(0, 0, (), 0)  # For a rule that takes each entry by itself.
_KIND = operator.attrgetter("shape", "dtype", "device", "__class__")


@dataclass(eq=False)
class Batch:
    """Weights of one group, with one shape, type, device and owner."""

    group: Group
    layout: Layout
    spread: Spread
    team: Team  # The ranks that must have it too.
    places: list[int]  # Among all the optimizer's weights.
    names: list[str]
    weights: list[Tensor]
    route: Route = field(default_factory=Route)

    def __post_init__(self) -> None:
        self.device = self.weights[0].device
        self.distributed = _ranks.is_distributed(self.weights[0])
        self.wide = torch.promote_types(self.weights[0].dtype, torch.float32)  # Of its arithmetic.

    @_process.cached_property
    def like(self) -> Tensor:
        """A plain tensor with a shard's shape, type and device. It may be the first shard."""
        shard = self.local(self.weights[:1])[0]
        if not is_wrapper(shard):
            return shard
        return torch.empty((), dtype=shard.dtype, device=shard.device).expand(shard.shape)

    @_process.cached_property
    def slices(self) -> list[Slice]:
        """The stretches in which its arithmetic is done. None, if this rank's shard is empty."""
        if is_wrapper(self.local(self.weights[:1])[0]):  # It is only ever copied, and whole.
            return self._one_by_one() if self.like.numel() else []
        return cut(len(self.weights), self.spread.shape, self.device, torch.get_num_threads())

    @_process.cached_property
    def summed(self) -> list[Slice]:
        """Slices for a sum on which ranks must agree, whatever their threads."""
        return cut(len(self.weights), self.spread.shape, self.device)

    @_process.cached_property
    def uncut(self) -> list[Slice]:
        """The slices, or if those cut a weight up, each weight by itself."""
        return self._one_by_one() if self.slices and self.slices[0].run else self.slices

    @_process.cached_property
    def whole(self) -> Slice:
        return Slice(slice(0, len(self.weights)), (len(self.weights), *self.spread.shape))

    def rate(self) -> float | Tensor:
        """Return its `lr`: a tensor of no axes, if reading it would wait for a device."""
        lr = self.group["lr"]
        return float(lr) if is_on_the_host(lr) else lr.detach().view(()).to(self.device)

    def ratios(self) -> list[float]:
        """Return the factor that Muon gives each part's update, for its shape."""
        ratio = LR_RATIOS[self.group["adjust_lr_fn"]]
        return [ratio(rows, self.layout.cols) for rows in self.layout.rows]

    def rounds_at_random(self) -> bool:
        return self.like.dtype in NARROW and bool(self.group.get("stochastic_rounding", True))

    def local(self, tensors: list[Tensor]) -> list[Tensor]:
        """Return this rank's shards of a tensor for each weight."""
        return list(map(_ranks.local, tensors)) if self.distributed else tensors

    def checked(
        self, shards: list[Tensor], what: str, shape: Sequence[int] | None = None
    ) -> list[Tensor]:
        """Return a shard for each weight, unless one cannot be stepped with it."""
        shape = self.like.shape if shape is None else shape
        steppable.check_tensors(self.names, shards, what, shape, self.device)
        return shards

    def check_weights(self) -> None:
        steppable.check_writable(self.names, self.local(self.weights), "values")

    def indices(self, axis: int) -> Tensor:
        """Return where this rank's entries lie along an axis, shaped to broadcast over a stack."""
        own = self.spread.indices[axis]
        shape = [len(own) if each == axis else 1 for each in range(-1, len(self.spread.shape))]
        if isinstance(own, range):  # A CUDA graph could not record a copy from the host.
            return torch.arange(own.start, own.start + len(own), device=self.device).view(shape)
        return torch.tensor(own, dtype=torch.int64, device=self.device).view(shape)

    def split_by(self, key: Callable[[Tensor], object]) -> list[Batch]:
        """Return the batches of its weights that have equal keys."""
        alike: dict[object, list[int]] = {}
        for i, weight in enumerate(self.weights):
            alike.setdefault(key(weight), []).append(i)
        lists = self.places, self.names, self.weights
        picks: list[Any] = [[[each[i] for i in own] for each in lists] for own in alike.values()]
        return [dataclasses.replace(self, places=p, names=n, weights=w) for p, n, w in picks]

    def _one_by_one(self) -> list[Slice]:
        return [Slice(slice(i, i + 1), (1, *self.spread.shape)) for i in range(len(self.weights))]


@dataclass(eq=False)
class Plan:
    """What a step does, whatever the values of the gradients."""

    ranks: Ranks | None = None  # None: no other rank shares any of it.
    batches: list[Batch] = field(default_factory=list)  # Those that are orthogonalized,
    others: list[Batch] = field(default_factory=list)  # and the rest.
    distributed: list[Tensor] = field(default_factory=list)  # The DTensors among their weights.
    refusal: Exception | None = None  # Why there can be no step. The other ranks must be told.

    def gradients(self) -> dict[Batch, list[Tensor]]:
        """Return this rank's shards of each batch's, or raise if there can be no step."""
        # They come first, since the other ranks may be waiting to complete a partial sum.
        shards = {id(weight): _ranks.local_gradient(weight) for weight in self.distributed}
        if self.refusal is not None:
            raise self.refusal
        found = {}
        for batch in (*self.batches, *self.others):
            batch.check_weights()
            own: list[Any] = [shards[id(w)] if batch.distributed else w.grad for w in batch.weights]
            found[batch] = batch.checked(own, "gradient")
        return found


class Planner:
    """Makes an optimizer's plans, and keeps the last few."""

    def __init__(self, process_group: ProcessGroup, remote: bool, item_size: int) -> None:
        """`item_size` is the bytes of an entry on its way between ranks."""
        self._process_group, self._remote, self._item_size = process_group, remote, item_size
        self._kept: list[tuple[object, Plan]] = []
        self._mailboxes: dict[torch.device, Tensor] = {}

    def plan(self, groups: Sequence[Group], chosen: Chosen = None) -> Plan:
        """Return the plan for the chosen weights. Looking at each is all that a known one costs."""
        world = dist.group.WORLD if dist.is_available() else None
        key: list[object] = [world]
        picked: list[list[Tensor]] = []
        for group in groups:
            weights = group["params"]
            own = [w for w in weights if (chosen(w) if chosen else w.grad is not None)]
            parts = repr(group["splits"]), group.get("num_heads"), group.get("algorithm")
            key += id(group), group["layout"], parts, list(map(id, weights))
            key += list(map(id, own)), list(map(_KIND, own)), world and list(map(_spread_of, own))
            picked.append(own)
        for known, plan in self._kept:
            if known == key:
                return plan
        plan = self._make(groups, set(map(id, itertools.chain(*picked))), world is not None)
        if plan.refusal is None:
            self._kept = [(key, plan), *self._kept[: _KEPT_PLANS - 1]]
        return plan

    def _make(self, groups: Sequence[Group], chosen: set[int], with_ranks: bool) -> Plan:
        plan, singles = Plan(), []
        ranks = Ranks(self._process_group, self._remote, self._mailboxes)
        for place, name, weight, group in named_weights(groups):
            is_chosen = id(weight) in chosen
            if is_chosen and _ranks.is_distributed(weight):
                plan.distributed.append(weight)
            try:  # Another rank may have a gradient for a weight that this one has not chosen.
                if (is_chosen or with_ranks) and weight.numel() > 0:
                    singles.append(_batch_of_one(place, name, weight, group, ranks))
                if is_chosen:
                    steppable.check_weight(name, _ranks.local(weight))
            except Exception as error:  # Later weights may still join teams, which must be told.
                if is_chosen or weight.requires_grad:
                    plan.refusal = plan.refusal or error
        plan.ranks = ranks or None
        hops = [(each.weights[0], each.spread.hops) for each in singles]
        routes = _ranks.assign(hops, lambda weight: id(weight) in chosen, self._item_size)
        growing: dict[object, Batch] = {}
        for batch, route in zip(singles, routes, strict=True):
            if route is None:
                continue
            (weight,), batch.route = batch.weights, route
            key = id(batch.group), _KIND(weight), _spread_of(weight), route
            last = growing.get(key)
            if last is None or (len(last.weights) + 1) * weight.numel() > self._limit(weight):
                growing[key] = batch
                (plan.others if batch.layout is _ENTRIES else plan.batches).append(batch)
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
    names = groups[number].get("param_names", ())
    return str(names[index]) if index < len(names) else f"param_groups[{number}][{index}]"


def _spread_of(weight: Any) -> object:  # noqa: ANN401 (a Tensor or a DTensor)
    if not _ranks.is_distributed(weight):
        return None
    return weight.device_mesh, weight.placements, type(weight._local_tensor)


def _batch_of_one(place: int, name: str, weight: Tensor, group: Group, ranks: Ranks) -> Batch:
    if is_elementwise(group):
        # Its shards go nowhere, but their ranks must agree that its gradient is finite.
        if _ranks.is_distributed(weight):
            ranks.join(weight, weight.ndim)
        spread = ranks.spread(name, weight, weight.ndim, stays=True)
        return Batch(group, _ENTRIES, spread, (), [place], [name], [weight])
    if weight.ndim == 1:  # It was a matrix when its group was added.
        raise ValueError(flattened(name))
    layout = Layout.of(name, weight, group)
    team = ranks.join(weight, layout.expert_axes)
    spread = ranks.spread(name, weight, layout.expert_axes)
    return Batch(group, layout, spread, team, [place], [name], [weight])

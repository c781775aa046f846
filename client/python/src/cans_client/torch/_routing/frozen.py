"""Parameters that were frozen when their optimizer was built, and how each joins it when thawed.

They are left out until then, because torch.distributed.checkpoint cannot load a checkpoint that
lacks one of the optimizer's parameters. A thawed one never adds a group, because a scheduler has
counted the groups. It joins the group that has its settings. If there is none, it becomes a *guest*
of another: that group keeps its settings under "thawed", and its rate follows that group's.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor, nn

from cans_client.torch._routing.names import comparable

Group = dict[str, Any]

_GUESTS = "thawed"


def settings_of(group: Group, name: str) -> Group:
    """Return the settings of a group's parameter: the group itself, unless it is a guest."""
    settings: Group = group[_GUESTS].get(comparable(name), group) if _GUESTS in group else group
    return settings


@dataclass
class Frozen:
    """Its fields are pickled with the optimizer."""

    routes: dict[str, Group] = field(default_factory=dict)  # Of all parameters, in their order.
    rates: dict[str, float] = field(default_factory=dict)  # Of each algorithm, at the start.
    names: set[str] = field(default_factory=set)  # Of those that were frozen at the start.
    waiting: dict[str, Tensor] = field(default_factory=dict)  # Those that are in no group.

    @staticmethod
    def of(model: nn.Module, routes: dict[str, Group], rates: dict[str, float]) -> Frozen:
        """Take those that are frozen now."""
        weights = {name: w for name, w in model.named_parameters() if not w.requires_grad}
        return Frozen(routes, rates, set(weights), dict(weights))

    def thawed(self) -> list[str]:
        """Return the names of those that are waiting, and now require a gradient."""
        return [name for name, weight in self.waiting.items() if weight.requires_grad]

    def join(self, groups: Sequence[Group], name: str, checked: Callable[[Group], Group]) -> None:
        """Put one in a group. `checked` completes the group that it would have had by itself."""
        route, weight = self.routes[name], self.waiting[name]
        own = checked({**route, "params": [weight]})
        hosts = [(group, self._route_of(group)) for group in groups]
        host, theirs = max(hosts, key=lambda each: self._likeness(each[1], route))
        if repr(theirs) != repr(route):
            ratio = self._rate(route) / self._rate(theirs) if self._rate(theirs) else 1.0
            guest = {key: value for key, value in own.items() if key not in ("params", "lr")}
            host[_GUESTS] = {
                **host.get(_GUESTS, {}),
                comparable(name): {**guest, "lr_ratio": ratio},
            }
        # In the model's order, so that the order of the thawing leaves no trace in a checkpoint.
        order = {each: place for place, each in enumerate(self.routes)}
        at = sum(order.get(each, -1) < order[name] for each in host["param_names"])
        host["params"].insert(at, weight)
        host["param_names"].insert(at, name)
        del self.waiting[name]

    @contextlib.contextmanager
    def handing_over(self, groups: Sequence[Group], weights: Sequence[Tensor]) -> Iterator[None]:
        """Give up those of the weights that were frozen, for the user's own group to take them."""
        given = set(map(id, weights))
        present = {**self.waiting, **_by_name(groups)}
        taken = {name: w for name, w in present.items() if name in self.names and id(w) in given}
        for name in taken:
            self.waiting.pop(name, None)
            for group in groups:
                _remove(group, name)
        try:
            yield
        except BaseException:
            self.waiting |= taken
            raise
        self.names -= taken.keys()

    def follow(self, before: Sequence[Group], after: Sequence[Group]) -> None:
        """After a checkpoint has replaced the groups, have just what it lacks wait."""
        present, known = _by_name(after), {**self.waiting, **_by_name(before)}
        self.waiting = {n: w for n, w in known.items() if n in self.routes and n not in present}

    def without_them(self, groups: Sequence[Group]) -> list[list[str]]:
        """Return each group's names, but for those that were frozen."""
        return [[n for n in group["param_names"] if n not in self.names] for group in groups]

    def _route_of(self, group: Group) -> Group | None:
        """Return the settings that the routing gave it, or None for one that the user added."""
        members = (n for n in group["param_names"] if settings_of(group, n) is group)
        routed = (n for n in members if n in self.routes and n not in self.names)
        return next(map(self.routes.get, routed), None)

    def _likeness(self, theirs: Group | None, route: Group) -> tuple[bool, bool, bool]:
        same_algorithm = theirs is not None and theirs["algorithm"] == route["algorithm"]
        return repr(theirs) == repr(route), self._rate(theirs) > 0, same_algorithm

    def _rate(self, route: Group | None) -> float:
        return 0 if route is None else float(route.get("lr", self.rates.get(route["algorithm"], 0)))


def _by_name(groups: Sequence[Group]) -> dict[str, Tensor]:
    pairs = (zip(group["param_names"], group["params"], strict=True) for group in groups)
    return {name: weight for each in pairs for name, weight in each}


def _remove(group: Group, name: str) -> None:
    if name in group["param_names"]:
        at = group["param_names"].index(name)
        del group["params"][at], group["param_names"][at]
        group.get(_GUESTS, {}).pop(comparable(name), None)
        if not group.get(_GUESTS, True):
            del group[_GUESTS]

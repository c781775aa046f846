"""Matches a checkpoint's groups with an optimizer's, by the names of their parameters."""

from collections.abc import Sequence
from typing import Any

from cans_client.torch._routing import keys
from cans_client.torch._routing.keys import Group
from cans_client.torch._routing.names import comparable


def listed(groups: Sequence[Group]) -> list[list[str]]:
    """Return each group's names, as they are compared."""
    return [list(map(comparable, each.get("param_names", ()))) for each in groups]


def how(group: Group) -> list[object]:
    """Return what the routing decides of a group."""
    return [group.get(key) for key in ("algorithm", *keys.MATRICES)]


def can_regroup(ours: Sequence[Group], saved: Sequence[Group]) -> bool:
    """Return whether the saved groups differ, and name each of their parameters as one of ours."""
    here, there = listed(ours), listed(saved)
    known, named = ({name for each in side for name in each} for side in (here, there))
    counts = [sum(len(each["params"]) for each in side) for side in (ours, saved)]
    return here != there and named <= known and [len(known), len(named)] == counts


def completed(saved: Sequence[Group], ours: Sequence[Group]) -> list[Group]:
    """Return the saved groups with what they lack of ours. Each joins its siblings, if any."""
    groups, there = [dict(each) for each in saved], list(map(set, listed(saved)))
    present = set().union(*there)
    places = {name: i for i, name in enumerate(n for each in listed(ours) for n in each)}
    for group, own in zip(ours, listed(ours), strict=True):
        lacking = [e for e, name in zip(_entries(group), own, strict=True) if name not in present]
        if not lacking:
            continue
        pairs = zip(groups, there, strict=False)
        host = next((g for g, names in pairs if names & {*own} and how(g) == how(group)), None)
        if host is None:
            groups.append(host := _caught_up(group, saved))
        entries = sorted(_entries(host) + lacking, key=lambda e: places.get(comparable(e[0]), -1))
        host["param_names"], host["params"] = map(list, zip(*entries, strict=True))
    return groups


def in_our_order(groups: Sequence[Group], ours: Sequence[Group]) -> list[Group]:
    """Sort them as ours are, which a new scheduler has counted."""
    numbers = {name: i for i, own in enumerate(listed(ours)) for name in own}
    return sorted(groups, key=lambda g: min(map(numbers.__getitem__, listed([g])[0]), default=0))


def _entries(group: Group) -> list[tuple[str, Any]]:
    return list(zip(group["param_names"], group["params"], strict=True))


def _caught_up(group: Group, saved: Sequence[Group]) -> Group:
    """Return its settings, at the point of the schedule that the saved groups have reached."""
    own = {**group, "param_names": [], "params": []}
    if scheduled := next((each for each in saved if each.get("initial_lr")), None):
        own["lr"] = own.get("initial_lr", own["lr"])
        keys.schedule_like(own, scheduled)
        own["lr"] = own["lr"] * float(scheduled["lr"] / scheduled["initial_lr"])
    return own

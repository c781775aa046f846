"""Sorts a model's parameters into MuonAdamW's groups, by their roles and the user's overrides."""

from __future__ import annotations

import fnmatch
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from cans_client.torch._routing import names
from cans_client.torch._routing.roles import Role, is_vector, roles

Group = dict[str, Any]
Override = str | Mapping[str, Any]


@dataclass(frozen=True)
class _Found:
    """A parameter, and what the model says of it."""

    name: str
    weight: Tensor
    role: Role
    aliases: tuple[str, ...]  # The names that an override may know it by.


class Router:
    """Holds what the user has said about the routing."""

    def __init__(
        self,
        heads: Iterable[nn.Module] | None,
        experts: Iterable[nn.Module],
        overrides: Mapping[str, Override] | None,
        muon_settings: Collection[str],
        adamw_settings: Collection[str],
    ) -> None:
        """See `MuonAdamW`. The last two are the settings that each algorithm's groups take."""
        self._heads, self._experts = None if heads is None else list(heads), list(experts)
        self.overrides = dict(overrides or {})
        self._settings = {"muon": muon_settings, "adamw": adamw_settings}

    def whole_model(
        self, model: nn.Module, reasons: dict[str, str]
    ) -> tuple[list[Group], dict[str, Group]]:
        """Return the groups of its trainable parameters, and the settings of all by their names.

        It records why each has those.
        """
        found = list(self._survey(model).values())
        for pattern in self.overrides:
            if not any(_matches(each, pattern) for each in found):
                raise ValueError(f"the override {pattern!r} matches no parameter")
        routes = {each.name: self._route(each, reasons)[1] for each in found}
        return self._sort([each for each in found if each.weight.requires_grad], reasons), routes

    def added(
        self, model: nn.Module | None, given: Group, number: int, reasons: dict[str, str]
    ) -> list[Group]:
        """Return the groups for one that the user adds. Each has the settings that apply to it."""
        known = {} if model is None else self._survey(model)
        listed = given["params"]
        if isinstance(listed, set):
            raise TypeError("a group's parameters need an order, which a set lacks")
        found = []
        for i, entry in enumerate([listed] if isinstance(listed, Tensor) else listed):
            name, weight = entry if isinstance(entry, tuple) else (None, entry)
            each = known.get(id(weight)) or _stranger(
                name or f"param_groups[{number}][{i}]", weight
            )
            found.append(_Found(name or each.name, weight, each.role, each.aliases))
        shared = {
            key: value for key, value in given.items() if key not in ("params", "param_names")
        }
        if "algorithm" in shared or shared.get("layout") or shared.get("splits") or not found:
            return [{"algorithm": "muon", **shared, "params": [(f.name, f.weight) for f in found]}]
        groups = self._sort(found, reasons)
        algorithms = {group["algorithm"] for group in groups}
        adamw_lr = shared.pop("adamw_lr", None) if "adamw" in algorithms else None
        for group in groups:
            own = self._settings.get(group["algorithm"], ())
            theirs = {key for each in algorithms for key in self._settings.get(each, ())}
            # One that no group takes goes to all, and is refused there.
            group.update({k: v for k, v in shared.items() if k in own or k not in theirs})
            if adamw_lr is not None and group["algorithm"] == "adamw":
                group["lr"] = adamw_lr
        return groups

    def _survey(self, model: nn.Module) -> dict[int, _Found]:
        found, plain = roles(model, self._heads, self._experts), names.plain_names(model)
        survey = {}
        for name, weight in model.named_parameters():
            aliases = [name, plain[id(weight)]]
            if not is_vector(weight):  # Such as the lengths of weight_norm, beside its directions.
                aliases.append(names.unparametrized(aliases[1]))
            survey[id(weight)] = _Found(name, weight, found[name], tuple(aliases))
        return survey

    def _route(self, found: _Found, reasons: dict[str, str]) -> tuple[str | None, Group]:
        """Return the override that counts for it, if any, and its settings."""
        pattern = next((p for p in self.overrides if _matches(found, p)), None)
        given = {} if pattern is None else self.overrides[pattern]
        settings: Group = {"algorithm": given} if isinstance(given, str) else dict(given)
        if settings.setdefault("algorithm", "muon" if found.role.muon else "adamw") != "adamw":
            settings.setdefault("layout", found.role.layout)
        reasons[found.name] = found.role.reason if pattern is None else f"the override {pattern!r}"
        return pattern, settings

    def _sort(self, found: Sequence[_Found], reasons: dict[str, str]) -> list[Group]:
        groups: dict[object, Group] = {}
        for each in found:
            pattern, settings = self._route(each, reasons)
            algorithm = settings["algorithm"]
            allowed = self._settings.get(algorithm, settings)  # A wrong algorithm is refused later.
            if unknown := settings.keys() - {"algorithm", *allowed}:
                raise ValueError(f"{each.name} goes to {algorithm}, which has no {min(unknown)!r}")
            group = groups.setdefault(
                (pattern, algorithm, settings.get("layout")), {"params": [], **settings}
            )
            group["params"].append((each.name, each.weight))
        # Muon's first, since loggers report the first group's rate.
        return sorted(groups.values(), key=lambda group: group["algorithm"] == "adamw")


def regrouped(
    ours: Sequence[Group], saved: Sequence[Group], frozen: Mapping[str, Tensor]
) -> list[Group] | None:
    """Return the parameters in a checkpoint's groups, if those differ and name no stranger."""

    def listed(groups: Sequence[Group]) -> list[list[str]]:
        return [list(map(names.comparable, each.get("param_names", ()))) for each in groups]

    here, there = listed(ours), listed(saved)
    entries = {
        name: entry
        for group, plain in zip(ours, here, strict=True)
        for name, *entry in zip(plain, group["param_names"], group["params"], strict=True)
    }
    same_sizes = [len(each["params"]) for each in saved] == list(map(len, there))
    unique = len(entries) == sum(map(len, here))
    entries |= {names.comparable(name): [name, weight] for name, weight in frozen.items()}
    flat = [name for each in there for name in each]
    known = len(set(flat)) == len(flat) and entries.keys() >= set(flat)
    if here == there or not (same_sizes and unique and known):
        return None
    return [
        {
            **group,
            "param_names": [entries[n][0] for n in plain],
            "params": [entries[n][1] for n in plain],
        }
        for group, plain in zip(saved, there, strict=True)
    ]


def _matches(found: _Found, pattern: str) -> bool:
    return any(fnmatch.fnmatchcase(alias, pattern) for alias in found.aliases)


def _stranger(name: str, weight: Tensor) -> _Found:
    """Go by the shape of a parameter that is not the model's."""
    if not isinstance(weight, Tensor):
        raise TypeError(f"an optimizer takes tensors, and not {type(weight).__name__}")
    muon = weight.is_floating_point() and not is_vector(weight)
    return _Found(name, weight, Role(muon, "its shape, since it is not the model's"), (name,))

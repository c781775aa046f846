"""Sorts a model's parameters into MuonAdamW's groups, by their roles and the user's overrides."""

from __future__ import annotations

import fnmatch
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from cans_client.torch._routing import keys, names
from cans_client.torch._routing.roles import Role, is_vector, roles

Group = dict[str, Any]
Override = str | Mapping[str, Any]

_SETTINGS = {"muon": keys.MUON, "adamw": keys.ADAMW}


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
        heads: names.Modules | None,
        experts: names.Modules,
        overrides: Mapping[str, Override] | None,
        of_a_model: bool,
    ) -> None:
        """See `MuonAdamW`, which was given either a model or groups."""
        self._heads = None if heads is None else names.listed("heads", heads)
        self._experts = names.listed("experts", experts)
        self.overrides, self.of_a_model = dict(overrides or {}), of_a_model

    def whole_model(
        self, model: nn.Module, reasons: dict[str, str]
    ) -> tuple[list[Group], dict[str, Group]]:
        """Return the groups of its trainable parameters, and the settings of all by their names.

        It records why each has those.
        """
        found = list(self._survey(model).values())
        routes = {each.name: self._route(each, reasons)[1] for each in found}
        return self._sort([each for each in found if each.weight.requires_grad], reasons), routes

    def check_overrides(self, reasons: dict[str, str]) -> None:
        """Refuse one that has decided nothing."""
        for pattern in self.overrides:
            if _by_override(pattern) not in reasons.values():
                raise ValueError(
                    f"the override {pattern!r} matches no parameter that an earlier override, or "
                    "its group's algorithm, has not already decided"
                )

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
        shared = {k: v for k, v in given.items() if k not in ("params", "param_names")}
        if not found:
            return [
                {
                    **shared,
                    "algorithm": algorithm_of(shared) or "muon",
                    "params": [],
                    "param_names": [],
                }
            ]
        if algorithm_of(shared) or any(map(shared.get, ("layout", "splits", "num_heads"))):
            named = [(each.name, each.weight) for each in found]
            return [{**shared, "algorithm": algorithm_of(shared) or "muon", "params": named}]
        unknown = [f for f in found if id(f.weight) not in known and (f.role.muon or model is None)]
        if unknown and not self.of_a_model:
            raise ValueError(
                f"{unknown[0].name} has no role, and its shape does not tell an embedding from a "
                "layer; pass its model as roles_from, or name its group's algorithm"
            )
        groups = self._sort(found, reasons)
        algorithms = {group["algorithm"] for group in groups}
        adamw_lr = shared.pop("adamw_lr", None) if "adamw" in algorithms else None
        for group in groups:
            own = _SETTINGS.get(group["algorithm"], ())
            theirs = {key for each in algorithms for key in _SETTINGS.get(each, ())}
            # One that no group takes goes to all, and is refused there.
            taken = {k: v for k, v in shared.items() if k in own or k not in theirs}
            if adamw_lr is not None and group["algorithm"] == "adamw":
                taken["lr"] = adamw_lr
            # The user's overrides go before a framework's groups, but after a group added by hand.
            group.update(taken if self.of_a_model else {**taken, **group})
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
        settings["algorithm"] = algorithm_of(settings) or ("muon" if found.role.muon else "adamw")
        if settings["algorithm"] != "adamw":
            settings.setdefault("layout", found.role.layout)
        reasons[found.name] = found.role.reason if pattern is None else _by_override(pattern)
        return pattern, settings

    def _sort(self, found: Sequence[_Found], reasons: dict[str, str]) -> list[Group]:
        groups: dict[object, Group] = {}
        for each in found:
            pattern, settings = self._route(each, reasons)
            algorithm = settings["algorithm"]
            allowed = _SETTINGS.get(algorithm, settings)  # A wrong algorithm is refused later.
            if unknown := settings.keys() & (keys.MUON | keys.ADAMW) - {*allowed}:
                raise ValueError(f"{each.name} goes to {algorithm}, which has no {min(unknown)!r}")
            group = groups.setdefault(
                (pattern, algorithm, settings.get("layout")), {"params": [], **settings}
            )
            group["params"].append((each.name, each.weight))
        # Muon's first, since loggers report the first group's rate.
        return sorted(groups.values(), key=lambda group: group["algorithm"] == "adamw")


def algorithm_of(group: Group) -> str | None:
    """Return the one that it names, as `algorithm` or as `use_muon`."""
    named, use_muon = group.get("algorithm"), group.get("use_muon")
    if use_muon not in (None, False, True):
        raise ValueError(f"use_muon {use_muon!r} is not True or False")
    implied = None if use_muon is None else ("muon" if use_muon else "adamw")
    if implied and named not in (None, implied):
        raise ValueError(f"use_muon={use_muon} contradicts algorithm {named!r}")
    return named or implied


def _by_override(pattern: str) -> str:
    return f"the override {pattern!r}"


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

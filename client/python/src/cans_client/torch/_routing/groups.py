"""Sorts a model's parameters into MuonAdamW's groups, by their roles and the user's overrides."""

import contextlib
import fnmatch
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from cans_client.torch._routing import keys, names
from cans_client.torch._routing.keys import Group
from cans_client.torch._routing.names import Modules
from cans_client.torch._routing.roles import Role, is_vector, roles

Overrides = Mapping[str, str | Mapping[str, Any]]

_SETTINGS = {"muon": keys.MUON, "adamw": keys.ADAMW}


@dataclass(frozen=True)
class _Found:
    role: Role
    aliases: tuple[str, ...]  # Its name in the model, and the others that an override may use.


class Router:
    """Holds what the user has said about the routing."""

    def __init__(
        self, heads: Modules | None, experts: Modules, overrides: Overrides | None, of_a_model: bool
    ) -> None:
        """See `MuonAdamW`, which was given either a model or groups."""
        self._heads = None if heads is None else names.listed("heads", heads)
        self._experts = names.listed("experts", experts)
        self.overrides, self.of_a_model = dict(overrides or {}), of_a_model
        self._known: dict[int, _Found] = {}  # By the parameters' ids.

    def whole_model(self, model: nn.Module, reasons: dict[str, str]) -> list[Group]:
        """Return the groups of all its parameters, frozen or not, and record why."""
        listed = list(model.named_parameters())
        known = self._survey(model, [weight for _, weight in listed])
        return self._sort([(*entry, known[id(entry[1])]) for entry in listed], reasons)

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
        listed = given["params"]
        if isinstance(listed, set):
            raise TypeError("a group's parameters need an order, which a set lacks")
        entries = [listed] if isinstance(listed, Tensor) else listed
        entries = [each if isinstance(each, tuple) else (None, each) for each in entries]
        known = {} if model is None else self._survey(model, [weight for _, weight in entries])
        found = []
        for i, (name, weight) in enumerate(entries):
            place = f"param_groups[{number}][{i}]"
            each = known.get(id(weight)) or _stranger(name or place, weight)
            found.append((name or each.aliases[0], weight, each))
        shared = {k: v for k, v in given.items() if k not in ("params", "param_names")}
        if not found or algorithm_of(shared) or any(map(shared.get, keys.MATRICES)):
            group = {**shared, "algorithm": algorithm_of(shared) or "muon"}
            group["params"] = [each[:2] for each in found]
            return [group if found else group | {"param_names": []}]
        unknown = [n for n, w, f in found if id(w) not in known and (f.role.muon or model is None)]
        if unknown and not self.of_a_model:
            raise ValueError(
                f"{unknown[0]} has no role, and its shape does not tell an embedding from a "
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

    def _survey(self, model: nn.Module, weights: Sequence[Tensor]) -> dict[int, _Found]:
        """Walk the model, unless the last walk found these weights where they still are."""
        with contextlib.suppress(KeyError, AttributeError):
            if all(model.get_parameter(self._known[id(w)].aliases[0]) is w for w in weights):
                return self._known
        found, plain = roles(model, self._heads, self._experts), names.plain_names(model)
        self._known = {}
        for name, weight in model.named_parameters():
            aliases = [name, plain[id(weight)]]
            if not is_vector(weight):  # Such as the lengths of weight_norm, beside its directions.
                aliases.append(names.unparametrized(aliases[1]))
            self._known[id(weight)] = _Found(found[name], tuple(aliases))
        return self._known

    def _sort(
        self, found: list[tuple[str, Tensor, _Found]], reasons: dict[str, str]
    ) -> list[Group]:
        groups: dict[object, Group] = {}
        for name, weight, each in found:
            pattern = next((p for p in self.overrides if _matches(each, p)), None)
            given = {} if pattern is None else self.overrides[pattern]
            settings: Group = {"algorithm": given} if isinstance(given, str) else dict(given)
            algorithm = algorithm_of(settings) or ("muon" if each.role.muon else "adamw")
            settings["algorithm"] = algorithm
            if algorithm != "adamw":
                settings.setdefault("layout", each.role.layout)
            reasons[name] = each.role.reason if pattern is None else _by_override(pattern)
            allowed = _SETTINGS.get(algorithm, settings)  # A wrong algorithm is refused later.
            if unknown := settings.keys() & (keys.MUON | keys.ADAMW) - {*allowed}:
                raise ValueError(f"{name} goes to {algorithm}, which has no {min(unknown)!r}")
            key = pattern, algorithm, settings.get("layout")
            groups.setdefault(key, {"params": [], **settings})["params"].append((name, weight))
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


def _matches(found: _Found, pattern: str) -> bool:
    return any(fnmatch.fnmatchcase(alias, pattern) for alias in found.aliases)


def _stranger(name: str, weight: Tensor) -> _Found:
    """Go by the shape of a parameter that is not the model's."""
    if not isinstance(weight, Tensor):
        raise TypeError(f"an optimizer takes tensors, and not {type(weight).__name__}")
    muon = weight.is_floating_point() and not is_vector(weight)
    return _Found(Role(muon, "its shape, since it is not the model's"), (name,))

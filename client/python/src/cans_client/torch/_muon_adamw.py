"""One optimizer for a whole model: Muon for its hidden matrices, and AdamW for the rest."""

from __future__ import annotations

import fnmatch
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.adamw import adamw

from cans_client.torch import _spread
from cans_client.torch._base import check_not_negative
from cans_client.torch._muon import Muon
from cans_client.torch._roles import Role, roles
from cans_client.torch._step import Item, Step, by_group, check_finite, local_grads

Override = str | Mapping[str, Any]

_MUON_SETTINGS = (
    "lr",
    "weight_decay",
    "momentum",
    "nesterov",
    "ns_coefficients",
    "eps",
    "ns_steps",
    "adjust_lr_fn",
    "delta",
    "degree",
    "layout",
    "splits",
)


class MuonAdamW(Muon):
    """Each parameter group has an `algorithm`, "muon" or "adamw", and its own `lr`.

    In an AdamW group, β₁ is `momentum`, so that a scheduler which cycles the momentum reaches both
    algorithms. β₂ is `beta2`.
    """

    _kept = (*Muon._kept, "_adamw_defaults", "_reasons")

    def __init__(
        self,
        model: nn.Module,
        lr: float | Tensor = 0.02,
        adamw_lr: float | Tensor = 1e-3,
        *,
        adamw_betas: tuple[float, float] = (0.9, 0.999),
        adamw_eps: float = 1e-8,
        adamw_weight_decay: float = 0.01,
        heads: Iterable[nn.Module] | None = None,
        experts: Iterable[nn.Module] = (),
        overrides: Mapping[str, Override] | None = None,
        **muon: Any,  # noqa: ANN401
    ) -> None:
        """Route each trainable parameter by its role. `describe` shows the outcome.

        Args:
            model: It may be wrapped, or sharded already.
            lr: Muon's.
            adamw_lr: AdamW's, like the next three.
            heads: The output layers, in place of those that would be guessed.
            experts: Modules whose 3-D weights are stacks of experts, besides any that are found.
            overrides: Maps patterns of parameter names, such as "*.qkv.weight", to "muon", to
                "adamw", or to a group's settings, such as {"splits": [64, 16, 16]} or
                {"algorithm": "adamw", "lr": 1e-4}. The first pattern that matches counts.
            muon: Any other argument of `Muon`.
        """
        if not isinstance(model, nn.Module):
            raise TypeError("MuonAdamW takes the model itself, and not its parameters")
        self._adamw_defaults = {
            "lr": adamw_lr,
            "momentum": adamw_betas[0],
            "beta2": adamw_betas[1],
            "eps": adamw_eps,
            "weight_decay": adamw_weight_decay,
        }
        found = roles(model, heads, experts)
        self._reasons = {name: role.reason for name, role in found.items()}
        groups = self._group(dict(model.named_parameters()), found, dict(overrides or {}))
        super().__init__(groups, lr, **muon)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group for Muon, unless its `algorithm` is "adamw"."""
        algorithm = param_group.setdefault("algorithm", "muon")
        if algorithm not in ("muon", "adamw"):
            raise ValueError(f"algorithm {algorithm!r} is not 'muon' or 'adamw'")
        if algorithm == "adamw":
            for key, value in self._adamw_defaults.items():
                param_group.setdefault(key, value)
        super().add_param_group(param_group)

    def describe(self) -> str:
        """Return a table of each parameter, its algorithm and the reason."""
        rows = [("parameter", "shape", "algorithm", "why")]
        for item in self._items():
            group = item.group
            how = [f"{key}={group[key]}" for key in ("layout", "splits") if group[key]]
            reason = self._reasons.get(item.name, "added by hand")
            shape = " x ".join(map(str, item.weight.shape))
            rows.append((item.name, shape, " ".join([group["algorithm"], *how]), reason))
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)

    def _group(
        self,
        weights: dict[str, nn.Parameter],
        found: dict[str, Role],
        overrides: dict[str, Override],
    ) -> list[dict[str, Any]]:
        for each in overrides:
            if not any(fnmatch.fnmatchcase(name, each) for name in found):
                raise ValueError(f"the override {each!r} matches no trainable parameter")
        groups: dict[object, dict[str, Any]] = {}
        for name, role in found.items():
            pattern = next((p for p in overrides if fnmatch.fnmatchcase(name, p)), None)
            given = {} if pattern is None else overrides[pattern]
            settings: dict[str, Any]
            settings = {"algorithm": given} if isinstance(given, str) else dict(given)
            muon = settings.setdefault("algorithm", "muon" if role.muon else "adamw") != "adamw"
            if unknown := settings.keys() - {
                "algorithm",
                *(_MUON_SETTINGS if muon else self._adamw_defaults),
            }:
                raise ValueError(
                    f"{name} goes to {settings['algorithm']}, which has no {min(unknown)!r}"
                )
            if muon:
                settings.setdefault("layout", role.layout)
            if pattern is not None:
                self._reasons[name] = f"the override {pattern!r}"
            key = pattern, muon, settings.get("layout")
            groups.setdefault(key, {"params": [], **settings})["params"].append(
                (name, weights[name])
            )
        # Muon's first, since loggers report the first group's rate.
        return sorted(groups.values(), key=lambda group: not _is_muon(group))

    def _check_group(self, number: int) -> None:
        group = self.param_groups[number]
        if _is_muon(group):
            super()._check_group(number)
            return
        group.setdefault("use_cans", False)
        check_not_negative(group, list(self._adamw_defaults))
        if not max(group["momentum"], group["beta2"]) < 1:
            raise ValueError(f"betas {group['momentum'], group['beta2']} must be below 1")

    def _is_shared(self, item: Item) -> bool:
        # A sharded one sends nothing, but its ranks must agree that its gradient is finite.
        return _is_muon(item.group) or _spread.is_distributed(item.weight)

    def _step(self, items: list[Item], step: Step) -> None:
        others = [i for i in items if not _is_muon(i.group) and i.weight.grad is not None]
        grads = local_grads(others)
        new_states: list[dict[str, Tensor]] = []

        def check() -> None:
            check_finite([(item.name, grads[item.place]) for item in others], "the gradient")
            new_states.extend({} if item.state else _new_state(item.weight) for item in others)

        def commit() -> None:
            for item, new_state in zip(others, new_states, strict=True):
                self.state[item.weight].update(new_state)
            for members in by_group(others):
                self._step_adamw(members, [grads[item.place] for item in members])

        self._step_with([item for item in items if _is_muon(item.group)], step, check, commit)

    def _step_adamw(self, members: list[Item], grads: list[Tensor]) -> None:
        group = members[0].group
        weights = [_spread.local(item.weight) for item in members]
        states = [self.state[item.weight] for item in members]
        adamw(
            weights,
            grads,
            [_spread.local(state["exp_avg"]) for state in states],
            [_spread.local(state["exp_avg_sq"]) for state in states],
            [],
            [state["step"] for state in states],
            has_complex=any(weight.is_complex() for weight in weights),
            amsgrad=False,
            beta1=group["momentum"],
            beta2=group["beta2"],
            lr=float(group["lr"]),
            weight_decay=group["weight_decay"],
            eps=group["eps"],
            maximize=False,
        )


def _is_muon(group: dict[str, Any]) -> bool:
    return bool(group["algorithm"] != "adamw")


def _new_state(weight: Tensor) -> dict[str, Tensor]:
    moments = {key: torch.zeros_like(weight) for key in ("exp_avg", "exp_avg_sq")}
    return {"step": torch.zeros((), dtype=torch.float32, device="cpu"), **moments}

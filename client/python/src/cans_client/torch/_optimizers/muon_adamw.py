"""One optimizer for a whole model: Muon for its hidden matrices, and AdamW for the rest."""

from __future__ import annotations

import math
import warnings
import weakref
from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn
from torch.optim.optimizer import ParamsT

from cans_client.torch._optimizers import settings
from cans_client.torch._optimizers.muon import Muon
from cans_client.torch._optimizers.plan import Group, is_elementwise, named_weights
from cans_client.torch._routing import keys
from cans_client.torch._routing.frozen import Frozen, settings_of
from cans_client.torch._routing.groups import Override, Router, algorithm_of, regrouped
from cans_client.torch._routing.names import Modules

_ADAMW = {"lr": 1e-3, "momentum": 0.9, "beta2": 0.999, "eps": 1e-8, "weight_decay": 0.01}
_SCHEDULED_RATES = ("initial_lr", "max_lr", "min_lr")  # What schedulers expect of every group.
_SCHEDULED_MOMENTA = ("base_momentum", "max_momentum")


class MuonAdamW(Muon):
    """Each parameter group has an `algorithm`, "muon" or "adamw", and its own `lr`.

    In an AdamW group, β₁ is `momentum`, so that a scheduler which cycles the momentum reaches both
    algorithms. β₂ is `beta2`. A new group may give both as `betas`.
    """

    def __init__(
        self,
        model: nn.Module | ParamsT,
        lr: float | Tensor = 0.02,
        adamw_lr: float | Tensor | None = None,
        *,
        adamw_betas: tuple[float, float] | None = None,
        adamw_eps: float | None = None,
        adamw_weight_decay: float | None = None,
        roles_from: nn.Module | None = None,
        heads: Modules | None = None,
        experts: Modules = (),
        overrides: Mapping[str, Override] | None = None,
        **muon: Any,  # noqa: ANN401
    ) -> None:
        """Route each parameter by its role. `describe` shows the outcome.

        Args:
            model: It may be wrapped, or sharded already. Parameters or groups may stand in its
                place, and are taken as by `add_param_group`.
            lr: Muon's.
            adamw_lr: AdamW's, like the next three. By default 1e-3.
            adamw_betas: By default (0.9, 0.999).
            adamw_eps: By default 1e-8.
            adamw_weight_decay: By default 0.01, or `weight_decay` if that is less.
            roles_from: The model of those parameters. A group needs this, or its `algorithm`.
            heads: The output layers or their names, in place of those that would be guessed.
            experts: Modules whose 3-D weights are stacks of experts, besides any that are found.
            overrides: Maps patterns of parameter names, such as "*.qkv.weight", to "muon", to
                "adamw", or to a group's settings, such as {"splits": [64, 16, 16]} or
                {"algorithm": "adamw", "lr": 1e-4}. The first pattern that matches counts.
            muon: Any other argument of `Muon`.
        """
        whole = isinstance(model, nn.Module)
        if whole and roles_from not in (None, model):
            raise ValueError("roles_from is for parameters or groups, and this is another model")
        if not isinstance(source := model if whole else roles_from, nn.Module | None):
            raise TypeError(f"roles_from is a {type(source).__name__}, and not a model")
        if source is None and (heads is not None or experts):
            raise ValueError("heads and experts are found in a model; pass it as roles_from")
        beta1, beta2 = (None, None) if adamw_betas is None else adamw_betas
        listed = zip(_ADAMW, (adamw_lr, beta1, beta2, adamw_eps, adamw_weight_decay), strict=True)
        given = {key: value for key, value in listed if value is not None}
        decay = min(_ADAMW["weight_decay"], muon.get("weight_decay", math.inf))
        self._adamw_defaults: Group = {**_ADAMW, "weight_decay": decay, **given}
        self._router = Router(heads, experts, overrides, whole)
        # For the roles of parameters that are added later.
        self._model: Any = type(None) if source is None else weakref.ref(source)
        self._reasons: dict[str, str] = {}
        self._frozen = Frozen()
        if isinstance(model, nn.Module):
            groups, routes = self._router.whole_model(model, self._reasons)
            super().__init__(groups, lr, **muon)
            rates = {"muon": lr, "adamw": self._adamw_defaults["lr"]}
            known = {key: float(rate) for key, rate in rates.items() if settings.is_readable(rate)}
            self._frozen = Frozen.of(model, routes, known)
        else:
            super().__init__(model, lr, **muon)
            self._check_reached(given)
        self._router.check_overrides(self._reasons)

    @property
    def param_groups(self) -> list[Group]:
        """The groups. A parameter that was frozen joins them once it requires a gradient."""
        groups: list[Group] = vars(self)["param_groups"]
        for name in self._frozen.thawed():
            self._frozen.join(groups, name, self._checked)
        return groups

    @param_groups.setter
    def param_groups(self, groups: list[Group]) -> None:
        vars(self)["param_groups"] = groups

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group for its `algorithm`. Without one, each parameter is routed by its role.

        That may add several groups, which share the given settings and keys. So the group's `lr` is
        both algorithms' rate, unless its `adamw_lr` gives AdamW another.
        """
        if not isinstance(param_group, dict):
            raise TypeError(f"param_group must be a dict, and not {type(param_group)}")
        reasons, count = dict(self._reasons), len(self.param_groups)
        groups = [param_group]
        if (
            "param_names" in param_group
            or not _is_named(param_group)
            or "algorithm" not in param_group
        ):
            groups = self._router.added(self._model(), param_group, count, reasons)
        given = [weight for group in groups for _, weight in group["params"]]
        with self._frozen.handing_over(self.param_groups, given):
            try:
                for group in groups:
                    self._add(group)
            except Exception:
                del self.param_groups[count:]
                raise
        self._reasons = reasons

    def describe(self) -> str:
        """Return a table of each parameter, its algorithm and the reason."""
        rows = [("parameter", "shape", "algorithm", "why")]
        for _, name, weight, host in named_weights(self.param_groups):
            group = settings_of(host, name)
            how = [f"{key}={group[key]}" for key in keys.MATRICES if group.get(key)]
            reason = self._reasons.get(name, "added by hand")
            shape = " x ".join(map(str, weight.shape))
            rows.append((name, shape, " ".join([group["algorithm"], *how]), reason))
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)

    def __getstate__(self) -> dict[str, Any]:
        own: dict[str, Any] = {"adamw_defaults": self._adamw_defaults, "reasons": self._reasons}
        own |= {"overrides": self._router.overrides, "frozen": vars(self._frozen)}
        return {**super().__getstate__(), **own, "whole_model": self._router.of_a_model}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_frozen" not in vars(self):
            self._frozen = Frozen(**state.get("frozen", {}))
        super().__setstate__({key: value for key, value in state.items() if key != "frozen"})
        if "adamw_defaults" in vars(self):  # It is a pickle, and has no model.
            self._adamw_defaults = vars(self).pop("adamw_defaults")
            self._reasons, self._model = vars(self).pop("reasons"), type(None)
            overrides, whole = vars(self).pop("overrides", {}), vars(self).pop("whole_model", True)
            self._router = Router(None, (), overrides, whole)

    def _check_reached(self, given: Group) -> None:
        """Refuse an argument for AdamW that each of its groups overrules."""
        groups = list(filter(is_elementwise, self.param_groups))
        for key, value in given.items():
            if groups and not any(each[key] is value or each[key] == value for each in groups):
                name = "betas" if key in ("momentum", "beta2") else key
                raise ValueError(
                    f"adamw_{name} would reach nothing, since each of AdamW's groups has its own "
                    f"{name}; leave one of the two out"
                    + ", or give the groups an adamw_lr"
                    * (key == "lr")
                )

    def _checked(self, group: Group) -> Group:
        """Complete and check the group that a thawed parameter would have had."""
        self._fill_in(group)
        self._check_keys(group)
        group = {**self.defaults, **group}
        keys.make_plain(group)
        self._check_group(group)
        return group

    def _fill_in(self, group: Group) -> None:
        if algorithm_of(group) not in ("muon", "adamw"):
            raise ValueError(f"algorithm {group['algorithm']!r} is not 'muon' or 'adamw'")
        if group["algorithm"] == "adamw":
            if "betas" in group:
                if both := group.keys() & {"momentum", "beta2"}:
                    raise ValueError(f"give betas or {min(both)}, but not both")
                group["momentum"], group["beta2"] = group.pop("betas")
            for key, value in self._adamw_defaults.items():
                group.setdefault(key, value)

    def _add(self, group: Group) -> None:
        self._fill_in(group)
        like = [each for each in self.param_groups if each["algorithm"] == group["algorithm"]]
        super().add_param_group(group)
        scheduled = (like or self.param_groups)[0]
        for key in scheduled.keys() & _SCHEDULED_RATES if "initial_lr" in scheduled else ():
            start = scheduled["initial_lr"]
            group.setdefault(key, group["lr"] * (scheduled[key] / start if start else 1))
        for key in scheduled.keys() & _SCHEDULED_MOMENTA:
            group.setdefault(key, scheduled[key])

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load a checkpoint. Its groups replace ours, if they differ."""
        before = self.param_groups
        super().load_state_dict(state_dict)
        self._frozen.follow(before, self.param_groups)

    def _admit(self, checkpoint: dict[str, Any], aside: dict[Tensor, Any]) -> dict[str, Any]:
        """A run goes on in the groups it was saved with, though we might now route otherwise."""
        ours = self.param_groups
        if groups := regrouped(ours, checkpoint["param_groups"], self._frozen.waiting):
            if self._frozen.without_them(groups) != self._frozen.without_them(ours):
                warnings.warn(
                    "this checkpoint groups the parameters otherwise, and its groups replace the "
                    "optimizer's; describe() shows them",
                    stacklevel=2,
                )
            before, self.param_groups = _hows(ours), groups
            for name, how in _hows(groups).items():
                if how != before.get(name, how):
                    self._reasons[name] = "the checkpoint"
        return super()._admit(checkpoint, aside)

    def _settings_of(self, group: Group) -> set[str]:
        own = keys.ADAMW if group["algorithm"] == "adamw" else super()._settings_of(group)
        return {*own, "algorithm", "use_muon", "use_cans"}

    def _check_group(self, group: Group) -> None:
        if not is_elementwise(group):
            super()._check_group(group)
            return
        group.setdefault("use_cans", False)
        if "betas" in group:  # From a checkpoint, or an assignment.
            group["momentum"], group["beta2"] = group["betas"]
            del group["betas"]
        settings.check_not_negative(group, list(self._adamw_defaults))
        if not max(group["momentum"], group["beta2"]) < 1:
            raise ValueError(f"betas {group['momentum'], group['beta2']} must be below 1")
        for key in keys.VARIANTS.keys() - keys.ADAMW:
            group.pop(key, None)  # PyTorch has copied Muon's defaults in.
        self._check_variants(group)


class MuonAdamWFactory:
    """For the Hugging Face Trainer, which calls an instance once it has built the model."""

    def __call__(self, model: nn.Module, **settings: Any) -> MuonAdamW:  # noqa: ANN401
        """Return `MuonAdamW(model, **settings)`. The Trainer does not tell us its own rate."""
        lr = settings.get("lr")
        if lr is None or (lr < _ADAMW["lr"] and settings.get("adamw_lr") is None):
            raise ValueError(
                f"MuonAdamWFactory needs {'lr' if lr is None else 'adamw_lr'} in its dictionary, "
                "as in {'lr': 1e-3, 'adamw_lr': 1e-4}: it cannot see the Trainer's learning_rate"
            )
        return MuonAdamW(model, **settings)


def _is_named(group: Group) -> bool:
    weights = group["params"]
    return (
        isinstance(weights, list)
        and bool(weights)
        and all(isinstance(each, tuple) for each in weights)
    )


def _hows(groups: list[Group]) -> dict[str, object]:
    own = {name: settings_of(host, name) for _, name, _, host in named_weights(groups)}
    return {name: [g.get(key) for key in ("algorithm", *keys.MATRICES)] for name, g in own.items()}

"""One optimizer for a whole model: Muon for its hidden matrices, and AdamW for the rest."""

import dataclasses
import math
import warnings
from collections.abc import Sequence
from typing import Any

from torch import Tensor, nn
from torch.optim.optimizer import ParamsT

from cans_client.torch import _upgrades
from cans_client.torch._optimizers.muon import Muon
from cans_client.torch._optimizers.plan import Chosen, Group, Plan, is_elementwise, named_weights
from cans_client.torch._routing import keys, regrouping
from cans_client.torch._routing.groups import Overrides, Router, algorithm_of
from cans_client.torch._routing.names import Modules, by_name, comparable
from cans_client.torch._routing.watch import Watch
from cans_client.torch._tasks import is_on_the_host

_ADAMW = {"lr": 1e-3, "momentum": 0.9, "beta2": 0.999, "eps": 1e-8, "weight_decay": 0.01}
# The last part of a group that was split has this key: how many parts follow its rate, and that.
_SHARED = "shared_lr"
_FAR, _NEAR = 0.3, 0.9  # AdamW's rate over Muon's.
_RAISED = (
    "an AdamW group's rate was raised to Muon's, {:.3g}, which is far too high for it. Give your "
    "scheduler or callback a rate for each group, or use one rate that suits both algorithms: "
    "MuonAdamW(model, lr=x, adamw_lr=x, adjust_lr_fn='match_rms_adamw'), with AdamW's rate as x"
)


class MuonAdamW(Muon):
    """Each parameter group has an `algorithm`, "muon" or "adamw", and its own `lr`.

    In an AdamW group, β₁ is `momentum`, so that a scheduler which cycles the momentum reaches both
    algorithms. β₂ is `beta2`. A new group may give both as `betas`.
    """

    _low_rate: float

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
        overrides: Overrides | None = None,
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
        self._watch = Watch(source)
        self._reasons: dict[str, str] = {}
        self._frozen: set[str] = set()  # At the start. A group that is added may take these.
        if isinstance(model, nn.Module):
            super().__init__(self._router.whole_model(model, self._reasons), lr, **muon)
            self._frozen = {name for name, w in model.named_parameters() if not w.requires_grad}
        else:
            super().__init__(model, lr, **muon)
            self._check_reached(given)
        self._router.check_overrides(self._reasons)
        self._note_rates()

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group for its `algorithm`. Without one, each parameter is routed by its role.

        That may add several groups, which share the given settings and keys. So the group's `lr` is
        both algorithms' rate, unless its `adamw_lr` gives AdamW another.
        """
        if not isinstance(param_group, dict):
            raise TypeError(f"param_group must be a dict, and not {type(param_group)}")
        reasons, before, groups = dict(self._reasons), list(self.param_groups), [param_group]
        is_routed = "algorithm" in param_group and _is_named(param_group["params"])
        if "param_names" in param_group or not is_routed:
            groups = self._router.added(self._watch.model(), param_group, len(before), reasons)
        members = list(map(dict, before)) if self._frozen else []
        taken = self._release({id(weight) for group in groups for _, weight in group["params"]})
        try:
            for group in groups:
                self._add(group)
        except Exception:
            self.param_groups[:] = before
            for group, own in zip(before, members, strict=False):
                group.update(own)
            raise
        self._reasons, self._frozen = reasons, self._frozen - taken
        if taken:  # A scheduler has counted its groups, so those stay even if they are empty.
            kept = [each for each in self.param_groups if each["params"] or "initial_lr" in each]
            self.param_groups[:] = kept
        # Lightning's BackboneFinetuning adds a group in mid-run, and then sets the last one's rate.
        if self.state and groups[1:] and _one_rate(groups, (self.defaults, self._adamw_defaults)):
            groups[-1][_SHARED] = len(groups) - 1, groups[-1]["lr"]

    def describe(self) -> str:
        """Return a table of each parameter, its algorithm and the reason."""
        rows = [("parameter", "shape", "algorithm", "why")]
        for _, name, weight, group in named_weights(self.param_groups):
            how = [f"{key}={group[key]}" for key in keys.MATRICES if group.get(key)]
            reason = self._reasons.get(name, "added by hand")
            shape = " x ".join(map(str, weight.shape))
            rows.append((name, shape, " ".join([group["algorithm"], *how]), reason))
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)

    def __getstate__(self) -> dict[str, Any]:
        own: dict[str, Any] = {"adamw_defaults": self._adamw_defaults, "reasons": self._reasons}
        own |= {"overrides": self._router.overrides, "frozen": self._frozen}
        return {**super().__getstate__(), **own, "whole_model": self._router.of_a_model}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = _upgrades.pickled(state)
        if is_pickle := "adamw_defaults" in state:  # It has no model.
            self._adamw_defaults, self._reasons = state.pop("adamw_defaults"), state.pop("reasons")
            overrides, whole = state.pop("overrides", {}), state.pop("whole_model", True)
            self._router = Router(None, (), overrides, whole)
            self._watch, self._frozen = Watch(None), state.pop("frozen", set())
        super().__setstate__(state)
        for number, group in enumerate(self.param_groups if is_pickle else ()):
            if "use_cans" not in group:  # An upgrade has added it.
                self._check(number)
        self._note_rates()

    def _plan(self, chosen: Chosen = None) -> Plan:
        plan, refusal = super()._plan(chosen), self._watch.refusal(self.param_groups)
        return dataclasses.replace(plan, refusal=refusal) if refusal else plan

    def _follow_groups(self) -> None:
        for number, last in enumerate(self.param_groups):
            if _SHARED in last:
                count, known = last[_SHARED]
                parts = self.param_groups[number - count : number]
                if last["lr"] != known:
                    last[_SHARED] = count, last["lr"]
                    for part in parts:
                        part["lr"] = last["lr"]
                elif any(part["lr"] != known for part in parts):  # One was given its own rate.
                    del last[_SHARED]
        super()._follow_groups()
        if self._low_rate < math.inf:
            muon, adamw = self._highest("lr")
            if adamw > self._low_rate and 0 < muon * _NEAR <= adamw:
                self._low_rate = math.inf
                warnings.warn(_RAISED.format(adamw), stacklevel=1)

    def _note_rates(self) -> None:
        """Keep AdamW's rate if it is far below Muon's, to notice when something evens them out."""
        muon, adamw = self._highest("initial_lr")
        self._low_rate = adamw if 0 < adamw < muon * _FAR else math.inf

    def _highest(self, key: str) -> list[float]:
        """Return that of Muon's rates on its own scale, and of AdamW's. No device is read."""
        rates = [0.0, 0.0]
        for group in self.param_groups:
            rate, i = group.get(key, group["lr"]), is_elementwise(group)
            if is_on_the_host(rate) and (i or group["adjust_lr_fn"] != "match_rms_adamw"):
                rates[i] = max(rates[i], float(rate))
        return rates

    def _release(self, ids: set[int]) -> set[str]:
        """Take those weights out of their groups if they were frozen. Return their names."""
        taken = set()
        for group in self.param_groups if self._frozen else ():
            entries = list(zip(group["param_names"], group["params"], strict=True))
            taken |= {name for name, w in entries if id(w) in ids and name in self._frozen}
            group["param_names"] = [name for name, _ in entries if name not in taken]
            group["params"] = [weight for name, weight in entries if name not in taken]
        return taken

    def _check_reached(self, given: Group) -> None:
        """Refuse an argument for AdamW that each of its groups overrules."""
        groups = list(filter(is_elementwise, self.param_groups))
        for key, value in given.items():
            if groups and not any(each[key] is value or each[key] == value for each in groups):
                name = "betas" if key in ("momentum", "beta2") else key
                other = ", or give the groups an adamw_lr" if key == "lr" else ""
                raise ValueError(
                    f"adamw_{name} would reach nothing, since each of AdamW's groups has its own "
                    f"{name}; leave one of the two out{other}"
                )

    def _add(self, group: Group) -> None:
        if algorithm_of(group) not in ("muon", "adamw"):
            raise ValueError(f"algorithm {group['algorithm']!r} is not 'muon' or 'adamw'")
        if group["algorithm"] == "adamw":
            if "betas" in group:
                if both := group.keys() & {"momentum", "beta2"}:
                    raise ValueError(f"give betas or {min(both)}, but not both")
                group["momentum"], group["beta2"] = group.pop("betas")
            for key, value in self._adamw_defaults.items():
                group.setdefault(key, value)
        like = [each for each in self.param_groups if each["algorithm"] == group["algorithm"]]
        super().add_param_group(group)
        keys.schedule_like(group, (like or self.param_groups)[0])

    def _admit(self, checkpoint: dict[str, Any], aside: dict[Tensor, Any]) -> dict[str, Any]:
        """A run goes on in the groups it was saved with, though we might now route otherwise."""
        ours, saved = self.param_groups, _upgrades.without_guests(checkpoint["param_groups"])
        if regrouping.can_regroup(ours, saved):
            # A parameter that it lacks has no state, so its name will do for its key.
            saved = regrouping.completed(saved, [{**g, "params": g["param_names"]} for g in ours])
            if len(saved) > len(checkpoint["param_groups"]):
                saved = regrouping.in_our_order(saved, ours)
            self._regroup(saved, len(checkpoint["param_groups"]))
        return super()._admit({**checkpoint, "param_groups": saved}, aside)

    def _regroup(self, saved: list[Group], count: int) -> None:
        """Take those groups. The checkpoint had `count` of them."""
        ours, weights = self.param_groups, by_name(self.param_groups)
        homes = {comparable(name): (name, group) for group in ours for name in group["param_names"]}
        groups = []
        for group, own in zip(saved, regrouping.listed(saved), strict=True):
            names = [homes[each][0] for each in own]
            groups.append({**group, "param_names": names, "params": [weights[n] for n in own]})
            for name, home in map(homes.__getitem__, own):
                if regrouping.how(home) != regrouping.how(group):
                    self._reasons[name] = "the checkpoint"
        if len(saved) > count:
            message = (
                "this checkpoint lacks the groups of some parameters, and so does a scheduler that "
                "was saved with it; the changelog shows how to add them there"
            )
            warnings.warn(message, stacklevel=2)
        elif regrouping.listed(groups) != regrouping.listed(ours):
            message = "this checkpoint groups otherwise, and its groups count: see describe()"
            warnings.warn(message, stacklevel=2)
        self.param_groups = groups

    def _settings_of(self, group: Group) -> set[str]:
        is_adamw = group["algorithm"] == "adamw"
        return keys.ADAMW | keys.MARKS if is_adamw else super()._settings_of(group)

    def _check_group(self, group: Group) -> None:
        if not is_elementwise(group):
            super()._check_group(group)
            return
        group.setdefault("use_cans", False)
        if "betas" in group:  # From a checkpoint, or an assignment.
            group["momentum"], group["beta2"] = group["betas"]
            del group["betas"]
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
        optimizer = MuonAdamW(model, **settings)
        # A Trainer's saved scheduler has counted only the groups that train.
        everything, groups = by_name(optimizer.param_groups), optimizer.param_groups
        groups[:] = [each for each in groups if any(w.requires_grad for w in each["params"])]
        optimizer._watch.left_out = everything.keys() - by_name(groups).keys()
        return optimizer


def _is_named(weights: object) -> bool:
    return isinstance(weights, list) and {*map(type, weights)} == {tuple}


def _one_rate(*each: Sequence[Group]) -> bool:
    """Return whether the groups of each list have one rate, which is no tensor."""
    rates = [[group["lr"] for group in groups] for groups in each]
    return all(not isinstance(own[0], Tensor) and len(set(own)) == 1 for own in rates)

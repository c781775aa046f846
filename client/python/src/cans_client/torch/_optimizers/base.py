"""What the optimizers share: their arguments, their groups' checks, and their checkpoints."""

import abc
import contextlib
import dataclasses
import itertools
from collections.abc import Callable
from typing import Any, overload

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from cans_client import _process
from cans_client._jobs import Deadline
from cans_client.torch import _backends, _upgrades
from cans_client.torch._optimizers import steppable
from cans_client.torch._optimizers.finite import Checks
from cans_client.torch._optimizers.plan import Chosen, Group, Plan, Planner, is_elementwise, name_of
from cans_client.torch._optimizers.step import Step
from cans_client.torch._routing import keys
from cans_client.torch._routing.layout import Layout
from cans_client.torch._tasks import NARROW

ROUNDING = "stochastic_rounding"


class BaseOptimizer(torch.optim.Optimizer, abc.ABC):
    """The interface of `torch.optim.Optimizer`, around a subclass's `_step`."""

    _item_size = 4  # Of an entry on its way between ranks.
    _seen: dict[int, Group]  # Each group as it was last checked, by its id.

    def __init__(self, params: ParamsT, given: dict[str, Any]) -> None:
        """Take a constructor's locals. Some stay out of the groups, not to break checkpoints."""
        defaults = {key: value for key, value in given.items() if key in keys.SETTINGS}
        arguments = {key: value for key, value in given.items() if key in keys.ARGUMENTS}
        self._configure({**arguments, "server": _backends.as_client(arguments["server"])})
        keys.make_plain(defaults)
        for key, usual in keys.VARIANTS.items():
            if defaults.get(key) is usual:
                defaults.pop(key, None)
        super().__init__(params, {**defaults, "layout": None, "splits": None})
        self._planner.plan(self.param_groups)  # The first reserves what the ranks need to agree.

    @overload
    def step(self, closure: None = None) -> None: ...
    @overload
    def step(self, closure: Callable[[], float]) -> float: ...
    def step(self, closure: Callable[[], float] | None = None) -> float | None:
        """Take one step. If it raises or is interrupted, it has changed everything or nothing."""
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        self._eagerly(self._step)
        return loss

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Refuse a group whose settings or shapes could not be stepped."""
        if isinstance(param_group, dict):
            keys.check_keys(param_group, self._settings_of(param_group), self.defaults)
        super().add_param_group(param_group)
        try:
            self._check(len(self.param_groups) - 1)
        except Exception:
            self.param_groups.pop()
            raise

    def state_dict(self) -> dict[str, Any]:
        """Return a checkpoint."""
        with contextlib.suppress(ValueError):  # A step refuses that, and the state is still saved.
            self._follow_groups()
        return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load a checkpoint. A setting that it lacks keeps its present value."""
        groups, state, seen, aside = self.param_groups, self.state, self._seen, dict[Tensor, Any]()
        try:
            # Ours come after the user's pre-hooks and before their post-hooks.
            with (
                torch.inference_mode(False),
                torch.no_grad(),
                self.register_load_state_dict_pre_hook(lambda _, found: self._admit(found, aside)),
                self.register_load_state_dict_post_hook(
                    lambda _: self._complete(aside), prepend=True
                ),
            ):
                super().load_state_dict(state_dict)
        except Exception:
            self.param_groups, self.state, self._seen = groups, state, seen
            raise

    def __getstate__(self) -> dict[str, Any]:
        with contextlib.suppress(ValueError):
            self._follow_groups()
        return {**super().__getstate__(), "arguments": self._arguments}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """PyTorch calls it for a checkpoint too, which has no arguments."""
        state = dict(_upgrades.pickled(state))
        if "arguments" in state:
            self._configure(state.pop("arguments"))
        super().__setstate__(state)
        self._seen = {id(group): dict(group) for group in self.param_groups}
        for weight, entries in self.state.items():
            if isinstance(weight, Tensor):
                _upgrades.weight_state(weight, entries)

    @abc.abstractmethod
    def _step(self, deadline: Deadline) -> None:
        """Change nothing until all ranks are sure to succeed."""

    @abc.abstractmethod
    def _check_group(self, group: Group) -> None:
        """Raise ValueError for settings that cannot be honoured, and complete the others."""

    @abc.abstractmethod
    def _state_type(self, weight: Tensor, key: str, stored: Tensor) -> torch.dtype:
        """Return the type that an entry of a checkpoint is to have."""

    def _configure(self, arguments: dict[str, Any]) -> None:
        """Choose the backend. Nothing after this asks which it is."""
        if (timeout := arguments["timeout"]) is not None and not timeout > 0:
            raise ValueError(f"timeout must be above 0, not {timeout}")
        self._arguments = arguments
        self._seen = {}
        where = arguments["server"], arguments["compute"], arguments.get("fallback", False)
        self._backend, self._send_ahead = _backends.choose(*where)
        self._planner = Planner(arguments["process_group"], bool(self._send_ahead), self._item_size)

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def _eagerly(self, step: Callable[[Deadline], None]) -> None:
        """Signals wait for the step's end, unless they come while a backend is at work."""
        with torch._C._InferenceMode(False), torch.no_grad(), torch._C._DisableAutocast():
            _process.uninterrupted(self._take, step, Deadline(self._arguments["timeout"]))

    def _take(self, step: Callable[[Deadline], None], deadline: Deadline) -> None:
        try:
            self._follow_groups()
        except Exception as error:
            plan = dataclasses.replace(self._plan(), refusal=error)
            with Step(self.state, Checks(), self._backend, deadline).preparing(plan):
                plan.gradients()  # Raises it, on the other ranks too.
        step(deadline)

    def _plan(self, chosen: Chosen = None) -> Plan:
        return self._planner.plan(self.param_groups, chosen)

    def _follow_groups(self) -> None:
        """Honour or refuse the settings that were assigned to the groups since their checks."""
        for number, group in enumerate(self.param_groups):
            seen = self._seen.get(id(group))
            if seen is None:
                self._check(number)
            elif group.keys() != seen.keys() or self._is_outdated(group, seen):
                added = {key: group[key] for key in group.keys() - seen.keys()}
                keys.check_keys(added, self._settings_of(group), self.defaults)
                self._check(number)
            elif ROUNDING in self.defaults:  # Its weights may have been cast.
                self._check_rounding(group)
            steppable.check_numbers(group)

    def _is_outdated(self, group: Group, seen: Group) -> bool:
        """Follow up an assignment to a key that it had, and return whether there was one."""
        return False

    def _check_rounding(self, group: Group) -> None:
        """It has the key only where that counts, since a new key would break older checkpoints."""
        value = group.get(ROUNDING, self.defaults.get(ROUNDING, True))
        if value not in (None, False, True):
            raise ValueError(f"{ROUNDING} {value!r} is not True or False")
        narrow = any(weight.dtype in NARROW for weight in group["params"])
        if narrow and (not value or ROUNDING in self.defaults):
            group[ROUNDING] = value
        else:
            group.pop(ROUNDING, None)

    def _settings_of(self, group: Group) -> set[str]:
        """Return the keys that mean something in that group."""
        return {*self.defaults, "num_heads", ROUNDING}

    def _check(self, number: int) -> None:
        """A frozen weight of a model may be of any form. A plan looks at it once it is thawed."""
        group = self.param_groups[number]
        keys.make_plain(group)
        for i, weight in enumerate(() if is_elementwise(group) else group["params"]):
            if weight.requires_grad or "algorithm" not in group:
                Layout.of(name_of(self.param_groups, number, i), weight, group)
        self._check_group(group)
        steppable.check_numbers(group, least=0)
        self._check_rounding(group)
        self._seen[id(group)] = dict(group)

    def _admit(self, checkpoint: dict[str, Any], aside: dict[Tensor, Any]) -> dict[str, Any]:
        """Fill in its settings, and set aside copies of its tensors, which PyTorch would cast."""
        saved = checkpoint["param_groups"]
        if [len(g["params"]) for g in saved] != [len(g["params"]) for g in self.param_groups]:
            return checkpoint  # PyTorch refuses it.
        groups, state = [], dict(checkpoint["state"])
        for ours, theirs in zip(self.param_groups, saved, strict=True):
            group = {**ours, **self._loaded_group(theirs, ours)}
            # A flattened checkpoint has the names of whichever pipeline stage wrote the group.
            if "param_names" in ours or len(group.get("param_names", ())) != len(ours["params"]):
                group.pop("param_names", None)
            groups.append(group)
        ids = itertools.chain.from_iterable(each["params"] for each in saved)
        weights = itertools.chain.from_iterable(each["params"] for each in self.param_groups)
        for key, weight in zip(ids, weights, strict=True):
            tensors = {
                name: value.to(weight.device, self._state_type(weight, name, value), copy=True)
                for name, value in state.get(key, {}).items()
                if isinstance(value, Tensor)
            }
            if tensors:
                aside[weight] = tensors
                state[key] = {n: None if n in tensors else v for n, v in state[key].items()}
        return {**checkpoint, "param_groups": groups, "state": state}

    def _loaded_group(self, saved: Group, ours: Group) -> Group:
        """Return a checkpoint's group, with what its silence means."""
        return saved

    def _complete(self, aside: dict[Tensor, Any]) -> None:
        for weight, tensors in aside.items():
            self.state[weight].update(tensors)
        for number in range(len(self.param_groups)):
            self._check(number)

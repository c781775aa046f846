"""Checks on a parameter group's keys and numbers."""

from __future__ import annotations

import difflib
import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from torch import Tensor

from cans_client.torch._device import has_values

# Of any of our optimizers' groups.
_SETTINGS = frozenset(
    [
        "adjust_lr_fn",
        "algorithm",
        "beta2",
        "betas",
        "cautious_decay",
        "degree",
        "delta",
        "eps",
        "layout",
        "lr",
        "momentum",
        "nesterov",
        "normuon_beta",
        "ns_coefficients",
        "ns_steps",
        "splits",
        "stochastic_rounding",
        "use_cans",
        "weight_decay",
    ]
)
# Of the optimizers themselves.
_ARGUMENTS = frozenset(
    [
        "adamw_betas",
        "adamw_eps",
        "adamw_lr",
        "adamw_weight_decay",
        "capturable",
        "compress",
        "compute",
        "delay",
        "fallback",
        "method",
        "overrides",
        "process_group",
        "server",
        "timeout",
    ]
)
_NOT_OFFERED = ("amsgrad", "maximize", "differentiable")  # PyTorch's, which change its results.
_OTHER_SPELLINGS = {"learningrate": "lr", "epsilon": "eps", "beta1": "betas", "beta": "betas"}
_LIKENESS = 0.85  # One wrong letter in seven, or one too many or too few in four.


def check_keys(group: Mapping[str, Any], own: Collection[str], defaults: Mapping[str, Any]) -> None:
    """Raise ValueError for a setting of ours that is misplaced or misspelt.

    Any other key is the user's own.
    """
    for key, value in group.items():
        if key in own or not isinstance(key, str):
            continue
        if key in _ARGUMENTS and not (key == "capturable" and not value):
            raise ValueError(f"{key!r} is an argument of the optimizer, and not a group's setting")
        if key in _SETTINGS or key in _NOT_OFFERED:
            # A copy of another group carries its defaults along.
            if not (value is None or value is False or repr(value) == repr(defaults.get(key))):
                raise ValueError(f"this group has no {key!r}; its settings are {sorted(own)}")
        elif meant := _resembles(key, own):
            raise ValueError(f"this group has no {key!r}; did you mean {meant!r}?")


def rate(group: Mapping[str, Any]) -> float | Tensor:
    """Return its `lr`: a tensor of no axes, if reading it would wait for a device."""
    lr = group["lr"]
    if isinstance(lr, Tensor) and not (lr.is_cpu and has_values(lr)):
        return lr.detach().view(())
    return float(lr)


def check_not_negative(group: Mapping[str, Any], keys: Sequence[str]) -> None:
    """Raise ValueError unless those settings are finite numbers from 0 up."""
    if isinstance(group["lr"], Tensor) and group["lr"].numel() != 1:
        raise ValueError("a tensor lr must have one element")
    for key in keys:
        unknown = isinstance(group[key], Tensor) and not has_values(group[key])
        if not (unknown or 0 <= group[key] < math.inf):
            raise ValueError(f"{key} must be 0 or more, not {group[key]}")


def _resembles(key: str, own: Collection[str]) -> str | None:
    def plain(text: str) -> str:
        return text.lower().replace("_", "").replace("-", "").replace(" ", "")

    known = {plain(each): each for each in own}
    known |= {other: meant for other, meant in _OTHER_SPELLINGS.items() if meant in own}
    typed = plain(key)
    for spelling, meant in known.items():
        swapped = sorted(typed) == sorted(spelling) and typed[0] == spelling[0]
        near = abs(len(typed) - len(spelling)) <= 1
        if swapped or (
            near and difflib.SequenceMatcher(None, typed, spelling).ratio() >= _LIKENESS
        ):
            return meant
    return None

"""The keys of a parameter group: which are ours, which another Muon's, and which the user's own."""

import difflib
import numbers
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from torch import Tensor

Group = dict[str, Any]

# A group has these keys only where they differ from these values: see `BaseOptimizer`.
VARIANTS = {"normuon_beta": None, "cautious_decay": False, "stochastic_rounding": True}
_COMMON = {"lr", "weight_decay", "momentum", "eps"}
_ITERATION = {"ns_coefficients", "ns_steps", "delta", "degree"}
MATRICES = ("layout", "splits", "num_heads")  # How a weight is read.
MUON = {*_COMMON, *_ITERATION, *VARIANTS, *MATRICES, "nesterov", "adjust_lr_fn"}
ADAMW = {*_COMMON, "beta2", "betas", "stochastic_rounding"}
MARKS = {"algorithm", "use_muon", "use_cans"}  # Any group of Muon or MuonAdamW may have these.
SETTINGS = MUON | ADAMW | MARKS
# Of the optimizers themselves.
ARGUMENTS = """adamw_betas adamw_eps adamw_lr adamw_weight_decay capturable compress compute delay
fallback method overrides process_group roles_from server timeout""".split()  # noqa: SIM905
_NOT_OFFERED = ("amsgrad", "maximize", "differentiable")  # PyTorch's, which change its results.
# Other Muons' keys that change the mathematics, by our setting that comes nearest.
_FOREIGN = {
    "momentum": "mu momentum_beta mars",
    "weight_decay": "wd adamw_wd wd_mul weight_decouple use_decoupled_wd weight_decay_method",
    "nesterov": "use_nesterov",
    "eps": "scale_eps",
    "ns_steps": "num_ns_steps backend_steps",
    "ns_coefficients": "coefficient_type ns_coeffs ns_method safety_factor backend",
    "adjust_lr_fn": "adjust_lr use_adjusted_lr scale_mode extra_scale_factor normalize_spatial",
    "cautious_decay": "cautious_wd cautious_weight_decay cautious caution",
    "normuon_beta": "muon_beta2 moment2_method",
    "layout": "flatten conv_mode",
    "splits": "split_sizes split_qkv qkv_split_shapes",
    "algorithm": "algo qk_clip use_fallback fraction rank_fraction ef_decay selection_scope",
    "lr": "muon_lr adam_lr lr_mul fallback_lr_scale adamw_lr_ratio",
}
_NEAREST = {key: ours for ours, keys in _FOREIGN.items() for key in keys.split()}
_ON_IN_OURS = ("use_nesterov", "weight_decouple", "use_decoupled_wd", "normalize_spatial")
_OTHER_SPELLINGS = {"learningrate": "lr", "epsilon": "eps", "beta1": "betas", "beta": "betas"}
_LIKENESS = 0.85  # One wrong letter in seven, or one too many or too few in four.


def check_keys(group: Mapping[str, Any], own: Collection[str], defaults: Mapping[str, Any]) -> None:
    """Raise ValueError for a setting that is misplaced, misspelt, or another Muon's.

    Any other key is the user's own.
    """
    for key, value in group.items():
        if key in own or not isinstance(key, str):
            continue
        if key in ARGUMENTS and not (key == "capturable" and not value):
            raise ValueError(f"{key!r} is an argument of the optimizer, and not a group's setting")
        if key in _NEAREST and not (value is None or (value is False and key not in _ON_IN_OURS)):
            raise ValueError(f"{key!r} is another Muon's setting; our nearest is {_NEAREST[key]!r}")
        if key in SETTINGS or key in _NOT_OFFERED:
            # A copy of another group carries its defaults along.
            if not (value is None or value is False or repr(value) == repr(defaults.get(key))):
                raise ValueError(f"this group has no {key!r}; its settings are {sorted(own)}")
        elif meant := _resembles(key, own):
            raise ValueError(f"this group has no {key!r}; did you mean {meant!r}?")


def make_plain(group: dict[str, Any]) -> None:
    """Turn our settings into Python's own types, so that a checkpoint holds no others."""
    for key in group.keys() & SETTINGS:
        group[key] = _plain(group[key])


def explicit_steps(group: Group) -> tuple[tuple[float, ...], ...]:
    """Return a group's `ns_coefficients` as one tuple for each step."""
    given = [c.tolist() if hasattr(c, "tolist") else c for c in group["ns_coefficients"]]
    if given and isinstance(given[0], numbers.Real):
        return (tuple(given),) * int(group["ns_steps"])
    return tuple(tuple(map(float, step)) for step in given)


def schedule_like(group: dict[str, Any], other: Mapping[str, Any]) -> None:
    """Give a new group the keys that a scheduler has put in another, in proportion to its rate."""
    if (start := other.get("initial_lr")) is not None:
        for key in other.keys() & {"initial_lr", "max_lr", "min_lr"}:
            group.setdefault(key, group["lr"] * (other[key] / start if start else 1))
    for key in other.keys() & {"base_momentum", "max_momentum"}:
        group.setdefault(key, other[key])


def _plain(value: Any) -> Any:  # noqa: ANN401 (the user's)
    if isinstance(value, Tensor | bool | None):
        return value
    if hasattr(value, "tolist"):  # NumPy's numbers and arrays.
        return value.tolist()
    if isinstance(value, str):
        return str.__str__(value)  # Also for a member of an enumeration.
    if isinstance(value, Sequence):
        return (list if type(value) is list else tuple)(map(_plain, value))
    if isinstance(value, numbers.Real):
        return int(value) if isinstance(value, numbers.Integral) else float(value)
    return value


def _resembles(key: str, own: Collection[str]) -> str | None:
    def plain(text: str) -> str:
        return text.lower().replace("_", "").replace("-", "").replace(" ", "")

    known = {plain(each): each for each in own}
    known |= {other: meant for other, meant in _OTHER_SPELLINGS.items() if meant in own}
    typed = plain(key)
    for spelling, meant in known.items():
        swapped = sorted(typed) == sorted(spelling) and typed[0] == spelling[0]
        near = abs(len(typed) - len(spelling)) <= 1
        if swapped or (near and difflib.get_close_matches(spelling, [typed], 1, _LIKENESS)):
            return meant
    return None

"""What earlier releases stored, brought up to date. No other file knows the old formats.

Format 1 is the first release's. Format 2 added MuonAdamW and the delay. Format 3 pickles an
optimizer's arguments by their public names, and holds StiefelAdam's second moments in a tensor.
"""

from __future__ import annotations

import types
from typing import Any

import torch
from torch import Tensor

from cans_client import _released

_MATRIX = 2
_OLD_HOMES = {
    "_muon": ["Muon"],
    "_muon_adamw": ["MuonAdamW"],
    "_split": ["split_parameters"],
    "_stiefel": ["StiefelAdam", "StiefelSGD", "to_stiefel_"],
}


def keep_old_names(package: dict[str, Any]) -> None:
    """Let old pickles find what they name."""
    for module, names in _OLD_HOMES.items():
        _released.keep(f"cans_client.torch.{module}", **{name: package[name] for name in names})
    _released.keep("cans_client.torch._orthogonalizer", Orthogonalizer=types.SimpleNamespace)


def pickled(state: dict[str, Any]) -> dict[str, Any]:
    """Return a whole optimizer's attributes in today's format."""
    if "_client" not in state:
        return state
    old, new = dict(state), {}
    inner = vars(old.pop("_orthogonalize", types.SimpleNamespace()))
    local = old.pop("_local", inner.get("_local", False))
    arguments = {
        "server": old.pop("_client"),
        "compute": "local" if local else "server",
        "process_group": old.pop("_process_group"),
        "timeout": old.pop("_timeout", None),
    }
    if inner:  # It is a Muon. Format 1 had only polynomials.
        arguments["fallback"] = inner["_fallback"]
        arguments["method"] = old.pop("_method", "polynomial")
        arguments["delay"] = old.pop("_delays", False)
        arguments["capturable"] = arguments["compress"] = False
    if "_reasons" in old:
        new = {"adamw_defaults": old.pop("_adamw_defaults"), "reasons": old.pop("_reasons")}
    return {**old, **new, "arguments": arguments}


def stiefel_group(group: dict[str, Any]) -> None:
    """Up to format 4, a weight of four or more axes without a layout was a kernel."""
    if group["layout"] is None and any(weight.ndim > _MATRIX for weight in group["params"]):
        group["layout"] = "conv"


def weight_state(weight: Tensor, state: dict[str, Any]) -> None:
    """Bring one weight's state up to date, in place."""
    # StiefelAdam's. A float stays one, since format 1's matrices of a weight go on sharing theirs.
    if isinstance(moments := state.get("exp_avg_sq"), tuple):
        dtype = torch.promote_types(weight.dtype, torch.float32)
        state["exp_avg_sq"] = torch.tensor(moments, dtype=dtype, device=weight.device)

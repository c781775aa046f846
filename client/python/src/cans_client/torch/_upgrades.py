"""What earlier releases stored, brought up to date. No other file knows the old formats.

Format 1 is the first release's. Format 2 added MuonAdamW and the delay. Format 3 pickles an
optimizer's arguments by their public names, and holds StiefelAdam's second moments in a tensor.
Formats 3 and 4 lack MuonAdamW's frozen parameters. In format 4, one that was thawed may be the
*guest* of a group with other settings than its own.
"""

import types
from typing import Any

import torch
from torch import Tensor

from cans_client import _released
from cans_client.torch._routing import keys, regrouping
from cans_client.torch._routing.names import comparable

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
    state = _with_arguments(state) if "_client" in state else dict(state)
    if "routes" in state.get("frozen", ()):
        _with_frozen(state, state["frozen"])
    if state.get("arguments", {}).get("compute") == "server":  # It may have been a private one.
        state["arguments"] = {**state["arguments"], "compute": "auto"}
    return state


def without_guests(groups: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Return the groups, and after them one for each kind of guest."""
    hosts: list[dict[str, Any]] = []
    added: dict[str, dict[str, Any]] = {}
    for group in groups:
        if not isinstance(guests := group.get("thawed"), dict):
            hosts.append(group)
            continue
        hosts.append({**group, "params": [], "param_names": []})
        del hosts[-1]["thawed"]
        for name, weight in zip(group["param_names"], group["params"], strict=True):
            home = hosts[-1]
            if own := dict(guests.get(comparable(name), {})):
                ratio = own.pop("lr_ratio")
                own |= {"params": [], "param_names": [], "lr": group.get("initial_lr", 0) * ratio}
                keys.schedule_like(own, group)
                own["lr"] = group["lr"] * ratio
                home = added.setdefault(repr(own), own)
            home["params"].append(weight)
            home["param_names"].append(name)
    return [*hosts, *added.values()]


def _with_frozen(state: dict[str, Any], frozen: dict[str, Any]) -> None:
    """A pickle of format 4 has each parameter's settings, and those that were in no group."""
    groups, routed = without_guests(state["param_groups"]), dict[str, dict[str, Any]]()
    for name, route in frozen["routes"].items():
        new = {key: value for key, value in state["defaults"].items() if key in keys.MUON}
        new |= state["adamw_defaults"] if route["algorithm"] == "adamw" else {}
        group = routed.setdefault(repr(route), {**new, **route, "params": [], "param_names": []})
        group["params"].append(frozen["waiting"].get(name))
        group["param_names"].append(name)
    state["param_groups"] = regrouping.completed(groups, list(routed.values()))
    state["frozen"] = frozen["names"]


def _with_arguments(state: dict[str, Any]) -> dict[str, Any]:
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
    if group["layout"] is None and any(weight.ndim > 2 for weight in group["params"]):
        group["layout"] = "conv"


def weight_state(weight: Tensor, state: dict[str, Any]) -> None:
    """Bring one weight's state up to date, in place."""
    # StiefelAdam's. A float stays one, since format 1's matrices of a weight go on sharing theirs.
    if isinstance(moments := state.get("exp_avg_sq"), tuple):
        dtype = torch.promote_types(weight.dtype, torch.float32)
        state["exp_avg_sq"] = torch.tensor(moments, dtype=dtype, device=weight.device)

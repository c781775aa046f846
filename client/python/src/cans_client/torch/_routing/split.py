"""Sorts a model's parameters between Muon and AdamW."""

from __future__ import annotations

from typing import Any

from torch import nn

from cans_client.torch._routing.names import Modules, modules_of
from cans_client.torch._routing.roles import Role, ids, roles

_HEAD_NAMES = ("head", "lm_head", "classifier")
_CONVOLUTIONS = (nn.Conv1d, nn.ConvTranspose1d)
_MATRIX = 2
_AMBIGUOUS = 3


def split_parameters(
    model: nn.Module,
    *,
    heads: Modules | None = None,
    experts: Modules = (),
    by: str = "role",
) -> tuple[list[dict[str, Any]], list[nn.Parameter]]:
    """Return the parameter groups for `Muon`, and the parameters for `torch.optim.AdamW`.

    It routes as `MuonAdamW` does, and frozen parameters go to neither.

    Args:
        model: Its parameters' names appear in Muon's errors.
        heads: The output layers or their names, in place of those that would be guessed.
        experts: Modules whose 3-D weights are stacks of experts, besides any that are found.
        by: "name" gives the groups of a run that began before version 2.
    """
    if by not in ("name", "role"):
        raise ValueError(f"by {by!r} is not 'name' or 'role'")
    heads = None if heads is None else modules_of(model, "heads", heads)
    experts = modules_of(model, "experts", experts)
    weights = dict(model.named_parameters())
    found = (roles if by == "role" else _by_name)(model, heads, experts)
    chosen = {name: role for name, role in found.items() if weights[name].requires_grad}
    by_layout: dict[str | None, list[tuple[str, nn.Parameter]]] = {}
    for name, role in chosen.items():
        if role.muon:
            by_layout.setdefault(role.layout, []).append((name, weights[name]))
    rest = [weights[name] for name, role in chosen.items() if not role.muon]
    return [{"params": each, "layout": layout} for layout, each in by_layout.items()], rest


def _by_name(
    model: nn.Module, heads: list[nn.Module] | None, experts: list[nn.Module]
) -> dict[str, Role]:
    modules = dict(model.named_modules())
    if heads is None:
        named = [m for name, m in modules.items() if name.rpartition(".")[2] in _HEAD_NAMES]
        linear: list[nn.Module] = [m for m in modules.values() if isinstance(m, nn.Linear)]
        heads = named or linear[-1:]
    embeddings = [m for m in modules.values() if isinstance(m, nn.Embedding | nn.EmbeddingBag)]
    for_adamw = ids([*heads, *embeddings])
    stacked = ids(experts)
    kernels = ids(m for m in modules.values() if isinstance(m, _CONVOLUTIONS))

    def role(name: str, weight: nn.Parameter) -> Role:
        if id(weight) in for_adamw or "embed" in name or sum(n > 1 for n in weight.shape) < _MATRIX:
            return Role(False, "its name")
        if id(weight) in kernels:
            return Role(True, "its name", "conv")
        is_stack = id(weight) in stacked and weight.ndim >= _AMBIGUOUS
        return Role(True, "its name", "experts" if is_stack else None)

    return {name: role(name, w) for name, w in model.named_parameters() if w.requires_grad}

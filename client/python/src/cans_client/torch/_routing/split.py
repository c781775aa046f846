"""Sorts a model's parameters between Muon and AdamW."""

from __future__ import annotations

import warnings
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
    by: str = "name",
) -> tuple[list[dict[str, Any]], list[nn.Parameter]]:
    """Return the parameter groups for `Muon`, and the parameters for `torch.optim.AdamW`.

    Embeddings, heads and vectors go to AdamW, and frozen parameters to neither.

    Args:
        model: Its parameters' names appear in Muon's errors.
        heads: The output layers or their names, in place of those that would be guessed.
        experts: Modules whose 3-D weights are stacks of experts, besides any that are found.
        by: "role" decides from what each module is, as `MuonAdamW` does. "name" sends to AdamW what
            has "embed" in its name, and the modules named head, lm_head or classifier, or if
            there is none, the last `nn.Linear`. It warns where the two differ. Checkpoints depend
            on the groups, so keep to one for a run.
    """
    if by not in ("name", "role"):
        raise ValueError(f"by {by!r} is not 'name' or 'role'")
    heads = None if heads is None else modules_of(model, "heads", heads)
    experts = modules_of(model, "experts", experts)
    weights = dict(model.named_parameters())
    chosen = {
        n: role for n, role in roles(model, heads, experts).items() if weights[n].requires_grad
    }
    if by == "name":
        by_role, chosen = chosen, _by_name(model, heads, experts)
        _warn_of_differences(model, chosen, by_role)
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


def _warn_of_differences(
    model: nn.Module, by_name: dict[str, Role], by_role: dict[str, Role]
) -> None:
    weights = dict(model.named_parameters())

    def effect(name: str, role: Role) -> object:
        same_as_none = role.layout == "conv" and weights[name].ndim != _AMBIGUOUS
        return role.muon, None if same_as_none else role.layout

    differing = [n for n in by_name if effect(n, by_name[n]) != effect(n, by_role[n])]
    if differing:
        first, role = differing[0], by_role[differing[0]]
        others = f" and {len(differing) - 1} more" if len(differing) > 1 else ""
        warnings.warn(
            f'by="role" would treat {first}{others} differently: it is {role.reason}, for '
            f'{"Muon" if role.muon else "AdamW"}. Pass by="role" for a new run.',
            stacklevel=3,
        )

"""Sorts a model's parameters between Muon and AdamW."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from torch import nn

_HEAD_NAMES = ("head", "lm_head", "classifier")
_CONVOLUTIONS = (nn.Conv1d, nn.ConvTranspose1d)
_MATRIX = 2
_AMBIGUOUS = 3


def split_parameters(
    model: nn.Module,
    *,
    heads: Iterable[nn.Module] | None = None,
    experts: Iterable[nn.Module] = (),
) -> tuple[list[dict[str, Any]], list[nn.Parameter]]:
    """Return the parameter groups for `Muon`, and the parameters for `torch.optim.AdamW`.

    Embeddings, heads and vectors go to AdamW, and frozen parameters to neither.

    Args:
        model: Its parameters' names appear in Muon's errors.
        heads: The output layers. By default, the modules named head, lm_head or classifier, or if
            there is none, the last `nn.Linear`.
        experts: Modules whose 3-D weights are [experts, rows, columns].
    """
    modules = dict(model.named_modules())
    if heads is None:
        named = [m for name, m in modules.items() if name.rpartition(".")[2] in _HEAD_NAMES]
        heads = named or [m for m in modules.values() if isinstance(m, nn.Linear)][-1:]
    embeddings = [m for m in modules.values() if isinstance(m, nn.Embedding | nn.EmbeddingBag)]
    for_adamw = _ids([*heads, *embeddings])
    stacked = _ids(experts)
    kernels = _ids(m for m in modules.values() if isinstance(m, _CONVOLUTIONS))

    by_layout: dict[str | None, list[tuple[str, nn.Parameter]]] = {}
    rest = []
    for name, weight in model.named_parameters():
        if not weight.requires_grad:
            continue
        if id(weight) in for_adamw or "embed" in name or sum(n > 1 for n in weight.shape) < _MATRIX:
            rest.append(weight)
            continue
        layout = None
        if id(weight) in kernels:
            layout = "conv"
        elif id(weight) in stacked and weight.ndim >= _AMBIGUOUS:
            layout = "experts"
        by_layout.setdefault(layout, []).append((name, weight))
    return [{"params": each, "layout": layout} for layout, each in by_layout.items()], rest


def _ids(modules: Iterable[nn.Module]) -> set[int]:
    return {id(weight) for module in modules for weight in module.parameters()}

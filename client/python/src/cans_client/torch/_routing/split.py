"""Sorts a model's parameters between Muon and AdamW."""

from typing import Any

from torch import nn

from cans_client.torch._routing.names import Modules
from cans_client.torch._routing.roles import roles


def split_parameters(
    model: nn.Module, *, heads: Modules | None = None, experts: Modules = (), by: str = "role"
) -> tuple[list[dict[str, Any]], list[nn.Parameter]]:
    """Return the parameter groups for `Muon`, and the parameters for `torch.optim.AdamW`.

    It routes as `MuonAdamW` does, with the same `heads` and `experts`. Frozen parameters go to
    neither. `by` can only be "role".
    """
    if by != "role":
        raise ValueError(f"by {by!r} is not 'role'; the changelog shows how to resume such a run")
    weights, found = dict(model.named_parameters()), roles(model, heads, experts)
    chosen = {name: role for name, role in found.items() if weights[name].requires_grad}
    by_layout: dict[str | None, list[tuple[str, nn.Parameter]]] = {}
    for name, role in chosen.items():
        if role.muon:
            by_layout.setdefault(role.layout, []).append((name, weights[name]))
    rest = [weights[name] for name, role in chosen.items() if not role.muon]
    return [{"params": each, "layout": layout} for layout, each in by_layout.items()], rest

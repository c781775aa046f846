"""Recognizes a mixture of experts: its stacks of matrices, and the router that picks among them."""

import re

from torch import Tensor, nn

from cans_client.torch._routing.structure import Node

_EXPERT_NAME = re.compile(r"expert|moe", re.I)


def stacks(node: Node) -> list[nn.Parameter]:
    """Return the module's own parameters that could be [experts, rows, columns]."""
    own = [] if node.outputs is not None else [weight for _, weight in node.weights]
    return [weight for weight in own if weight.ndim == 3 and min(weight.shape) > 1]


def holds_experts(node: Node) -> bool:
    if not (counts := [stack.shape[0] for stack in stacks(node)]):
        return False
    own = vars(node.module)
    declared = any(v == counts[0] for k, v in own.items() if "expert" in k and isinstance(v, int))
    biased = any(w.ndim == 2 and w.shape[0] == counts[0] for _, w in node.weights)
    named = _EXPERT_NAME.search(node.kind + node.name) is not None
    return declared or biased or named or (len(counts) > 1 and len(set(counts)) == 1)


def is_router(node: Node, weight: Tensor) -> bool:
    """Return whether the weight has a row for each of the experts beside its module."""
    if node.parent is None or weight.ndim != 2 or stacks(node):
        return False
    for sibling in node.parent.children:
        listed = isinstance(sibling.module, nn.ModuleList | nn.ModuleDict)
        if holds_experts(sibling):
            count = stacks(sibling)[0].shape[0]
        elif listed and _EXPERT_NAME.search(sibling.name):
            count = len(sibling.module._modules)
        else:
            continue
        if count == weight.shape[0]:
            return True
    return False


def are_transposed(node: Node) -> bool:
    """Return whether its stacks have their inputs first, by the module's word or their shapes."""
    module, found = node.module, stacks(node)
    if isinstance(declared := getattr(module, "is_transposed", None), bool):
        return declared
    hidden = getattr(module, "hidden_size", getattr(module, "hidden_dim", None))
    if len(found) > 1 and hidden in found[0].shape[1:]:
        return bool(found[0].shape[2] != hidden)  # The first one reads the model's width.
    biases = [w for _, w in node.weights if w.ndim == 2]
    return bool(found and biases and found[0].shape[1] != biases[0].shape[1] == found[0].shape[2])

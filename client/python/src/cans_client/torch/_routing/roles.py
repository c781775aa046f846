"""Decides which optimizer a parameter suits, from what its module is and where that stands."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from torch import Tensor, nn

from cans_client.torch._routing import experts as mixtures
from cans_client.torch._routing import heads as output_layers
from cans_client.torch._routing import layout, structure
from cans_client.torch._routing.names import Modules, modules_of
from cans_client.torch._routing.structure import CONVOLUTIONS, EMBEDDINGS, TRANSPOSED, Node

_MULTIPLYING = (nn.MultiheadAttention, nn.RNNBase, nn.RNNCellBase)
# Names decide only what the structure leaves open.
_TABLE_NAME = re.compile(
    r"bias|table|embed|token|(^|_)(pos|position|positional|pe|cls|log)(_|$)|latent|codebook", re.I
)
# PEFT's holders of packed triangles, of diagonals, and of a bank of vectors.
_PACKED = ("oft_R", "randlora_gamma", "randlora_lambda", "vblora_vector_bank")
_MATRIX_NAME = re.compile(r"(^|_)(w\d*|weight|kernel|matrix|proj|projection)(_|$)", re.I)


@dataclass(frozen=True)
class Role:
    """Where a parameter goes, and why."""

    muon: bool
    reason: str
    layout: str | None = None


def roles(model: nn.Module, heads: Modules | None, experts: Modules) -> dict[str, Role]:
    """Return the role of each parameter, by its name in the model. `heads` replaces the guess."""
    _check_shapes(model)
    root = structure.tree(model)
    found = output_layers.find(root) if heads is None else modules_of(model, "heads", heads)
    judge = _Judge(root, ids(found), ids(modules_of(model, "experts", experts)))
    judge.visit(root, None)
    return {name: judge.found[id(weight)] for name, weight in model.named_parameters()}


def is_vector(weight: Tensor) -> bool:
    """Return whether at most one of its axes is longer than 1."""
    return sum(length > 1 for length in weight.shape) < 2


def ids(modules: Iterable[nn.Module]) -> set[int]:
    return {id(weight) for module in modules for weight in module.parameters()}


def _check_shapes(model: nn.Module) -> None:
    """A matrix that has lost its shape would pass for a vector."""
    for path, module in model.named_modules():
        for name, weight in module.named_parameters(path, recurse=False):
            if isinstance(weight, nn.UninitializedParameter):
                raise ValueError(f"{name} is lazy, and has no shape yet; run the model once first")
            layer = isinstance(module, (nn.Linear, *CONVOLUTIONS, *EMBEDDINGS))
            matrix = layer and weight.requires_grad and weight is module._parameters.get("weight")
            if (matrix and weight.ndim < 2) or hasattr(weight, "_is_flat_param"):
                raise ValueError(layout.flattened(name))


class _Judge:
    def __init__(self, root: Node, in_heads: set[int], in_experts: set[int]) -> None:
        self._first_layer, self._in_heads, self._in_experts = root.layers[:1], in_heads, in_experts
        embeddings = [node for node in root.nodes if isinstance(node.module, EMBEDDINGS)]
        self._tables = {id(weight) for node in embeddings for _, weight in node.weights}
        self.found: dict[int, Role] = {}

    def visit(self, top: Node, adapted: Role | None) -> None:
        """Record the roles in a tree. One that adapts a layer of AdamW's goes where that does."""
        for node in top.nodes:
            for attribute, weight in node.weights:
                self.found.setdefault(id(weight), adapted or self._role(node, attribute, weight))
        for node in top.nodes:
            for adapter in node.adapters:
                self.visit(adapter, adapted or self._for_adapters(node))
            for copy in node.copies:
                for original, weight in zip(node.parameters(), copy.parameters(), strict=False):
                    self.found.setdefault(id(weight), self.found[id(original)])
                self.visit(copy, adapted)

    def _for_adapters(self, node: Node) -> Role | None:
        """What it adapts may be quantized, and then shows neither its type nor its shape."""
        own = [self._by_place(node, weight) for _, weight in node.weights]
        reason = next(filter(None, own), None)
        return None if reason is None else Role(False, f"it adapts {reason}")

    def _role(self, node: Node, attribute: str, weight: nn.Parameter) -> Role:
        if not weight.is_floating_point():
            return Role(False, "not real")
        if is_vector(weight) and id(weight) not in self._in_heads:
            return Role(False, "a vector")
        if reason := self._by_place(node, weight):
            return Role(False, reason)
        if node.inputs_first:
            return Role(True, "a hidden layer, stored inputs first", "transposed")
        if node.outputs is not None and weight.ndim > 2:
            return Role(True, "a hidden convolution", "conv")
        if node.outputs is not None or isinstance(node.module, _MULTIPLYING):
            return Role(True, "a hidden layer")
        if "Norm" in node.kind:
            return Role(False, "a normalization's scale or shift")
        return self._as_expert(node, weight) or _by_name(node, attribute, weight)

    def _by_place(self, node: Node, weight: nn.Parameter) -> str | None:
        """Return why AdamW should have it, even if it is a real matrix."""
        module = node.module
        if id(weight) in self._tables or isinstance(module, EMBEDDINGS):
            return "an embedding"
        if id(weight) in self._in_heads:
            return "an output layer"
        if mixtures.is_router(node, weight):
            return "a router, the output layer that picks experts"
        if isinstance(module, (*CONVOLUTIONS, *TRANSPOSED)):
            if 1 < module.groups == module.in_channels:
                return "a depthwise convolution, which mixes no channels"
            patches = module.kernel_size == module.stride and max(module.stride) > 1
            if patches and node in self._first_layer and isinstance(module, CONVOLUTIONS):
                return "an embedding of patches"
        return None

    def _as_expert(self, node: Node, weight: nn.Parameter) -> Role | None:
        named = id(weight) in self._in_experts
        stacks = mixtures.stacks(node) if named or mixtures.holds_experts(node) else []
        if any(weight is stack for stack in stacks) or (named and weight.ndim > 3):
            stored = "experts_transposed" if mixtures.are_transposed(node) else "experts"
            return Role(True, "a stack of experts", stored)
        if stacks and weight.shape[0] == stacks[0].shape[0]:
            return Role(False, "a vector for each expert")
        return None


def _by_name(node: Node, attribute: str, weight: nn.Parameter) -> Role:
    is_leaf = not any(child.parameters() for child in node.children)
    table = _TABLE_NAME.search(attribute) or re.search("Embed|Position|Bias", node.kind)
    packed = any(each.name in _PACKED for each in (node, *node.ancestors()))
    multiplied = is_leaf or _MATRIX_NAME.search(attribute)
    if weight.ndim == 2 and multiplied and not (table or packed):
        return Role(True, "a hidden layer")
    return Role(False, "a table, which no known layer multiplies by")

"""Decides which optimizer a parameter suits, from what its module is and where that stands."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass

from torch import Tensor, nn

_MATRIX = 2
_STACK = 3
_CONVOLUTIONS = (nn.Conv1d, nn.Conv2d, nn.Conv3d)
_TRANSPOSED = (nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d)
_EMBEDDINGS = (nn.Embedding, nn.EmbeddingBag)
_MULTIPLYING = (nn.MultiheadAttention, nn.RNNBase, nn.RNNCellBase)
# Names decide only what the structure leaves open.
_HEAD_NAME = re.compile(r"(lm_|cls_)?head|classifier|score|qa_outputs")
_TABLE_NAME = re.compile(
    r"bias|table|embed|token|(^|_)(pos|position|positional|pe|cls|log)(_|$)|latent|codebook", re.I
)
_MATRIX_NAME = re.compile(r"(^|_)(w\d*|weight|kernel|matrix|proj|projection)(_|$)", re.I)
_EXPERT_NAME = re.compile(r"expert|moe", re.I)


@dataclass(frozen=True)
class Role:
    """Where a parameter goes, and why."""

    muon: bool
    reason: str
    layout: str | None = None


def roles(
    model: nn.Module, heads: Iterable[nn.Module] | None, experts: Iterable[nn.Module]
) -> dict[str, Role]:
    """Return the role of each parameter, by its name in the model. `heads` replaces the guess."""
    structure = _Structure(model)
    in_heads = ids(structure.heads() if heads is None else heads)
    in_experts = ids(experts)
    tables = ids(m for m in model.modules() if isinstance(m, _EMBEDDINGS))

    def role(name: str, weight: nn.Parameter) -> Role:
        if not weight.is_floating_point():
            return Role(False, "not real")
        if id(weight) in tables:
            return Role(False, "an embedding")
        if id(weight) in in_heads:
            return Role(False, "an output layer")
        if is_vector(weight):
            return Role(False, "a vector")
        return structure.role(name, weight, id(weight) in in_experts)

    return {name: role(name, w) for name, w in model.named_parameters()}


def is_vector(weight: Tensor) -> bool:
    """Return whether at most one of its axes is longer than 1."""
    return sum(length > 1 for length in weight.shape) < _MATRIX


def ids(modules: Iterable[nn.Module]) -> set[int]:
    """Return those of the modules' parameters."""
    return {id(weight) for module in modules for weight in module.parameters()}


def _stores_inputs_first(module: nn.Module) -> bool:
    """Return whether it is a transposed convolution, or GPT-2's Conv1D, a linear layer."""
    return isinstance(module, _TRANSPOSED) or (
        type(module).__name__ == "Conv1D" and hasattr(module, "nf")
    )


def _outputs(module: nn.Module) -> int | None:
    """Return a layer's output width, or None if the module is no layer."""
    if isinstance(module, nn.Linear | nn.Bilinear):
        return module.out_features
    if isinstance(module, (*_CONVOLUTIONS, *_TRANSPOSED)):
        return int(module.out_channels)
    return getattr(module, "nf") if _stores_inputs_first(module) else None  # noqa: B009


def _width(module: nn.Module) -> int | None:
    """Return the width of the activations that a module gives, if it is known."""
    if isinstance(module, _EMBEDDINGS):
        return module.embedding_dim
    if isinstance(module, nn.RNNBase | nn.RNNCellBase):
        return module.hidden_size
    weight = getattr(module, "weight", None)
    if "Norm" in type(module).__name__ and isinstance(weight, nn.Parameter):
        return weight.numel()
    return _outputs(module)


def _stacks(module: nn.Module) -> list[nn.Parameter]:
    """Return the module's own parameters that could be [experts, rows, columns]."""
    own = [] if _outputs(module) is not None else module.parameters(recurse=False)
    return [weight for weight in own if weight.ndim == _STACK and min(weight.shape) > 1]


class _Structure:
    def __init__(self, model: nn.Module) -> None:
        self._modules = dict(model.named_modules())
        self._layers = [name for name, m in self._modules.items() if _outputs(m) is not None]

    def heads(self) -> list[nn.Module]:
        """Return the layers whose outputs leave the model."""
        found = []
        for name, module in self._modules.items():
            declared = getattr(module, "get_output_embeddings", None)
            if callable(declared) and isinstance(head := declared(), nn.Module):
                found.append(head)
            if _HEAD_NAME.fullmatch(name.rpartition(".")[2]) and not self._is_repeated(name):
                found += [m for m in module.modules() if _outputs(m) is not None][-1:]
        # The last layers are hidden if they write activations as wide as another module's.
        for name in reversed(self._layers):
            layer = self._modules[name]
            others = [_width(m) for m in self._modules.values() if m is not layer]
            taken = [getattr(self._modules[n], "in_features", None) for n in self._layers[1:]]
            last = name == self._layers[-1]
            if self._is_repeated(name) or _outputs(layer) in others or not any(others):
                break
            if not last and (
                not isinstance(layer, nn.Linear)
                or not self._is_parallel(name)
                or _outputs(layer) in taken
            ):
                break
            found.append(layer)
        return found

    def role(self, name: str, weight: nn.Parameter, named_expert: bool) -> Role:
        """Return that of a real matrix that is no embedding or head."""
        path, _, attribute = name.rpartition(".")
        if ".parametrizations." in f".{path}":  # Such as weight_norm's.
            path, _, attribute = (each.strip(".") for each in path.rpartition("parametrizations"))
        module = self._modules[path]
        if self._is_router(path, weight):
            return Role(False, "a router, the output layer that picks experts")
        if _outputs(module) is not None:
            return self._role_in_layer(path, weight)
        if isinstance(module, _MULTIPLYING):
            return Role(True, "a hidden layer")
        if "Norm" in type(module).__name__:
            return Role(False, "a normalization's scale or shift")
        stacks = _stacks(module) if named_expert or self._holds_experts(path) else []
        if any(weight is stack for stack in stacks) or (named_expert and weight.ndim > _STACK):
            transposed = self._experts_are_transposed(module)
            return Role(
                True, "a stack of experts", "experts_transposed" if transposed else "experts"
            )
        if stacks and weight.shape[0] == stacks[0].shape[0]:
            return Role(False, "a vector for each expert")
        is_leaf = not any(True for child in module.children() for _ in child.parameters())
        if weight.ndim == _MATRIX and not _TABLE_NAME.search(attribute):
            owner = type(module).__name__
            table = any(word in owner for word in ("Embed", "Position", "Bias"))
            if not table and (is_leaf or _MATRIX_NAME.search(attribute)):
                return Role(True, "a hidden layer")
        return Role(False, "a table, which no known layer multiplies by")

    def _role_in_layer(self, path: str, weight: nn.Parameter) -> Role:
        module = self._modules[path]
        if isinstance(module, (*_CONVOLUTIONS, *_TRANSPOSED)):
            if 1 < module.groups == module.in_channels:
                return Role(False, "a depthwise convolution, which mixes no channels")
            patches = module.kernel_size == module.stride and max(module.stride) > 1
            if patches and path == self._layers[0] and isinstance(module, _CONVOLUTIONS):
                return Role(False, "an embedding of patches")
        if _stores_inputs_first(module):
            return Role(True, "a hidden layer, stored inputs first", "transposed")
        if weight.ndim == _MATRIX:
            return Role(True, "a hidden layer")
        return Role(True, "a hidden convolution", "conv")

    def _is_repeated(self, name: str) -> bool:
        """Return whether the module is inside one of a list's blocks, which have one type."""
        path = name.rpartition(".")[0]
        while path:
            block, path = self._modules[path], path.rpartition(".")[0]
            parent = self._modules[path]
            if isinstance(parent, nn.ModuleList | nn.Sequential):
                twins = [m for m in parent.children() if type(m) is type(block)]
                shapes = {tuple(w.shape for w in m.parameters()) for m in twins}
                if len(shapes) < len(twins):
                    return True
        return False

    def _is_parallel(self, name: str) -> bool:
        """Return whether a layer stands beside the last one, and reads the same activations."""
        last = self._layers[-1]
        parent = name.rpartition(".")[0]
        same_inputs = self._modules[name].in_features == getattr(
            self._modules[last], "in_features", None
        )
        in_sequence = isinstance(self._modules[parent], nn.Sequential)
        return parent == last.rpartition(".")[0] and same_inputs and not in_sequence

    def _holds_experts(self, path: str) -> bool:
        module = self._modules[path]
        if not (stacks := _stacks(module)):
            return False
        counts = [stack.shape[0] for stack in stacks]
        declared = any(
            v == counts[0] for k, v in vars(module).items() if "expert" in k and isinstance(v, int)
        )
        biased = any(
            w.ndim == _MATRIX and w.shape[0] == counts[0] for w in module.parameters(recurse=False)
        )
        named = _EXPERT_NAME.search(type(module).__name__ + path.rpartition(".")[2])
        return (
            declared or biased or named is not None or (len(counts) > 1 and len(set(counts)) == 1)
        )

    def _is_router(self, path: str, weight: nn.Parameter) -> bool:
        if not path or weight.ndim != _MATRIX or _stacks(self._modules[path]):
            return False
        parent = path.rpartition(".")[0]
        for name, sibling in self._modules[parent].named_children():
            full = f"{parent}.{name}".lstrip(".")
            if full in self._modules and self._holds_experts(full):
                count = _stacks(sibling)[0].shape[0]
            elif isinstance(sibling, nn.ModuleList | nn.ModuleDict) and _EXPERT_NAME.search(name):
                count = len(sibling)
            else:
                continue
            if count == weight.shape[0]:
                return True
        return False

    @staticmethod
    def _experts_are_transposed(module: nn.Module) -> bool:
        """Return whether the stacks are [experts, in, out], by the module's word or shapes."""
        if isinstance(declared := getattr(module, "is_transposed", None), bool):
            return declared
        stacks = _stacks(module)
        hidden = getattr(module, "hidden_size", getattr(module, "hidden_dim", None))
        if stacks and hidden in stacks[0].shape[1:] and len(stacks) > 1:
            return bool(stacks[0].shape[2] != hidden)  # The first one reads the model's width.
        biases = [w for w in module.parameters(recurse=False) if w.ndim == _MATRIX]
        return bool(
            stacks and biases and stacks[0].shape[1] != biases[0].shape[1] == stacks[0].shape[2]
        )

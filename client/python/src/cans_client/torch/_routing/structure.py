"""A model as it was written: its tree of modules, without whatever has wrapped them since."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

from torch import nn
from torch.nn.utils import parametrize

from cans_client import _process

CONVOLUTIONS = (nn.Conv1d, nn.Conv2d, nn.Conv3d)
TRANSPOSED = (nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d)
EMBEDDINGS = (nn.Embedding, nn.EmbeddingBag)

_SUBCLASS_PREFIXES = ("FSDP", "Parametrized", "DDP", "Replicate")  # Of classes made on the spot.
_HOLDING_ATTRIBUTES = ("_checkpoint_wrapped_module", "_orig_mod", "_fsdp_wrapped_module")
_HELD_BY_CLASS = {
    "DistributedDataParallel": "module",
    "DataParallel": "module",
    "AveragedModel": "module",
    # PEFT's.
    "PeftModel": "base_model",
    "PeftMixedModel": "base_model",
    "BaseTuner": "model",
    "BaseTunerLayer": "base_layer",
    "ModulesToSaveWrapper": "original_module",
    "TrainableTokensWrapper": "token_adapter",
}


@dataclass(eq=False)
class Node:
    """One module."""

    name: str  # In its parent.
    module: nn.Module
    parent: Node | None
    weights: list[tuple[str, nn.Parameter]] = field(default_factory=list)  # Its own, by attribute.
    children: list[Node] = field(default_factory=list)
    adapters: list[Node] = field(default_factory=list)  # What its wrappers have added to it,
    copies: list[Node] = field(default_factory=list)  # and what they train in its place.

    @_process.cached_property
    def kind(self) -> str:
        kind = type(self.module)
        while bases := [
            base
            for base in kind.__bases__
            if any(kind.__name__ == prefix + base.__name__ for prefix in _SUBCLASS_PREFIXES)
        ]:
            kind = bases[0]
        return kind.__name__

    @_process.cached_property
    def nodes(self) -> list[Node]:
        """Itself and its descendants, in the order in which they were made."""
        return [self, *(node for child in self.children for node in child.nodes)]

    @_process.cached_property
    def layers(self) -> list[Node]:
        """Those of its nodes that are linear layers or convolutions."""
        return [node for node in self.nodes if node.outputs is not None]

    @_process.cached_property
    def inputs_first(self) -> bool:
        """Whether it is a transposed convolution, or GPT-2's Conv1D, a linear layer."""
        gpt2 = hasattr(self.module, "nf") and "Conv1D" in _class_names(self.module)
        return gpt2 or isinstance(self.module, TRANSPOSED)

    @_process.cached_property
    def outputs(self) -> int | None:
        """A layer's output width, or None if it is no layer."""
        if isinstance(self.module, nn.Linear | nn.Bilinear):
            return self.module.out_features
        if isinstance(self.module, (*CONVOLUTIONS, *TRANSPOSED)):
            return int(self.module.out_channels)
        return vars(self.module)["nf"] if self.inputs_first else None

    @_process.cached_property
    def inputs(self) -> int | None:
        """A layer's input width, if it is known."""
        own = vars(self.module)
        return next((own[key] for key in ("in_features", "in_channels", "nx") if key in own), None)

    @_process.cached_property
    def width(self) -> int | None:
        """That of the activations that it gives, if it is known."""
        if isinstance(self.module, EMBEDDINGS):
            return self.module.embedding_dim
        if isinstance(self.module, nn.RNNBase | nn.RNNCellBase):
            return self.module.hidden_size
        if "Norm" in self.kind and (scale := dict(self.weights).get("weight")) is not None:
            return scale.numel()
        return self.outputs

    def ancestors(self) -> Iterator[Node]:
        """Yield its parent first."""
        node = self.parent
        while node is not None:
            yield node
            node = node.parent

    def parameters(self) -> list[nn.Parameter]:
        """Return its own and its descendants', without those of wrappers."""
        return [weight for node in self.nodes for _, weight in node.weights]


def inside(module: nn.Module) -> str | None:
    """Return the attribute that holds the module which this one only wraps, if it is a wrapper."""
    known = (_HELD_BY_CLASS.get(name) for name in _class_names(module))
    held = (*_HOLDING_ATTRIBUTES, *filter(None, known))
    return next((each for each in held if module._modules.get(each) is not None), None)


def tree(model: nn.Module) -> Node:
    """Return the root. A module that is held twice stands where it is first met."""
    seen: set[int] = set()

    def visit(name: str, module: nn.Module, parent: Node | None) -> Node:
        seen.add(id(module))
        held = inside(module)
        if held is None:
            node = Node(name, module, parent, _own(module))
        else:
            node = visit(name, module.get_submodule(held), parent)
            if own := _own(module):
                node.adapters.append(Node(name, nn.Module(), None, own))
        for key, child in module.named_children():
            if id(child) in seen or key == held:
                continue
            if key == "parametrizations" and parametrize.is_parametrized(module):
                for attribute, listed in child.named_children():
                    node.weights += [(attribute, weight) for _, weight in _own(listed)]
                    node.adapters += [visit(attribute, each, None) for each in listed.children()]
            elif held is None:
                node.children.append(visit(key, child, node))
            elif key == "modules_to_save":
                node.copies += [visit(name, each, None) for each in child.children()]
            else:
                node.adapters.append(visit(key, child, None))
        return node

    return visit("", model, None)


def _own(module: nn.Module) -> list[tuple[str, nn.Parameter]]:
    return [(name, weight) for name, weight in module._parameters.items() if weight is not None]


def _class_names(module: nn.Module) -> list[str]:
    return [kind.__name__ for kind in type(module).__mro__]

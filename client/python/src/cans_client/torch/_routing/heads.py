"""Finds a model's output layers: those whose results leave it."""

import contextlib
import functools
import re
from collections.abc import Iterator

from torch import nn

from cans_client.torch._routing.structure import Node

_HEAD_NAME = re.compile(r"(lm_|cls_)?head|classifier|score|qa_outputs")


def find(root: Node) -> list[nn.Module]:
    """Take the model's own word, then names, and then what the widths of its layers show."""
    finder = _Finder(root)
    nodes = [*finder.named(), *finder.last(), *finder.beside_a_body(), *finder.sized_by_the_task()]
    found = [node.module for node in nodes]
    for node in root.nodes:
        with contextlib.suppress(AttributeError, NotImplementedError):
            if isinstance(head := node.module.get_output_embeddings(), nn.Module):  # type: ignore[operator]
                found.append(head)
    return found


class _Finder:
    def __init__(self, root: Node) -> None:
        self._root = root
        # Of the activations that pass from block to block.
        self._streams = {node.width for node in root.nodes if node.outputs is None}
        self._is_block = functools.cache(_is_block)

    def named(self) -> Iterator[Node]:
        for node in self._root.nodes:
            if _HEAD_NAME.fullmatch(node.name) and not self._is_repeated(node):
                yield from node.layers[-1:]

    def last(self) -> Iterator[Node]:
        """The last layers are hidden if they write activations as wide as another module's."""
        layers = self._root.layers
        taken = [each.inputs for each in layers[1:] if isinstance(each.module, nn.Linear)]
        for layer in reversed(layers):
            last, others = layers[-1], [n.width for n in self._root.nodes if n is not layer]
            if self._is_repeated(layer) or layer.outputs in others or not any(others):
                return
            if layer is not last and (layer.outputs in taken or not _beside(layer, last)):
                return
            yield layer

    def beside_a_body(self) -> Iterator[Node]:
        """A model for a task is a body, and some small parts that each end in an output layer."""
        for model in self._root.nodes:
            for part in self._parts_beside_the_body(model):
                for layer in part.layers:
                    holder = part if layer is part or layer.parent is None else layer.parent
                    later = holder.layers[holder.layers.index(layer) :]
                    ends = all(self._is_unread(each, model) for each in later)
                    if ends and (not self._is_repeated(layer) or _narrows(layer)):
                        yield layer

    def sized_by_the_task(self) -> Iterator[Node]:
        """A model of transformers' says how many labels and tokens it has."""
        sizes = set()
        for node in self._root.nodes:
            config = vars(node.module).get("config")
            if isinstance(labels := getattr(config, "num_labels", None), int):
                sizes |= {labels, labels + 1}  # A detector has one for "nothing".
            if isinstance(tokens := getattr(config, "vocab_size", None), int):
                sizes.add(tokens)
        for layer in self._root.layers:
            if layer.outputs in sizes and layer.outputs not in self._streams:
                siblings = layer.parent.layers if layer.parent else []
                if not any(each.inputs == layer.outputs for each in siblings if each is not layer):
                    yield layer

    def _parts_beside_the_body(self, model: Node) -> list[Node]:
        declared = getattr(type(model.module), "base_model_prefix", None)
        if any(child.name == declared for child in model.children):
            return [child for child in model.children if child.name != declared]
        if model is self._root and not isinstance(model.module, nn.Sequential | nn.ModuleList):
            for i, child in enumerate(model.children):
                if len(child.layers) > max(1, len(model.layers) / 2):
                    return model.children[i + 1 :]
        return []

    def _is_unread(self, layer: Node, model: Node) -> bool:
        later = model.layers[model.layers.index(layer) + 1 :]
        read = any(each.inputs == layer.outputs for each in later)
        return not read and layer.outputs not in self._streams

    def _is_repeated(self, node: Node) -> bool:
        return any(map(self._is_block, node.ancestors()))


def _is_block(node: Node) -> bool:
    """Return whether it is in a list that has equal modules of its class."""
    if node.parent is None or not isinstance(node.parent.module, nn.ModuleList | nn.Sequential):
        return False
    twins = [each for each in node.parent.children if each.kind == node.kind]
    # A parametrization may store a weight in other shapes, so layers go by their widths.
    shapes = {
        tuple(
            (each.inputs, each.outputs) if each.outputs else tuple(w.shape for _, w in each.weights)
            for each in twin.nodes
        )
        for twin in twins
    }
    return len(shapes) < len(twins)


def _beside(layer: Node, last: Node) -> bool:
    """Return whether the two are linear layers side by side, which read the same activations."""
    in_sequence = layer.parent is not None and isinstance(layer.parent.module, nn.Sequential)
    linear = isinstance(layer.module, nn.Linear) and isinstance(last.module, nn.Linear)
    return linear and (layer.parent, layer.inputs) == (last.parent, last.inputs) and not in_sequence


def _narrows(layer: Node) -> bool:
    return (layer.outputs or 0) < (layer.inputs or 0)

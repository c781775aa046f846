"""Notices a parameter that its model has replaced, which the optimizer would never train."""

import itertools
import operator
import weakref
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from torch import Tensor, nn

from cans_client.torch._routing.names import by_name, comparable


class Watch:
    """Walks the model again only after a module or a parameter of it has changed."""

    def __init__(self, model: nn.Module | None) -> None:
        """It holds nothing of the model before the first step, since sharding may follow."""
        self.model: Callable[[], Any] = type(None) if model is None else weakref.ref(model)
        self.left_out: set[str] = set()  # Names that are in no group, and must stay frozen.
        self._tables: list[Iterable[object]] = []  # Live views of what each module holds,
        self._held: list[object] = []  # and what they showed.
        self._strangers: dict[str, Tensor] = {}  # The model's parameters that are not ours.

    def refusal(self, groups: Sequence[dict[str, Any]]) -> Exception | None:
        """Return the error for a parameter that has a gradient, while ours of its name has none."""
        now = itertools.chain.from_iterable(self._tables)
        if not (self._held and all(map(operator.is_, now, self._held))):
            self._walk(groups)
        ours = by_name(groups) if self._strangers else {}
        for name, weight in self._strangers.items():
            if weight.grad is None or (name in ours and ours[name].grad is not None):
                continue
            if name in ours:
                why = "the model has replaced it since the optimizer was built"
            elif name in self.left_out:
                why = "its whole group was frozen when MuonAdamWFactory was called"
            else:
                continue
            return RuntimeError(f"{name} would never train: {why}; build a new optimizer")
        return None

    def _walk(self, groups: Sequence[dict[str, Any]]) -> None:
        if (model := self.model()) is None:
            return
        tables = (table for each in model.modules() for table in (each._parameters, each._modules))
        self._tables = [table.values() for table in tables if len(table)]
        self._held = list(itertools.chain.from_iterable(self._tables))
        ours = {id(weight) for group in groups for weight in group["params"]}
        names = by_name(groups).keys() | self.left_out
        found = ((comparable(n), w) for n, w in model.named_parameters(remove_duplicate=False))
        self._strangers = {name: w for name, w in found if id(w) not in ours and name in names}

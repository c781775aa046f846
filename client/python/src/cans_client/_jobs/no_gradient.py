"""Keeps a result without a derivative from silently cutting a model's gradients off."""

from __future__ import annotations

import functools
import sys
from collections.abc import Sequence
from typing import Any, NoReturn


def tracked(*values: Any) -> list[Any]:  # noqa: ANN401 (torch is optional)
    """Return the tensors whose derivatives are being recorded now."""
    if (torch := sys.modules.get("torch")) is None:
        return []
    return [
        each
        for each in values
        if isinstance(each, torch.Tensor)
        and (
            (each.requires_grad and torch.is_grad_enabled())
            or torch.autograd.forward_ad.unpack_dual(each).tangent is not None
        )
    ]


def attach(result: Any, sources: Sequence[Any]) -> Any:  # noqa: ANN401
    """Return the tensor, now with a backward pass to those that raises."""
    with sys.modules["torch"].enable_grad():
        return _function().apply([result], *sources)


def refuse(*_: object) -> NoReturn:
    """Stand in for a derivative."""
    raise RuntimeError(
        "orthogonalize and retract have no derivative; use cans_client.polar, which has, or "
        "detach their input"
    )


@functools.cache
def _function() -> Any:  # noqa: ANN401
    methods = {"forward": lambda _, box, *sources: box[0], "backward": refuse, "jvp": refuse}
    static = {name: staticmethod(method) for name, method in methods.items()}
    return type("NoDerivative", (sys.modules["torch"].autograd.Function,), static)

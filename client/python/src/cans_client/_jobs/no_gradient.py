"""Keeps a result without a derivative from silently cutting a model's gradients off."""

import functools
import sys
from collections.abc import Sequence
from typing import Any, NoReturn


def tracked(*values: Any) -> list[Any]:  # noqa: ANN401 (torch is optional)
    """Return the tensors whose derivatives are being recorded now."""
    if (torch := sys.modules.get("torch")) is None:
        return []
    tensors = [each for each in values if isinstance(each, torch.Tensor)]
    recording, dual = torch.is_grad_enabled(), torch.autograd.forward_ad.unpack_dual
    return [t for t in tensors if (recording and t.requires_grad) or dual(t).tangent is not None]


def attach(result: Any, sources: Sequence[Any]) -> Any:  # noqa: ANN401
    """Return the tensor, now with a backward pass to those that raises."""
    with sys.modules["torch"].enable_grad():
        return _function().apply([result], *sources)


def refuse(*_: object) -> NoReturn:
    raise RuntimeError(
        "orthogonalize and retract have no derivative; use cans_client.polar, which has, or "
        "detach their input"
    )


@functools.cache
def _function() -> Any:  # noqa: ANN401
    methods = {"forward": lambda _, box, *sources: box[0], "backward": refuse, "jvp": refuse}
    static = {name: staticmethod(method) for name, method in methods.items()}
    return type("NoDerivative", (sys.modules["torch"].autograd.Function,), static)

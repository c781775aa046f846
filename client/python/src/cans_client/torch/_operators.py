"""What the bodies of our custom operators need of PyTorch."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch

_internals: Any = torch._C


def is_unwatched(tensor: torch.Tensor) -> bool:
    """Return whether nothing but reverse-mode autograd records or maps what is done to it.

    Then it can skip our operators, whose fixed cost is most of a small call.
    """
    return not (
        torch.compiler.is_compiling()
        or type(tensor) not in (torch.Tensor, torch.nn.Parameter)
        or torch.autograd.forward_ad._current_level >= 0
        or _internals._are_functorch_transforms_active()
        or _internals._len_torch_dispatch_stack()
        or _internals._len_torch_function_stack()
        or _internals._is_tracing()
        or tensor.is_meta
    )


@contextlib.contextmanager
def plain_arithmetic() -> Iterator[None]:
    """Turn autocast off, and have lazy conjugates and negations honoured.

    Under a dispatch mode, which includes a compiled function's first call, an operator's body runs
    with those two turned off. `x.conj()` is then silently x.
    """
    keys, guard = _internals.DispatchKey, _internals._SetExcludeDispatchKeyGuard
    with guard(keys.Conjugate, False), guard(keys.Negative, False), _internals._DisableAutocast():
        yield

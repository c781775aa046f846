"""What the bodies of our custom operators need of PyTorch."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

import torch

_internals: Any = torch._C


@contextlib.contextmanager
def plain_arithmetic() -> Iterator[None]:
    """Turn autocast off, and have lazy conjugates and negations honoured.

    Under a dispatch mode, which includes a compiled function's first call, an operator's body runs
    with those two turned off. `x.conj()` is then silently x.
    """
    keys, guard = _internals.DispatchKey, _internals._SetExcludeDispatchKeyGuard
    with guard(keys.Conjugate, False), guard(keys.Negative, False), _internals._DisableAutocast():
        yield

"""The Triton kernels run on a GPU if there is one, and otherwise in Triton's interpreter."""

import os

import pytest
import torch

if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"  # Triton reads it when it is imported.

tl = pytest.importorskip("triton.language")

from triton.runtime import interpreter
from triton.runtime.interpreter import InterpreterBuilder, TensorHandle

from cans_client.torch import _tasks
from cans_client.torch._device import kernels, precision
from cans_client.torch._device.kernels import choice
from cans_client.torch._optimizers import in_engine


def mend_the_interpreters_bf16(monkeypatch):
    """It multiplies the bits of bf16 numbers as integers, and rounds to bf16 by truncation."""
    cast, dot = InterpreterBuilder.cast_impl, InterpreterBuilder.create_dot

    def rounding_cast(self, given, wanted):
        if (given.dtype.scalar, wanted.scalar) != (tl.float32, tl.bfloat16):
            return cast(self, given, wanted)
        bits = torch.tensor(given.data, device="cpu").bfloat16().view(torch.uint16)
        return TensorHandle(bits.numpy(), tl.bfloat16)

    def wide_dot(self, a, b, *rest):
        return dot(self, cast(self, a, tl.float32), cast(self, b, tl.float32), *rest)

    monkeypatch.setattr(InterpreterBuilder, "cast_impl", rounding_cast)
    monkeypatch.setattr(InterpreterBuilder, "create_dot", wide_dot)


def mend_the_interpreters_loops(monkeypatch):
    """In Triton 3.6 it counts a loop by `int` of an array, which today's NumPy refuses."""
    original = interpreter._patch_lang_tensor

    def patch(tensor, *rest):
        original(tensor, *rest)
        tensor.__index__ = lambda self: int(self.handle.data.item())

    monkeypatch.setattr(interpreter, "_patch_lang_tensor", patch)


@pytest.fixture
def device(monkeypatch):
    """One on which matrices of any size take the kernels."""
    for threshold in ("MIN_SIDE", "MIN_TILES", "MIN_BLENDED", "MIN_WIDTH"):
        monkeypatch.setattr(choice, threshold, 1)
    monkeypatch.setattr(choice, "_failed", set())
    if torch.cuda.is_available():
        if not choice.run_on(torch.device("cuda", 0)):
            pytest.skip("the kernels need NVIDIA's compute capability 8.0 or later")
        return torch.device("cuda", 0)
    mend_the_interpreters_bf16(monkeypatch)
    mend_the_interpreters_loops(monkeypatch)
    for module in (choice, kernels):
        monkeypatch.setattr(module, "run_on", lambda device: True)
    monkeypatch.setattr(in_engine, "add", lambda *arguments: None)
    monkeypatch.setattr(precision, "has_f16", lambda device: True)
    monkeypatch.setattr(precision, "has_bf16", lambda device: True)
    monkeypatch.setattr(_tasks, "suits_the_engine", lambda job: False)
    return torch.device("cpu")


@pytest.fixture
def untried(monkeypatch):
    """No kernel has had its trial."""
    monkeypatch.setattr(choice, "_passed", set())

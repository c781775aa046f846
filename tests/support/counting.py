"""Counts what a step asks of a device, from the operations that it dispatches."""

import collections
import importlib
import weakref

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from torch.utils.flop_counter import flop_registry, register_flop_formula

from cans_client.torch._device.kernels import operators

GPT2 = [(2304, 768), (768, 768), (3072, 768), (768, 3072)] * 12
LARGE = [(4096, 4096)] * 4 + [(11008, 4096)] * 3

_ALLOCATIONS = ("empty", "empty_like", "empty_strided", "new_empty", "resize_")


def _flops(count, side, depth):
    """Tiles on the diagonal and at the edge are computed whole, and so is the last step."""
    steps = -(-depth // operators._STEP)
    return 2 * count * operators.lower_tiles(side) * operators.TILE**2 * steps * operators._STEP


register_flop_formula(torch.ops.cans.gram)(lambda x, **_: _flops(x[0], x[2], x[1]))
register_flop_formula(torch.ops.cans.symmetric_product)(lambda left, *_, **__: _flops(*left))


class Operations(TorchDispatchMode):
    """Each call reads its distinct operands once and writes its results.

    It is one launch, but for our `blend` and `adamw`, which take one for each weight.
    """

    def __init__(self):
        super().__init__()
        self.counts, self.names = collections.Counter(), set()
        self.live, self.peak, self._storages = 0, 0, weakref.WeakSet()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, function.__name__.split(".")[0]
        result = function(*args, **kwargs)
        self.names.add(name)
        read = _tensors([args, {key: value for key, value in kwargs.items() if key != "out"}])
        written = _tensors(result) or _tensors(args[0] if name.endswith("_") else [])
        if name in ("blend", "adamw"):
            written = _tensors([args[0], args[2:4] if name == "adamw" else []])
        if name.startswith("_fused_adam"):
            written += _tensors(args[2:4])
        self._storages.update(each.untyped_storage() for each in _tensors([args, kwargs]))
        for storage in {each.untyped_storage() for each in written} - set(self._storages):
            self._note(storage)
        if function.is_view or name in _ALLOCATIONS or name == "_unsafe_view" or not written:
            return result
        if name in ("copy_", "_foreach_copy_"):
            read = read[len(written) :]
        distinct = {_place(each): each for each in read}.values()
        self.counts["bytes"] += sum(each.nbytes for each in (*distinct, *written))
        if name.endswith("mm"):
            self.counts.update(gemms=1, flops=2 * result.numel() * args["add" in name].shape[-1])
        elif formula := flop_registry.get(function.overloadpacket):
            self.counts.update(gemms=1, flops=formula(*args, **kwargs, out_val=result))
        else:
            self.counts["kernels"] += len(args[0]) if name in ("blend", "adamw") else 1
        return result

    def _note(self, storage):
        self._storages.add(storage)
        self.live += (size := storage.nbytes())
        self.peak = max(self.peak, self.live)
        weakref.finalize(storage, lambda: setattr(self, "live", self.live - size))


class Recording(TorchDispatchMode):
    """Replays operations as a CUDA graph does: with the same numbers, and on the same memory."""

    def __init__(self):
        super().__init__()
        self._calls = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        reads = _tensors(args) and isinstance(result, bool | int | float)
        assert not reads, f"{function} reads a value back"
        if function.namespace in ("aten", "cans") and not function.is_view:
            self._calls.append((function, args, kwargs or {}, result))
        return result

    @torch.no_grad()
    def replay(self):
        for function, args, kwargs, recorded in self._calls:
            now = _tensors(function(*args, **kwargs))
            for old, new in zip(_tensors(recorded), now, strict=True):
                if old.untyped_storage() is not new.untyped_storage():
                    old.copy_(new)


class HostCopies(TorchFunctionMode):
    """Names the calls that bring values from the host to a device, which no graph can record."""

    def __init__(self):
        super().__init__()
        self.names = []

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result, name = function(*args, **(kwargs or {})), getattr(function, "__name__", "")
        from_values = name in ("tensor", "as_tensor", "new_tensor")
        from_host = from_values or any(each.is_cpu for each in _tensors([args, kwargs]))
        if from_host and any(not each.is_cpu for each in _tensors(result)):
            self.names.append(name)
        return result


def hide_rates(monkeypatch):
    """A step will read no tensor `lr`, as it reads none that is on a GPU."""
    for name in ("plan.is_on_the_host", "steppable.has_values"):
        target = f"cans_client.torch._optimizers.{name}"
        monkeypatch.setattr(target, lambda lr: not torch.is_tensor(lr))


def of_a_step(make, shapes):
    """Return the Operations of an optimizer's second step, on f32 weights without values."""
    return of_an_optimizer(
        make([torch.nn.Parameter(torch.empty(s, device="meta")) for s in shapes])
    )


def of_an_optimizer(optimizer):
    for group in optimizer.param_groups:
        for weight in group["params"]:
            weight.grad = torch.empty_like(weight)
    optimizer.step()
    with Operations() as operations:
        optimizer.step()
    return operations


def whole_gpt2():
    """Return Hugging Face's GPT-2 in bf16, without values."""
    transformers = importlib.import_module("transformers")  # It takes seconds.
    with torch.device("meta"):
        return transformers.GPT2LMHeadModel(transformers.GPT2Config()).bfloat16()


def launches(counts):
    return counts["gemms"] + counts["kernels"]


def _tensors(tree):
    return [each for each in tree_leaves(tree) if isinstance(each, torch.Tensor)]


def _place(tensor):
    """A matrix and its transpose are one operand."""
    axes = sorted((s, n) for s, n in zip(tensor.stride(), tensor.shape, strict=True) if n > 1)
    return id(tensor.untyped_storage()), tensor.storage_offset(), *axes

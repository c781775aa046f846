"""Fails a step's first allocation, then its second, and so on, as SQLite's tests do.

It does the same with an interrupt at each operation. On several ranks, one of them is the victim.
"""

import contextlib
import copy
import random
import signal

import torch
import torch.distributed as dist
from torch._subclasses.fake_tensor import FakeTensor
from torch.distributed.tensor import DTensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

MESSAGE = "out of memory, as a test"


class Saboteur(TorchDispatchMode):
    """Counts allocations, or else all operations, and spoils the one that has a given number."""

    def __init__(self, kind, at=None, watched=()):
        super().__init__()
        self.kind, self.at, self.count = kind, at, 0
        self.watched = {_local(each).untyped_storage() for each in watched}
        self.counts_at_writes = []  # To the watched tensors.

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if DTensor in types:
            return NotImplemented  # It comes back as operations on the shards.
        kwargs, name = kwargs or {}, function._schema.name
        if function.namespace == "profiler":  # PyTorch's wrapper around a step.
            return function(*args, **kwargs)
        if self.kind == "interrupt":
            self._count(lambda: signal.raise_signal(signal.SIGINT))
            return function(*args, **kwargs)
        if name == "aten::resize_":
            self._count(_run_out_of_memory)
        given = _storages([args, kwargs])
        if self.watched and function._schema.is_mutable and _storages(args[0]) & self.watched:
            self.counts_at_writes += [self.count] * ("out" not in kwargs)
        result = function(*args, **kwargs)
        if any(each.nbytes() > 0 for each in _storages(result) - given):
            self._count(_run_out_of_memory)  # Such an operation has changed nothing else.
        return result

    def _count(self, fail):
        self.count += 1
        if self.count - 1 == self.at:
            fail()


class Moment:
    """The weights, gradients and state between two steps."""

    def __init__(self, optimizer, weights):
        self.values = _values(optimizer, weights)
        self._weights = [weight.detach().clone() for weight in weights]
        self._gradients = [weight.grad for weight in weights]
        self._state = copy.deepcopy(optimizer.state_dict())

    @torch.no_grad()
    def restore(self, optimizer, weights):
        optimizer.load_state_dict(self._state)
        for weight, value in zip(weights, self._weights, strict=True):
            _local(weight).copy_(_local(value))
        self.restore_inputs(optimizer, weights)

    def restore_inputs(self, optimizer, weights):
        for weight, gradient in zip(weights, self._gradients, strict=True):
            weight.grad = gradient
        for group, saved in zip(optimizer.param_groups, self._state["param_groups"], strict=True):
            group["lr"] = copy.deepcopy(saved["lr"])


def exhaust(optimizer, weights, earlier=None, sample=None, seed=0, shared=False):
    """Spoil the next step in every place, or in a sample of them, and leave it still to be taken.

    `earlier` is the moment before the last step. Taking that step again puts its work in flight.
    Unless the ranks have `shared` work, each is by itself.
    """
    before, choose = Moment(optimizer, weights), random.Random(seed)
    world, rank = (dist.get_world_size(), dist.get_rank()) if shared else (1, 0)
    victim = choose.randrange(world)

    def rewind():
        (earlier or before).restore(optimizer, weights)
        if earlier is not None:
            optimizer.step()
            before.restore_inputs(optimizer, weights)
        assert _values(optimizer, weights) == before.values

    for kind, expected in [
        ("allocation", torch.OutOfMemoryError),
        ("interrupt", KeyboardInterrupt),
    ]:
        rewind()
        with Saboteur(kind, None, _tensors(optimizer, weights)) as clean:
            optimizer.step()
        after, count = _values(optimizer, weights), _from_all(clean.count, shared)[victim]
        places = range(count) if sample is None else choose.sample(range(count), min(sample, count))
        for at in places:
            rewind()
            error, spoiling = None, Saboteur(kind, at)
            try:
                with spoiling if rank == victim else contextlib.nullcontext():
                    optimizer.step()
            except BaseException as caught:
                error = type(caught), str(caught)
            now = _values(optimizer, weights)
            outcomes = _from_all((error, now == before.values, now == after), shared)
            where = f"{kind} {at} of {count}, on rank {victim}: {outcomes}"
            undone = all(raised and as_before for raised, as_before, _ in outcomes)
            assert undone or all(as_after for *_, as_after in outcomes), where
            if not undone:
                raisers = [i for i, (raised, *_) in enumerate(outcomes) if raised]
                assert raisers in ([], [victim] * (kind == "interrupt")), where
                continue
            assert outcomes[victim][0][0] is expected, where
            assert kind == "interrupt" or all(MESSAGE in each[0][1] for each in outcomes), where
            optimizer.step()
            assert _values(optimizer, weights) == after, f"the next step is wrong after {where}"
        assert len(set(clean.counts_at_writes)) <= 1, "the step allocates between two of its writes"
    rewind()


def _run_out_of_memory():
    raise torch.OutOfMemoryError(MESSAGE)


def _from_all(value, shared):
    if not shared:
        return [value]
    dist.all_gather_object(values := [None] * dist.get_world_size(), value)
    return values


def _local(tensor):
    return tensor._local_tensor if isinstance(tensor, DTensor) else tensor


def _storages(tree):
    tensors = [each for each in tree_leaves(tree) if isinstance(each, torch.Tensor)]
    return {t.untyped_storage() for t in tensors if not (t.is_meta or isinstance(t, FakeTensor))}


def _tensors(optimizer, weights):
    return [t for t in tree_leaves([*weights, dict(optimizer.state)]) if torch.is_tensor(t)]


def _values(optimizer, weights):
    """This rank's bits."""

    def bits(value):
        if not torch.is_tensor(value):
            return value
        flat = torch.empty(_local(value).numel(), dtype=value.dtype)
        return flat.copy_(_local(value).detach().flatten()).view(torch.uint8).numpy().tobytes()

    states = [optimizer.state.get(weight, {}) for weight in weights]
    return list(map(bits, weights)), [{key: bits(v) for key, v in each.items()} for each in states]

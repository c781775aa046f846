"""The engine on more threads: a model of large machines, and what this one can measure."""

import concurrent.futures
import ctypes
import functools
import os
import resource

import torch

from cans_client import _engine
from cans_client._jobs import Deadline, messages, wrap
from native import library
from rivals import FASTEST
from stopwatch import race, ratio, table

_THREADS = [2, 4, 8, 16, 32, 64, 128, 192]
_COSTS = 2e-6, 50e-6, 0.2e-6  # A meeting, waking a thread that sleeps, and claiming a task.
_ONE_CALL, _A_SERVERS_QUEUE, _IN_TURN = range(3)
_GPT2 = [(2304, 768), (768, 768), (3072, 768), (768, 3072)] * 12
_WORK = [
    ("GPT-2's 48 matrices", _GPT2, _ONE_CALL),
    ("The same, through a server's queue", _GPT2, _A_SERVERS_QUEUE),
    ("The same, one after another", _GPT2, _IN_TURN),
    ("24 of 256 × 256", [(256, 256)] * 24, _ONE_CALL),
    ("One of 768 × 768", [(768, 768)], _ONE_CALL),
    ("One of 2048 × 2048", [(2048, 2048)], _ONE_CALL),
]
library.ModelSeconds.restype = ctypes.c_double


def modelled(shapes, threads, way, costs=_COSTS):
    sides = (ctypes.c_int64 * (2 * len(shapes)))(*(side for shape in shapes for side in shape))
    return library.ModelSeconds(sides, len(shapes), threads, way, (ctypes.c_double * 3)(*costs))


def _engine_call(shapes):
    """Return what runs them on so many threads, without the client's own work."""
    options = messages.orthogonalize_options(FASTEST)
    arrays = [wrap(torch.randn(shape).bfloat16()) for shape in shapes]
    tensors = [(options, a.dtype, a.shape, a.bytes(), None, a.bytes().copy(), None) for a in arrays]

    def run(threads):
        torch.set_num_threads(threads)
        assert all(isinstance(each, tuple) for each in _engine.run(tensors, Deadline(None)))

    return run


def _race(run, counts, rounds=5):
    return race({count: functools.partial(run, count) for count in counts}, rounds)


def _measured(cores):
    counts = [each for each in _THREADS if each <= cores]
    sixty = [(24 + 2 * i, 160 - i) for i in range(60)]
    for name, shapes, way in [*_WORK, ("Sixty small shapes", sixty, _ONE_CALL)]:
        if way == _ONE_CALL:
            t = _race(_engine_call(shapes), [1, *counts])
            for count in counts:
                model = modelled(shapes, 1, way) / modelled(shapes, count, way)
                yield name, count, t[1], ratio(t[1], t[count]), f"{model:.2f}×"


def _crowded(name, cores):
    t = _race(run := _engine_call([(96, 512, 512)]), [cores, 16 * cores], 3)
    before = resource.getrusage(resource.RUSAGE_SELF)
    run(16 * cores)
    after = resource.getrusage(resource.RUSAGE_SELF)
    switches = after.ru_nvcsw + after.ru_nivcsw - before.ru_nvcsw - before.ru_nivcsw
    return name, t[16 * cores], ratio(t[16 * cores], t[cores]), f"{switches / 96:.0f}"


def scaling():
    def speed_ups(shapes, way):
        return (f"{modelled(shapes, 1, way) / modelled(shapes, n, way):.1f}×" for n in _THREADS)

    rows = ((name, *speed_ups(shapes, way)) for name, shapes, way in _WORK)
    table("A model: speed-ups over one thread", ["Work, in bf16", *map(str, _THREADS)], rows)
    usual, cores = torch.get_num_threads(), len(os.sched_getaffinity(0))
    header = ["Work", "Threads", "On one", "Measured", "The model"]
    table("Measured speed-ups", header, _measured(cores))
    with concurrent.futures.ThreadPoolExecutor(1) as apart:
        rows = [_crowded("PyTorch's", cores), apart.submit(_crowded, "Its own", cores).result()]
    header = ["Threads", "Time", "Over that of one a core", "Context switches a matrix"]
    table("96 of 512 × 512, with 16 threads a core", header, rows)
    torch.set_num_threads(usual)

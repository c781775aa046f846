"""The C++ side of the benchmarks, and the stopwatch that all of them use."""

import ctypes
import functools
import statistics
import time
from dataclasses import dataclass

from cans_client import _messages
from cans_client._arrays import pack
from cans_client._proto import orthogonalizer_pb2 as pb
from support.programs import BUILD

library = ctypes.CDLL(str(BUILD / "tests/bench/libcans_bench.so"))
library.KernelName.restype = ctypes.c_char_p
library.PeakGflops.restype = library.TimeOperation.restype = ctypes.c_double
for function in (library.EchoTcp, library.EchoCans, library.LookUpSchedules, library.CallEmpty):
    function.restype = ctypes.c_bool


def pointer(tensor):
    return ctypes.c_void_p(None if tensor is None else tensor.data_ptr())


class Job:
    """A call of the in-process engine on a contiguous torch tensor."""

    def __init__(self, tensor, step=None, **options):
        header = pb.JobHeader(dtype=pack(tensor).dtype, shape=tensor.shape)
        if step is None:
            header.orthogonalize.CopyFrom(_messages.orthogonalize_options(options))
        else:
            header.retract.CopyFrom(_messages.retract_options(options))
        self.header, self.tensor, self.step = header.SerializeToString(), tensor, step
        self.matmuls = None

    def __call__(self, output=None):
        operands = pointer(self.tensor), pointer(self.step), pointer(output)
        self.matmuls = library.RunEngine(self.header, len(self.header), *operands)
        assert self.matmuls >= 0
        return output

    def result(self):
        return self(self.tensor.new_empty(self.tensor.shape))


@dataclass
class Timing:
    median: float
    spread: float  # Half the interquartile range, over the median.
    best: float

    def __str__(self):
        return f"{self.median * 1e3:.4g} ms ±{self.spread:.0%}"


def race(contenders, rounds=7):
    """Time each in turn, round after round, so that a change in the machine affects all alike."""
    repeats, seconds = {}, {name: [] for name in contenders}
    for name, run in contenders.items():
        run()
        start = time.perf_counter()
        run()
        repeats[name] = max(1, int(0.1 / (time.perf_counter() - start)))
    for _ in range(rounds):
        for name, run in contenders.items():
            time.sleep(0.03)  # Lets the last contender's threads stop spinning.
            start = time.perf_counter()
            for _ in range(repeats[name]):
                run()
            seconds[name].append((time.perf_counter() - start) / repeats[name])
    timings = {}
    for name, values in seconds.items():
        low, median, high = statistics.quantiles(values, method="inclusive")
        timings[name] = Timing(median, (high - low) / 2 / median, min(values))
    return timings


@functools.cache
def peak_gflops():
    return max(library.PeakGflops() for _ in range(40))


def table(title, header, rows):
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)

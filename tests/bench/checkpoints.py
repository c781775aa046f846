"""The CLI's memory and time, as a checkpoint grows."""

import tempfile
import time

import safetensors.numpy

from stopwatch import table
from support.linalg import gaussian
from support.programs import CANS, run


def measure(count, shape):
    """GNU time reports the peak of the CLI alone. A child of this process would start with ours."""
    with tempfile.TemporaryDirectory() as folder:
        weights = dict.fromkeys((f"layer.{i}.weight" for i in range(count)), gaussian(*shape))
        safetensors.numpy.save_file(weights, f"{folder}/in")
        command = ["-f", "%M", CANS, "orthogonalize", "in", "--out", "out", "--steps=5"]
        runs = []
        for _ in range(3):
            start = time.perf_counter()
            peak = int(run("time", *command, cwd=folder, timeout=600).stderr.split()[-1]) / 1024
            runs.append((time.perf_counter() - start, peak))
    return sorted(runs)[1][0], max(peak for _, peak in runs)


def streaming():
    def rows():
        for count, shape in [(100, (2048, 128)), (2000, (32, 32))]:
            before, after = measure(count, shape), measure(10 * count, shape)
            yield (
                f"{count:,} and {10 * count:,} of {shape[0]} × {shape[1]}",
                f"{before[0]:.2f} and {after[0]:.2f} s",
                f"{after[0] / before[0]:.1f}×",
                f"{before[1]:.0f} and {after[1]:.0f} MiB",
                f"{after[1] / before[1]:.2f}×",
            )

    header = ["f32 tensors", "Time", "Growth", "Peak memory", "Growth"]
    table("`cans orthogonalize` on a checkpoint, with its own server", header, rows())

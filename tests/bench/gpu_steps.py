"""Whole optimizer steps on a GPU, beside torch.optim.Muon: eager, and in a CUDA graph."""

import functools
import math
import os
import statistics
import time
from unittest import mock

import torch

from cans_client.torch import Muon
from rivals import svd_polar
from stopwatch import markdown
from support import counting

HEADER = ["Weights", "Optimizer", "A step", "Ratio", "Peak MB above the state", "Error"]
LEGEND = """\
Steps on f32 weights: the median of {rounds} rounds. The error is the first update's distance from \
its polar factor, after the gradients have been replaced. Ours must be under {bound}."""
WORKLOADS = {
    "GPT-2's 48 matrices": counting.GPT2,
    "Seven large ones": counting.LARGE,
    "One of 4096 × 4096": [(4096, 4096)],
}

_BOUND = 0.15  # The promise's δ, with room for the few singular values that are below it.


class Cuda:
    """What is needed of the device."""

    def __init__(self, name):
        self.name = name

    def synchronize(self):
        torch.cuda.synchronize()

    def record(self, step):
        """Return what replays it. PyTorch asks for a run on a stream of its own first."""
        with torch.cuda.stream(side := torch.cuda.Stream()):
            side.wait_stream(torch.cuda.default_stream())
            step()
        torch.cuda.current_stream().wait_stream(side)
        with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
            step()
        return graph.replay

    def peak(self, step):
        before = torch.cuda.memory_allocated()
        torch.cuda.reset_peak_memory_stats()
        step()
        return torch.cuda.max_memory_allocated() - before


def _step_of(kind, weights):
    settings = {"lr": 1.0, "momentum": 0, "weight_decay": 0}
    if kind == "`torch.optim.Muon`":
        return torch.optim.Muon(weights, **settings).step
    if kind != "CANS":
        settings |= {"lr": weights[0].new_ones(()), "capturable": True}
    return Muon(weights, compute="local", **settings).step


@functools.cache
def _gradient_and_factor(shape):
    gradient = torch.randn(shape)
    return gradient, svd_polar(gradient)


def _measure(device, shapes, kind, graphed, rounds):
    weights = [torch.nn.Parameter(torch.zeros(shape, device=device.name)) for shape in shapes]
    for weight in weights:
        weight.grad = torch.randn_like(weight)
    (step := _step_of(kind, weights))()
    peak = device.peak(step)
    step = device.record(step) if graphed else step
    seconds = []
    for _ in range(rounds):
        device.synchronize()
        start = time.perf_counter()
        step()
        device.synchronize()
        seconds.append(time.perf_counter() - start)
    first = weights[0].detach().zero_()
    gradient, polar = _gradient_and_factor(first.shape)
    weights[0].grad.copy_(gradient)
    step()
    update = -first.cpu() / math.sqrt(max(1, first.shape[0] / first.shape[1]))
    return statistics.median(seconds), peak, float((update - polar).norm() / polar.norm())


def steps(device, workloads, rounds):
    """Return the report's text, and whether our updates were right."""
    rows, right = [], True
    for name, shapes in workloads.items():
        for graphed, ours in ((False, "CANS"), (True, "CANS, `capturable=True`")):
            peer = None
            for kind, kernels in (("`torch.optim.Muon`", "on"), (ours, "on"), (ours, "off")):
                with mock.patch.dict(os.environ, CANS_GPU_KERNELS=kernels):
                    seconds, peak, error = _measure(device, shapes, kind, graphed, rounds)
                peer = peer or seconds
                right &= kind != ours or error < _BOUND
                figures = f"{seconds * 1e3:.4g} ms", f"{peer / seconds:.2f}×", f"{peak / 1e6:.3g}"
                how = kind + ", in a graph" * graphed + ", kernels off" * (kernels == "off")
                rows.append([name, how, *figures, f"{error:.3f}"])
    return f"{LEGEND.format(rounds=rounds, bound=_BOUND)}\n\n{markdown(HEADER, rows)}", right

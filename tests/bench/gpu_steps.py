"""Whole optimizer steps on a GPU, beside torch.optim.Muon: eager, and in a CUDA graph."""

import functools
import math
import os
import statistics
import time
from unittest import mock

import torch

from cans_client.torch import MuonAdamW
from rivals import svd_polar
from stopwatch import markdown
from support import counting

HEADER = ["Weights", "Optimizer", "Alone", "Behind other work", "Peak MB above the state", "Error"]
LEGEND = """\
The median of {rounds} steps. What is not a hidden matrix goes to AdamW, and PyTorch's is fused. \
Alone, a step starts on an idle GPU. Behind other work, the host can queue it ahead, as in \
training. The error is the first update's distance from its polar factor, after the \
gradients have been replaced. Ours must be under {bound}."""
_REST_OF_GPT2 = [(50257, 768), (1024, 768), *[(768,)] * 74, *[(2304,), (3072,)] * 12]
# Their type, Muon's shapes, and AdamW's.
WORKLOADS = {
    "GPT-2's 48 matrices, f32": (torch.float32, counting.GPT2, []),
    "All of GPT-2, bf16": (torch.bfloat16, counting.GPT2, _REST_OF_GPT2),
    "Seven large ones, bf16": (torch.bfloat16, counting.LARGE, []),
    "One of 4096 × 4096, f32": (torch.float32, [(4096, 4096)], []),
}

_BUSY_CYCLES = 10**8  # About 50 ms.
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

    def seconds_behind_work(self, step):
        """Return the device's time for a step that is queued behind a long backward pass."""
        start, end = (torch.cuda.Event(enable_timing=True) for _ in range(2))
        torch.cuda._sleep(_BUSY_CYCLES)
        start.record(), step(), end.record(), end.synchronize()
        return start.elapsed_time(end) / 1e3

    def peak(self, step):
        before = torch.cuda.memory_allocated()
        torch.cuda.reset_peak_memory_stats()
        step()
        return torch.cuda.max_memory_allocated() - before


def _step_of(kind, weights, rest, graphed):
    settings = {"lr": 1.0, "momentum": 0, "weight_decay": 0}
    if kind == "PyTorch":
        optimizers = [torch.optim.Muon(weights, **settings)]
        if rest:
            optimizers.append(torch.optim.AdamW(rest, fused=True, capturable=graphed))
        return lambda: [each.step() for each in optimizers]
    if graphed:
        settings |= {"lr": torch.ones((), device=weights[0].device), "capturable": True}
    groups = [{"params": weights, "use_muon": True}, {"params": rest, "use_muon": False}]
    return MuonAdamW(groups[: 1 + bool(rest)], compute="local", **settings).step


@functools.cache
def _gradient_and_factor(shape):
    gradient = torch.randn(shape)
    return gradient, svd_polar(gradient)


def _measure(device, workload, kind, graphed, rounds):
    dtype, *shapes = workload
    weights, rest = (
        [torch.zeros(s, dtype=dtype, device=device.name) for s in own] for own in shapes
    )
    for weight in weights + rest:
        weight.requires_grad_().grad = torch.randn_like(weight)
    (step := _step_of(kind, weights, rest, graphed))()
    peak = device.peak(step)
    step = device.record(step) if graphed else step
    seconds = []
    for _ in range(rounds):
        device.synchronize()
        start = time.perf_counter()
        step()
        device.synchronize()
        seconds.append(time.perf_counter() - start)
    behind = [device.seconds_behind_work(step) for _ in range(rounds)]
    first = weights[0].detach().zero_()
    gradient, polar = _gradient_and_factor(first.shape)
    weights[0].grad.copy_(gradient)
    step()
    update = -first.cpu().float() / math.sqrt(max(1, first.shape[0] / first.shape[1]))
    medians = statistics.median(seconds), statistics.median(behind)
    return medians, peak, float((update - polar).norm() / polar.norm())


def steps(device, workloads, rounds):
    """Return the report's text, and whether our updates were right."""
    rows, right = [], True
    for name, workload in workloads.items():
        for graphed in (False, True):
            peer = None
            for kind, kernels in (("PyTorch", "on"), ("CANS", "on"), ("CANS", "off")):
                with mock.patch.dict(os.environ, CANS_GPU_KERNELS=kernels):
                    seconds, peak, error = _measure(device, workload, kind, graphed, rounds)
                peer = peer or seconds
                right &= kind == "PyTorch" or error < _BOUND
                pairs = zip(peer, seconds, strict=True)
                figures = [f"{own * 1e3:.3g} ms, {theirs / own:.2f}×" for theirs, own in pairs]
                how = kind + ", in a graph" * graphed + ", kernels off" * (kernels == "off")
                rows.append([name, how, *figures, f"{peak / 1e6:.0f}", f"{error:.3f}"])
    return f"{LEGEND.format(rounds=rounds, bound=_BOUND)}\n\n{markdown(HEADER, rows)}", right

"""A real cansd over loopback: the optimizer, the transport, batching and the offload model."""

import ctypes
import functools
from unittest import mock

import torch
from torch.optim import _muon

from cans_client import Client
from cans_client.torch import Muon
from native import Job, library, pointer, race, table
from peers import label, ratio, torch_dtype, torch_iteration
from support.programs import Server, cans_json

GPT2_BLOCK = [(2304, 768), (768, 768), (3072, 768), (768, 3072)]


def checked(function, *arguments):
    def run():
        assert function(*arguments)

    return run


def optimizer():
    def block():
        weights = [torch.nn.Parameter(torch.randn(shape).bfloat16()) for shape in GPT2_BLOCK]
        for weight in weights:
            weight.grad = torch.randn_like(weight)
        return weights

    stock = torch.optim.Muon(block())

    def at_its_best():
        iterate = torch_iteration(torch_dtype())
        with mock.patch.object(_muon, "_zeropower_via_newtonschulz", lambda x, *_: iterate(x)):
            stock.step()

    with Server() as server:
        t = race({"ours": Muon(block(), server=server.address).step, "peer": at_its_best})
    rows = [
        (
            f"torch.optim.Muon, iterating in {torch_dtype()}",
            t["peer"],
            t["ours"],
            ratio(t["peer"], t["ours"]),
        )
    ]
    table(
        "An optimizer step for a GPT-2 block in bf16", ["Peer", "Its time", "CANS", "Ratio"], rows
    )


def wire():
    data, count = torch.randn(16, 512, 512), 16
    back, size = torch.empty_like(data), ctypes.c_size_t(data.nbytes)
    empty = f"127.0.0.1:{library.ServeEmpty()}".encode()
    with Server() as server:
        target = server.address.encode()
        t = race(
            {
                "tcp": checked(library.EchoTcp, pointer(data), pointer(back), size, count),
                "stream": checked(library.EchoCans, target, pointer(data), 16, 512, count),
                "empty": checked(library.CallEmpty, empty, 1000),
                "lookup": checked(library.LookUpSchedules, target, 1000),
            },
            9,
        )
    speeds = [
        f"{count * data.nbytes / t[name].median / 1e9:.2f} GB/s ±{t[name].spread:.0%}"
        for name in ("tcp", "stream")
    ]
    calls = [f"{t[name].median * 1e3:.0f} µs ±{t[name].spread:.0%}" for name in ("empty", "lookup")]
    rows = [
        (
            "Streaming 16 MiB tensors, each way",
            "raw TCP echo",
            *speeds,
            f"{t['tcp'].median / t['stream'].median:.0%}",
        ),
        ("A cached schedule lookup", "empty gRPC call", *calls, ratio(t["lookup"], t["empty"])),
    ]
    table(
        "The transport, from the C++ client", ["Work", "Peer", "Its figure", "CANS", "Ratio"], rows
    )


def batching():
    loads = [
        ["--shape=64x64,64x128", "--concurrency=64", "--duration=5s"],
        ["--shape=64x64", "--rate=0.9", "--duration=30s"],
    ]

    def rows():
        for flags in loads:
            with Server() as server:
                s = cans_json("bench", "--server", server.address, *flags)
            latency = [f"{s['latency_ms'][rank]:.2f}" for rank in ("p50", "p99")]
            yield (
                f"`{' '.join(flags)}`",
                s["errors"],
                f"{s['matrices_per_second']:.0f}",
                f"{s['mean_batch_size']:.1f}",
                *latency,
            )

    table(
        "Batching and idling",
        ["`cans bench`", "Errors", "Matrices/s", "Mean batch", "p50, ms", "p99, ms"],
        rows(),
    )


def offload():
    """Check time = latency + 2·bytes / link + flops / rate, with each constant measured apart."""

    def flops(n, m):
        return min(5 * (3 * m + n), 6 * m + 14 * n) * n * n

    def rows():
        echo = functools.partial(client.orthogonalize, coefficients=[[1]], normalization="none")
        large, sample = torch.randn(2048, 2048).bfloat16(), torch.randn(640, 1280).bfloat16()
        for shape in [(256, 256), (128, 8192), (768, 768), (768, 3072)]:
            x = torch.randn(shape).bfloat16()
            t = race(
                {
                    "latency": functools.partial(echo, torch.ones(1, 1)),
                    "link": functools.partial(echo, large),
                    "rate": Job(sample, steps=5),
                    "actual": functools.partial(client.orthogonalize, x, steps=5),
                },
                5,
            )
            latency, link, rate = (
                t["latency"].median,
                2 * large.nbytes / t["link"].median,
                flops(640, 1280) / t["rate"].median,
            )
            model = latency + 2 * x.nbytes / link + flops(*shape) / rate
            yield (
                label(shape),
                f"{link / 1e9:.2f}",
                f"{rate / 1e9:.0f}",
                f"{model * 1e3:.4g} ms",
                t["actual"],
            )

    with Server() as server, Client(server.address) as client:
        table(
            "The offload model on loopback",
            ["Shape", "Link, GB/s", "GFLOP/s", "Model", "Measured"],
            rows(),
        )

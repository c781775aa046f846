"""`cans_client.polar` beside torch.linalg.polar, with both factors."""

import functools
import statistics

import torch

from cans_client import nearest_rotation, polar
from rivals import pretrained
from stopwatch import label, race, ratio, table

HEADER = ["torch.linalg.polar", "CANS", "Ratio"]


def _race(work, rounds=7):
    t = race({f: functools.partial(work, f) for f in (torch.linalg.polar, polar)}, rounds)
    return t[torch.linalg.polar], t[polar]


def _factoring(a, rounds=7):
    u, h = polar(a)
    assert (u @ h - a).norm() < 1e4 * torch.finfo(a.dtype).eps * a.norm()
    return _race(lambda function: function(a), rounds)


def sizes():
    def both_passes(a, function):
        factors = function(a)
        torch.autograd.grad(factors, a, [a.detach()] * 2)

    def timings():
        yield "One of 3 × 3", "f32", _factoring(torch.randn(3, 3))
        for n in (2, 3, 4, 8):
            a = torch.randn(2_000_000 // n**2, n, n)
            yield f"{len(a):,} of {n} × {n}", "f32", _factoring(a, 3)
        for name, dtype in [("f32", torch.float32), ("f64", torch.float64)]:
            a = torch.randn(512, 512, dtype=dtype, requires_grad=True)
            yield "512 × 512, forward and backward", name, _race(functools.partial(both_passes, a))
            yield (
                "512 × 512, complex",
                name,
                _factoring(torch.randn(512, 512, dtype=dtype.to_complex())),
            )

    rows = ((*names, *t, ratio(*t)) for *names, t in timings())
    table("Both factors of Gaussian matrices", ["Work", "Type", *HEADER], rows)
    rotations()


def _by_an_svd(a):
    u, _, vt = torch.linalg.svd(a)
    sign = torch.linalg.det(u.detach() @ vt.detach()).sign()[..., None, None]
    return torch.cat([u[..., :-1], u[..., -1:] * sign], -1) @ vt


def rotations():
    def forward(a, function):
        function(a.detach())

    def both_passes(a, function):
        torch.autograd.grad(function(a), a, a.detach().flip(0))

    def rows():
        for count, n in [(200_000, 3), (500_000, 2), (100_000, 4)]:
            a = torch.randn(count, n, n, requires_grad=True)
            for work, name in ((forward, ""), (both_passes, ", forward and backward")):
                t = race(
                    {f: functools.partial(work, a, f) for f in (_by_an_svd, nearest_rotation)}, 5
                )
                yield f"{count:,} of {n} × {n}{name}", *t.values(), ratio(*t.values())

    table(
        "The nearest rotation, in f32",
        ["Work", "An SVD and a determinant", "CANS", "Ratio"],
        rows(),
    )


def real_weights():
    model = pretrained().transformer
    weights = [w for w in model.h[2].parameters() if w.ndim == 2] + [model.wte.weight]
    ratios = {torch.float64: [], torch.float32: []}

    def rows():
        for weight in weights:
            # PyTorch takes only tall ones.
            a = (weight if len(weight) >= weight.shape[1] else weight.T).detach().contiguous()
            gram = a.double().T @ a.double()
            cells = [label(a.shape), f"{torch.linalg.cond(gram).sqrt():,.0f}"]
            for dtype, found in ratios.items():
                peer, ours = _factoring(a.to(dtype), 3 if len(a) > 10_000 else 7)
                found.append(peer.median / ours.median)
                cells += [ours, ratio(peer, ours)]
            yield cells
        double, single = (f"{statistics.geometric_mean(each):.2f}×" for each in ratios.values())
        yield "Geometric mean", "", "", double, "", single

    header = ["Shape", "Condition number", "f64", "Ratio", "f32", "Ratio"]
    table("A block and the embedding of distilgpt2, beside torch.linalg.polar", header, rows())

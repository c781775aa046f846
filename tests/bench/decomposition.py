"""`cans_client.polar` beside torch.linalg.polar, with both factors."""

import functools
import statistics

import torch

from cans_client import polar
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

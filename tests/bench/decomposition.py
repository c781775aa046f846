"""`cans_client.polar` beside torch.linalg.polar, with both factors."""

import functools
import statistics

import torch

from cans_client import nearest_rotation, polar
from cans_client.torch import orthogonal
from native import library
from rivals import pretrained
from stopwatch import label, race, ratio, table

HEADER = ["torch.linalg.polar", "CANS", "Ratio"]
_STACKS = [
    (500_000, 2, 2),
    (200_000, 3, 3),
    (100_000, 4, 4),
    *((2_000_000 // n**2, n, n) for n in (8, 9, 16, 17, 64)),
    (30_000, 20, 3),
    (10_000, 100, 3),
    (1_000, 1000, 3),
    (30, 4096, 16),
]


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
        for count, *shape in _STACKS:
            yield f"{count:,} of {label(shape)}", "f32", _factoring(torch.randn(count, *shape), 3)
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


def _by_an_svd(a):
    u, _, vt = torch.linalg.svd(a)
    sign = torch.linalg.det(u.detach() @ vt.detach()).sign()[..., None, None]
    return torch.cat([u[..., :-1], u[..., -1:] * sign], -1) @ vt


def rotations():
    def forward(a, function):
        function(a.detach())

    def both_passes(a, function):
        torch.autograd.grad(function(a), a, a.detach().flip(0))

    def cases():
        space, reflection = torch.randn(200_000, 3, 3), torch.randn(512, 512)
        reflection[0] *= -torch.linalg.slogdet(reflection)[0]
        yield "200,000 of 3 × 3", forward, space
        yield (
            "The same, but planar",
            forward,
            torch.randn(200_000, 3, 2) @ torch.randn(200_000, 2, 3),
        )
        yield "200,000 of 3 × 3, forward and backward", both_passes, space
        yield "64 of 3 × 3, forward and backward", both_passes, space[:64].clone()
        for count, n in [(500_000, 2), (100_000, 4), (8_000, 16), (2_000, 24), (500, 64)]:
            yield f"{count:,} of {n} × {n}", forward, torch.randn(count, n, n)
        yield "One reflection of 512 × 512", forward, reflection

    def rows():
        for name, work, a in cases():
            ways = (_by_an_svd, nearest_rotation)
            t = race({f: functools.partial(work, a.requires_grad_(), f) for f in ways}, 5)
            yield name, *t.values(), ratio(*t.values())

    header = ["Work", "An SVD and a determinant", "CANS", "Ratio"]
    table("The nearest rotation, in f32", header, rows())
    _in_cpp()


def _in_cpp(count=50_000):
    names = ["One `Tensor`", "A vector of `Matrix3f`", "One `Matrix3f` a call", "`JacobiSVD`"]
    entries = [library.RotateInCpp(way, count) for way in range(len(names))]
    assert max(entries) - min(entries) < 1e-4
    t = race({x: functools.partial(library.RotateInCpp, i, count) for i, x in enumerate(names)}, 5)
    rows = ((x, f"{t[x].median / count * 1e9:.0f}", ratio(t[names[-1]], t[x])) for x in names)
    table("Rotations of 3 × 3 from C++, on one thread", ["Call", "ns a matrix", "Ratio"], rows)


def layers():
    def step(layer, x):
        layer(x).square().sum().backward()

    def rows():
        theirs = torch.nn.utils.parametrizations.orthogonal
        ways = [theirs, functools.partial(theirs, orthogonal_map="cayley"), orthogonal]
        for m, n in [(768, 768), (2048, 256)]:
            made = [way(torch.nn.Linear(n, m)) for way in ways]
            x = torch.randn(64, n)
            for layer in made:  # As after some training.
                layer.parametrizations.weight.original.data += torch.randn(m, n).tril(-1) / m
            *peers, ours = race(
                {each: functools.partial(step, each, x) for each in made}, 3
            ).values()
            yield label((m, n)), ours, *(ratio(peer, ours) for peer in peers)

    header = ["Weight", "`orthogonal`", "Over PyTorch's default", "Over its Cayley map"]
    table("An orthogonal layer, forward and backward", header, rows())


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

"""The engine, in process, beside oneDNN, PyTorch and SciPy."""

import functools
import pydoc_data.topics
import statistics

import numpy as np
import scipy.linalg
import torch

from cans_client import Client
from native import Job, library, peak_gflops, pointer
from rivals import (
    FASTEST,
    PRETRAINED,
    batched_iteration,
    gram_iteration,
    pretrained,
    svd_polar,
    torch_dtype,
    torch_iteration,
)
from stopwatch import label, race, ratio, table
from support.programs import DATA, Server

GPT_SHAPES = [(768, 768), (2304, 768), (768, 3072), (2048, 2048)]


def _real_gradients():
    """Those of distilgpt2's first and last blocks, on 4,096 tokens of Python's reference manual."""
    import transformers  # noqa: PLC0415 (slow to import)

    text = "".join(pydoc_data.topics.topics.values())[:40_000]
    tokens = transformers.AutoTokenizer.from_pretrained(PRETRAINED)(text, verbose=False)
    model = pretrained()
    for batch in torch.tensor(tokens["input_ids"][:4096]).view(-1, 4, 256):
        model(batch, labels=batch).loss.backward()
    blocks = model.transformer.h
    return [w.grad for block in (blocks[0], blocks[-1]) for w in block.parameters() if w.ndim == 2]


def error():
    updates = [torch.from_numpy(np.load(path)) for path in sorted(DATA.glob("momentum/*.npy"))]
    sets = [[(u, svd_polar(u.double())) for u in each] for each in (updates, _real_gradients())]

    def row(name, method):
        errors = ([float((method(u) - p).norm() / p.norm()) for u, p in pairs] for pairs in sets)
        return name, *(f"{statistics.mean(each):.3f}" for each in errors)

    ours = {
        "Polar Express, bf16": {"preset": "polar-express", "precision": "bf16"},
        "CANS, polynomials, bf16": {"steps": 5, "precision": "bf16"},
        "CANS, polynomials, f32": {"steps": 5, "precision": "f32"},
        "CANS, `fastest` in f16: Polar Switch": {**FASTEST, "precision": "f16"},
        "CANS, `fastest`: a rational step in f32": FASTEST,
    }
    rows = [row("PyTorch's Muon, bf16", torch_iteration(torch.bfloat16))]
    rows += [row(name, lambda u, o=options: Job(u, **o).result()) for name, options in ours.items()]
    with Server() as server, Client(server.address) as client:
        for name, compress in [("The optimizers' default", False), ("With `compress`", True)]:
            sent = functools.partial(client.orthogonalize, **FASTEST, compress=compress)
            rows.append(row(name, lambda update, sent=sent: sent(update.bfloat16())))
    table(
        "Distance from the polar factor on real updates",
        ["Method", "Updates", "distilgpt2's gradients"],
        rows,
    )


def onednn():
    def rows():
        native_bf16 = b"bf16" in library.KernelName()
        for precision, dtype in [("f32", torch.float32), ("bf16", torch.bfloat16)][
            : 1 + native_bf16
        ]:
            for shape in [(768, 768), (768, 3072)]:
                x = torch.randn(shape)
                x = (x / x.norm()).to(dtype)
                theirs = functools.partial(
                    library.RunOneDnn, *shape, precision == "bf16", pointer(x)
                )
                output = torch.empty_like(x)
                theirs(pointer(output))
                same = Job(x, preset="muon", precision=precision)
                assert (same.result() - output).float().norm() < 0.05 * output.float().norm()
                contenders = {"peer": functools.partial(theirs, None), "same": same}
                t = race({**contenders, "ours": Job(x, steps=5, precision=precision)})
                yield (
                    label(shape),
                    precision,
                    t["peer"],
                    t["same"],
                    ratio(t["peer"], t["same"]),
                    t["ours"],
                    ratio(t["peer"], t["ours"]),
                )

    header = ["Shape", "Precision", "oneDNN", "`muon` preset", "Ratio", "Budget mode", "Ratio"]
    table("Five quintic steps beside plain oneDNN products", header, rows())


def muon():
    dtype = torch_dtype()
    ratios = []

    def rows():
        for shape in [*GPT_SHAPES, (128, 8192)]:
            x = torch.randn(shape, dtype=torch.bfloat16)
            theirs = x.to(dtype)
            plain = functools.partial(torch_iteration(dtype), theirs)
            assert (gram_iteration(theirs) - plain()).norm() < 0.15 * plain().norm()
            others = {
                "plain": plain,
                "gram": functools.partial(gram_iteration, theirs),
                "polynomial": Job(x, steps=5),
                "f32": Job(x, **FASTEST, precision="f32"),
            }
            t = race({**others, "ours": Job(x, **FASTEST)}, 11)
            ratios.append([t[name].median / t["ours"].median for name in others])
            yield label(shape), t["ours"], *(f"{each:.2f}×" for each in ratios[-1])
        means = map(statistics.geometric_mean, zip(*ratios[:4], strict=True))
        yield "GPT shapes, geometric mean", "", *(f"{each:.2f}×" for each in means)

    header = ["Shape", "`fastest`", f"PyTorch, {dtype}", "Gram Newton-Schulz"]
    header += ["`polynomial`", '`precision="f32"`']
    table("Muon's iteration on bf16, and its speed-up over each of the others", header, rows())


def small():
    def rows():
        iterate = torch_iteration(torch_dtype())
        for side in (64, 128):
            x = torch.randn(256, side, side, dtype=torch_dtype())
            t = race(
                {
                    "looped": lambda x=x: [iterate(matrix) for matrix in x],
                    "batched": functools.partial(batched_iteration, x),
                    "ours": Job(x, **FASTEST),
                }
            )
            yield (
                label(x.shape),
                t["ours"],
                t["looped"],
                ratio(t["looped"], t["ours"]),
                t["batched"],
                ratio(t["batched"], t["ours"]),
            )

    header = [
        "Shape",
        "`fastest`",
        "PyTorch, looped",
        "Ratio",
        "PyTorch, baddbmm",
        "Ratio",
    ]
    table("Many small matrices", header, rows())


def exact():
    def qr_then_svd(x):
        q, r = torch.linalg.qr(x)
        return q @ svd_polar(r)

    def numpy_svd(x):
        u, _, vt = np.linalg.svd(x, full_matrices=False)
        return u @ vt

    def rows():
        for shape in [(1000, 1000), (4096, 512)]:
            x = torch.randn(shape, dtype=torch.float64)
            ours = Job(x)
            assert (ours.result() - svd_polar(x)).norm() < 1e-9
            routes = {
                "torch.linalg.svd": functools.partial(svd_polar, x),
                "torch QR, then SVD": functools.partial(qr_then_svd, x),
                "numpy.linalg.svd": functools.partial(numpy_svd, x.numpy()),
                "scipy.linalg.polar": functools.partial(scipy.linalg.polar, x.numpy()),
            }
            polar = functools.partial(torch.linalg.polar, x)
            t = race({**routes, "polar": polar, "ours": ours, "poly": Job(x, method="polynomial")})
            best = min(routes, key=lambda name: t[name].median)
            yield (
                label(shape),
                t["ours"],
                t["poly"],
                t["polar"],
                ratio(t["polar"], t["ours"]),
                f"{best}: {t[best]}",
                ratio(t[best], t["ours"]),
            )

    header = ["Shape", "CANS", "`polynomial`", "torch.linalg.polar", "Ratio"]
    header += ["Fastest SVD route", "Ratio"]
    table("The exact polar factor of a Gaussian matrix in f64", header, rows())


def inverse():
    def rows():
        for precision, dtype in [("f32", torch.float32), ("f64", torch.float64)]:
            for side, repeats in [(768, 8), (2048, 1)]:
                x = torch.randn(side, side, dtype=dtype)
                run = functools.partial(library.TimeOperation, side, precision == "f64")
                rounds = [[run(kind, repeats, pointer(x)) for kind in (0, 1)] for _ in range(11)]
                assert min(map(min, rounds)) > 0
                product, inverse = map(statistics.median, zip(*rounds, strict=True))
                rates = 2 * side**3 / product / 1e9, side**3 / inverse / 1e9
                yield side, precision, *(f"{r:.0f}" for r in rates), f"{rates[1] / rates[0]:.0%}"

    header = ["n", "Precision", "Product, GFLOP/s", "Inverse, GFLOP/s", "Share"]
    table("The positive definite inverse, as n³ flops", header, rows())


def cayley(x, step):
    """Two fixed-point iterations on the n × n generator, as in the paper's table."""
    half = step @ x.T - 0.5 * x @ ((x.T @ step) @ x.T)
    skew = half - half.T
    y = x + step
    for _ in range(2):
        y = x + skew @ (x + y) / 2
    return y


def retraction():
    def rows():
        for shape in [(1024, 64), (1024, 512), (2048, 256), (4096, 512), (8192, 64)]:
            x = torch.linalg.qr(torch.randn(shape)).Q.contiguous()
            step = torch.randn(shape)
            step -= x @ (x.T @ step + step.T @ x) / 2
            step *= 0.1 / step.norm()
            ours = Job(x, step)
            assert (ours.result() - svd_polar((x + step).double())).norm() < 1e-4
            qr = functools.partial(lambda a, b: torch.linalg.qr(a + b), x, step)
            t = race({"ours": ours, "qr": qr, "cayley": functools.partial(cayley, x, step)}, 5)
            share = 3 * shape[0] * shape[1] ** 2 / t["ours"].median / 1e9 / peak_gflops()
            yield (
                label(shape),
                t["ours"],
                f"{share:.0%}",
                t["qr"],
                ratio(t["qr"], t["ours"]),
                t["cayley"],
                ratio(t["cayley"], t["ours"]),
            )

    header = ["Shape", "CANS", "Of f32 peak", "QR", "Ratio", "Cayley", "Ratio"]
    table("Retraction in f32, with a tangent step of norm 0.1", header, rows())


def peak():
    def rows():
        for precision, dtype, speed in [("f32", torch.float32, 1), ("f64", torch.float64, 0.5)]:
            for side in (768, 2048):
                x = torch.randn(side, side, dtype=dtype)
                ours, limit = Job(x, steps=5, precision=precision), speed * peak_gflops()
                t = race({"ours": ours, "peer": functools.partial(torch.mm, x, x.T.clone())}, 11)
                share, peer = 20 * side**3 / 1e9 / limit, 2 * side**3 / 1e9 / limit
                yield (
                    label(x.shape),
                    precision,
                    t["ours"],
                    f"{limit:.0f}",
                    f"{share / t['ours'].median:.0%}",
                    f"{share / t['ours'].best:.0%}",
                    f"{peer / t['peer'].median:.0%}",
                )

    header = ["Shape", "Precision", "Five steps", "Peak GFLOP/s", "Share", "Best round", "torch.mm"]
    table("Useful flops: one triangle of each symmetric product", header, rows())

"""The engine, in process, beside oneDNN, PyTorch and SciPy."""

import functools
import inspect
import statistics
import time

import numpy as np
import scipy.linalg
import torch
from torch.optim import _muon

from native import Job, library, peak_gflops, pointer, race, table
from support.programs import DATA

GPT_SHAPES = [(768, 768), (2304, 768), (768, 3072), (2048, 2048)]
MUON = (3.4445, -4.7750, 2.0315)


@functools.cache
def torch_iteration(dtype):
    """The installed PyTorch's own function. For f32, its one cast is changed."""
    source = inspect.getsource(_muon._zeropower_via_newtonschulz)
    if dtype == torch.float32:
        source = source.replace("bfloat16()", "float().clone()").replace("bfloat16", "float32")
    scope = dict(vars(_muon))
    exec(source, scope)
    return lambda x: scope["_zeropower_via_newtonschulz"](x, MUON, 5, 1e-7)


@functools.cache
def torch_dtype():
    """The faster of its two. Without native bf16, the slower would take minutes at full size."""

    def seconds(dtype):
        x = torch.randn(256, 256, dtype=dtype)
        torch_iteration(dtype)(x)
        start = time.perf_counter()
        torch_iteration(dtype)(x)
        return time.perf_counter() - start

    return min(torch.bfloat16, torch.float32, key=lambda d: min(seconds(d) for _ in range(3)))


def batched_iteration(x):
    x = x / torch.linalg.vector_norm(x, dim=(1, 2), keepdim=True)
    for _ in range(5):
        gram = x @ x.mT
        update = torch.baddbmm(gram, gram, gram, beta=MUON[1], alpha=MUON[2])
        x = torch.baddbmm(x, update, x, beta=MUON[0])
    return x


def svd_polar(x):
    u, _, vt = torch.linalg.svd(x, full_matrices=False)
    return u @ vt


def ratio(peer, ours):
    return f"{peer.median / ours.median:.2f}×"


def label(shape):
    return " × ".join(map(str, shape))


def cheapest_schedule():
    """The fewest steps whose error on the real updates is no worse than Muon's."""
    updates = [torch.from_numpy(np.load(path)) for path in sorted(DATA.glob("momentum/*.npy"))]
    polars = [svd_polar(update.double()) for update in updates]

    def error(method):
        pairs = zip(updates, polars, strict=True)
        return statistics.mean(float((method(u) - p).norm() / p.norm()) for u, p in pairs)

    def ours(options):
        return error(lambda update: Job(update, **options).result())

    muon = error(torch_iteration(torch.bfloat16))
    rows = [("PyTorch's Muon, bf16", 15, f"{muon:.3f}")]
    rows.append(
        ("Polar Express, bf16", 15, f"{ours({'preset': 'polar-express', 'precision': 'bf16'}):.3f}")
    )
    for precision in ("bf16", "f32"):
        rows.append(
            (
                f"CANS, 5 steps, δ = 0.1, {precision}",
                15,
                f"{ours({'steps': 5, 'precision': precision}):.3f}",
            )
        )
    for steps in (3, 4, 5):
        best, delta = min((ours({"steps": steps, "delta": d}), d) for d in (0.1, 0.2, 0.3))
        rows.append((f"CANS, {steps} steps, δ = {delta}, auto", 3 * steps, f"{best:.3f}"))
        if best <= muon:
            break
    table(
        "Distance from the polar factor on real updates", ["Method", "Products", "Mean error"], rows
    )
    return {"steps": steps, "delta": delta}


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
    cheapest, dtype = cheapest_schedule(), torch_dtype()
    ratios = {"five": [], "cheapest": []}

    def rows():
        for shape in [*GPT_SHAPES, (128, 8192)]:
            x = torch.randn(shape, dtype=dtype)
            peer = functools.partial(torch_iteration(dtype), x)
            t = race({"peer": peer, "five": Job(x, steps=5), "cheapest": Job(x, **cheapest)})
            for name, values in ratios.items():
                values.append(t["peer"].median / t[name].median)
            yield (
                label(shape),
                t["peer"],
                t["five"],
                ratio(t["peer"], t["five"]),
                t["cheapest"],
                ratio(t["peer"], t["cheapest"]),
            )
        five, least = (statistics.geometric_mean(each[:4]) for each in ratios.values())
        yield "GPT shapes, geometric mean", "", "", f"{five:.2f}×", "", f"{least:.2f}×"

    header = [
        "Shape",
        f"PyTorch, {dtype}",
        "Five steps",
        "Ratio",
        f"{cheapest['steps']} steps",
        "Ratio",
    ]
    table("Muon's iteration", header, rows())


def small():
    def rows():
        iterate = torch_iteration(torch_dtype())
        for side in (64, 128):
            x = torch.randn(256, side, side, dtype=torch_dtype())
            t = race(
                {
                    "looped": lambda x=x: [iterate(matrix) for matrix in x],
                    "batched": functools.partial(batched_iteration, x),
                    "ours": Job(x, steps=5),
                }
            )
            gflops = 256 * 20 * side**3 / t["ours"].median / 1e9
            yield (
                label(x.shape),
                t["ours"],
                f"{gflops / peak_gflops():.0%}",
                t["looped"],
                ratio(t["looped"], t["ours"]),
                t["batched"],
                ratio(t["batched"], t["ours"]),
            )

    header = [
        "Shape",
        "CANS",
        "Of f32 peak",
        "PyTorch, looped",
        "Ratio",
        "PyTorch, baddbmm",
        "Ratio",
    ]
    table("Many small matrices, five steps", header, rows())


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
            t = race(
                {
                    "torch.linalg.svd": functools.partial(svd_polar, x),
                    "torch QR, then SVD": functools.partial(qr_then_svd, x),
                    "numpy.linalg.svd": functools.partial(numpy_svd, x.numpy()),
                    "scipy.linalg.polar": functools.partial(scipy.linalg.polar, x.numpy()),
                    "ours": ours,
                }
            )
            mine = t.pop("ours")
            best = min(t, key=lambda name: t[name].median)
            yield (
                label(shape),
                mine,
                ours.matmuls,
                f"{best}: {t[best]}",
                ratio(t[best], mine),
                t["scipy.linalg.polar"],
            )

    header = ["Shape", "CANS", "Products", "Fastest SVD route", "Ratio", "scipy.linalg.polar"]
    table("The exact polar factor of a Gaussian matrix in f64", header, rows())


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

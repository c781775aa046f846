"""The paper's convergence and polynomial figures, from this engine and these schedules."""

import numpy as np
import torch
from matplotlib.figure import Figure

from cans_client import Client
from native import Job
from rivals import MUON
from stopwatch import table
from support.programs import BUILD, Server

CONVERGED = 1e-6
JIACHENG = (
    np.array(
        [
            (3955, -8306, 5008),
            (3735, -6681, 3463),
            (3799, -6499, 3211),
            (4019, -6385, 2906),
            (2677, -3029, 1162),
            (2172, -1833, 682),
        ]
    )
    / 1024
)


def errors(x, polar, steps):
    """Return the products so far and ‖X − UVᵀ‖₂, after each step, until it has converged."""
    products, distances = [0], [1.0]
    for step in steps:
        x = Job(x, coefficients=[step], normalization="none").result()
        difference = x - polar
        products.append(products[-1] + len(step))
        distances.append(float(torch.linalg.eigvalsh(difference.T @ difference)[-1].sqrt()))
        if distances[-1] < CONVERGED:
            break
    return products, distances


def convergence(client):
    # σ_min of a square Gaussian matrix varies tenfold between draws. The paper's was 9e-5 of the
    # Gelfand bound, so ours is moved there.
    u, s, vt = torch.linalg.svd(torch.randn(1000, 1000, dtype=torch.float64))
    gelfand = float((s**8).sum() ** (1 / 8))
    s[-1] = 9e-5 * gelfand
    a, polar = u * s @ vt, u @ vt

    def cans(lower, degree, upper=1):
        return client.schedule(
            interval=(lower, upper), steps=30, degree=degree, precision="ideal"
        ).coefficients

    def preprocessed(degree):
        first = client.schedule(steps=4, delta=0.99, degree=degree, precision="ideal").coefficients
        return first + cans(0.01, degree, 1.99)

    exact = float(s[-1] / s[0])
    runs = [("classic", s[0], [(1.5, -0.5)] * 40, 60)]
    for degree, name, counts in [(3, "cubic", (26, 32, 44)), (5, "quintic", (24, 30, 42))]:
        runs += [
            (f"{name}, exact a", s[0], cans(exact, degree), counts[0]),
            (f"{name}, a = 1e-3 (over)", gelfand, cans(1e-3, degree), counts[1]),
            (f"{name}, a = 1e-7 (under)", gelfand, cans(1e-7, degree), counts[2]),
            (f"{name}, δ-preprocessing", gelfand, preprocessed(degree), ""),
        ]
    figure = Figure(figsize=(8, 4.5), layout="constrained")
    axes = figure.add_subplot(
        xlabel="matrix products", ylabel="‖X − UVᵀ‖₂", yscale="log", ylim=(1e-7, 2)
    )
    rows = []
    for i, (name, scale, steps, printed) in enumerate(runs):
        products, distances = errors(a / scale, polar, steps)
        axes.plot(
            products,
            distances,
            ["-", "--", ":", "-."][max(i - 1, 0) % 4],
            color=f"C{(i + 3) // 4}",
            label=name,
        )
        rows.append((name, products[-1], printed))
    figure.legend(loc="outside right")
    figure.savefig(BUILD / "convergence.png")
    table(f"Products to reach {CONVERGED:g} at 1000 × 1000", ["Method", "Here", "The paper"], rows)


def polynomials(client):
    def cans(degree, steps, delta):
        return client.schedule(
            steps=steps, delta=delta, degree=degree, precision="ideal"
        ).coefficients

    panels = [
        {
            "Muon": [MUON] * 5,
            "CANS 5 × 5, δ = 0.3": cans(5, 5, 0.3),
            "CANS 3 × 7, δ = 0.3": cans(3, 7, 0.3),
        },
        {"Jiacheng": JIACHENG, "CANS 3 × 9, δ = 0.0035": cans(3, 9, 0.0035)},
    ]
    figure, rows = Figure(figsize=(9, 3.6), layout="constrained"), []
    x = np.geomspace(1e-4, 1, 20000)
    for axes, methods in zip(figure.subplots(1, 2), panels, strict=True):
        for name, steps in methods.items():
            y = x
            for step in steps:
                y = y * np.polyval(step[::-1], y * y)
            axes.semilogx(x, y, label=name, linewidth=0.8)
            slope = np.prod([step[0] for step in steps])
            rows.append(
                (name, sum(map(len, steps)), f"{slope:.0f}", f"{np.abs(y[x > 0.01] - 1).max():.4f}")
            )
        axes.set(xlabel="singular value before", ylabel="after")
        axes.legend(loc="lower right")
    figure.savefig(BUILD / "polynomials.png")
    table(
        "The composed polynomials",
        ["Method", "Products", "Slope at 0", "Largest error on [0.01, 1]"],
        rows,
    )


def methods(client):
    def run(circuits, x):
        for circuit in circuits:
            b = [x * x]
            for op in circuit.operations:
                inverse = op.kind == "inverse"
                value = 1 / (b[op.left] + op.shift) if inverse else b[op.left] * b[op.right]
                b.append(op.a * value + op.b * b[op.addend] + op.c)
            x = x * (circuit.weight * b[-1] + circuit.linear)
        return x

    figure, x = Figure(figsize=(8, 3.6), layout="constrained"), np.geomspace(1e-4, 1, 20000)
    axes = figure.add_subplot(xlabel="singular value before, over the scale", ylabel="after")
    axes.axhspan(0.9, 1.1, color="0.92")
    for method, precision in [("polynomial", "f32"), ("fastest", "f16"), ("fastest", "f32")]:
        schedule = client.schedule(steps=5, delta=0.1, precision=precision, method=method)
        width = 2 if schedule.method == "rational" else 0.5
        axes.semilogx(x, run(schedule.circuits, x), label=schedule.method, linewidth=width)
    axes.legend(loc="lower right")
    figure.savefig(BUILD / "methods.png")


def reproduce():
    with Server() as server, Client(server.address) as client:
        convergence(client)
        polynomials(client)
        methods(client)

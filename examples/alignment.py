"""Aligns noisy point sets with their templates, and learns through the alignment.

Each set is its template, turned and blurred. A third of the sets are planar, so their covariance is
singular, and its polar factor is often a reflection. Some points are far noisier than the rest, and
nobody says which. So each place gets a weight, which is learned from how well the alignment
finds the true rotations. Run: ./run python examples/alignment.py
"""

import argparse

import torch
from matplotlib.figure import Figure
from torch import Tensor

from cans_client import nearest_rotation, polar

SETS, POINTS, NOISY, STEPS = 3000, 24, 8, 100


def make_sets() -> tuple[Tensor, Tensor, Tensor]:
    """Return the templates, what is seen of them, and the rotations between the two."""
    angle = torch.linspace(0, 10, POINTS)[torch.randperm(POINTS)]
    spiral = torch.stack([angle.cos() * angle / 5, angle.sin() * angle / 5, angle / 5 - 1], -1)
    templates = spiral * (0.7 + 0.6 * torch.rand(SETS, 1, 3))
    templates[::3, :, 2] = 0
    rotations = nearest_rotation(torch.randn(SETS, 3, 3))
    noise = torch.where(torch.arange(POINTS) < NOISY, 0.6, 0.02)[:, None]
    return templates, templates @ rotations + noise * torch.randn(SETS, POINTS, 3), rotations


def covariance(templates: Tensor, seen: Tensor, weights: Tensor) -> Tensor:
    """Return the matrices whose nearest rotations are the best fits, as Kabsch showed."""
    return templates.mT @ (weights[:, None] * seen)


def degrees_apart(found: Tensor, true: Tensor) -> Tensor:
    """Return the angles of the rotations between them."""
    distance: Tensor = (found - true).flatten(1).norm(dim=1)
    return (distance / 8**0.5).clamp(max=1).asin().rad2deg() * 2


def draw(templates: Tensor, seen: Tensor, found: Tensor, path: str) -> None:
    """Show a planar set and a solid one, before and after."""
    figure = Figure(figsize=(8, 7), layout="constrained")
    for row, kind in enumerate(["planar", "solid"]):
        for column, (when, points) in enumerate([("before", seen), ("after", seen @ found.mT)]):
            axes = figure.add_subplot(
                2, 2, 2 * row + column + 1, projection="3d", computed_zorder=False
            )
            axes.scatter(*templates[row].T, color="lightgray", s=90, label="template")
            axes.scatter(*points[row, NOISY:].T, color="C0", label="seen")
            axes.scatter(*points[row, :NOISY].T, color="C3", marker="x", label="seen, and noisy")
            axes.set(title=f"A {kind} set, {when}", xlim=(-2, 2), ylim=(-2, 2), zlim=(-2, 2))
    figure.axes[0].legend(loc="upper left")
    figure.savefig(path)


def main() -> None:
    """Learn the weights, and print the error before and after."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", default="alignment.png")
    options = parser.parse_args()
    torch.manual_seed(0)
    templates, seen, rotations = make_sets()
    scores = torch.zeros(POINTS, requires_grad=True)
    mirrored = polar(covariance(templates, seen, torch.ones(POINTS)))[0][::3].det() < 0
    print(f"planar sets whose polar factor is a reflection: {mirrored.float().mean():.0%}")
    optimizer = torch.optim.Adam([scores], lr=0.1)
    for step in range(STEPS + 1):
        found = nearest_rotation(covariance(templates, seen, scores.softmax(0)))
        optimizer.zero_grad()
        (found - rotations).square().mean().backward()  # type: ignore[no-untyped-call]
        optimizer.step()
        if step in (0, STEPS):
            print(
                f"step {step}: mean error in degrees: {degrees_apart(found, rotations).mean():.2f}"
            )
    print(f"weight left on the noisy points: {scores.softmax(0)[:NOISY].sum():.3f}")
    draw(templates, seen, found.detach(), options.plot)


if __name__ == "__main__":
    main()

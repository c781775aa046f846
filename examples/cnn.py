"""Trains a CNN with orthogonal kernels on scikit-learn's digits, with each of four retractions.

Run: ./run python examples/cnn.py
"""

import argparse
import statistics
import time
from collections.abc import Callable, Iterator

import torch
from matplotlib.figure import Figure
from sklearn.datasets import load_digits
from torch import Tensor, nn

from cans_client.torch import StiefelSGD, to_stiefel_

LR, MOMENTUM, BATCH = 0.1, 0.9, 64
Retraction = Callable[[Tensor, Tensor], Tensor]  # Of a tall point and a tangent step.


def qr(x: Tensor, step: Tensor) -> Tensor:
    """Return the Q factor whose R has a positive diagonal."""
    q, r = torch.linalg.qr(x + step)
    result: Tensor = q * r.diagonal().sign()
    return result


def cayley_iterative(x: Tensor, step: Tensor) -> Tensor:
    """Approximate the Cayley transform by two fixed-point iterations."""
    half = (step - x @ (x.T @ step) / 2) @ x.T
    skew, y = half - half.T, x + step
    for _ in range(2):
        y = x + skew @ (x + y) / 2
    return y


def cayley_woodbury(x: Tensor, step: Tensor) -> Tensor:
    """Solve for the Cayley transform through the low rank of its generator."""
    half = step - x @ (x.T @ step) / 2
    left, right = torch.cat([half, x], 1), torch.cat([x, -half], 1).T
    solution: Tensor = torch.linalg.solve(torch.eye(len(right)) - right @ left / 2, right @ x)
    return x + left @ solution


def tall(kernel: Tensor) -> Tensor:
    """View a kernel as a matrix with orthonormal columns."""
    matrix = kernel.flatten(1)
    return matrix if matrix.shape[0] >= matrix.shape[1] else matrix.T


def local_sgd(kernels: list[Tensor], retract: Retraction) -> Callable[[], None]:
    """Return a step of the same algorithm as StiefelSGD, with another retraction."""
    velocities = [torch.zeros_like(tall(kernel)) for kernel in kernels]

    def step() -> None:
        for kernel, m in zip(kernels, velocities, strict=True):
            assert kernel.grad is not None
            x = tall(kernel.detach())
            m.mul_(MOMENTUM).sub_(tall(kernel.grad))
            inner = x.T @ m
            m.sub_(x @ (inner + inner.T) / 2)
            x.copy_(retract(x, LR * m))

    return step


def train(retract: Retraction | None) -> Iterator[tuple[float, float, float]]:
    """After each epoch, yield the test accuracy, the seconds that it took, and ‖XᵀX − I‖₂."""
    torch.manual_seed(0)
    digits = load_digits()
    images = torch.tensor(digits.images, dtype=torch.float32)[:, None] / 16
    labels = torch.tensor(digits.target)
    test, training = torch.randperm(len(labels)).tensor_split([360])

    model = nn.Sequential()
    for inputs, outputs, stride in [(1, 32, 1), (32, 64, 2), (64, 128, 2)]:
        convolution = nn.Conv2d(inputs, outputs, 3, stride, padding=1, bias=False)
        model.extend([convolution, nn.BatchNorm2d(outputs), nn.ReLU()])
    model.extend([nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(128, 10)])
    kernels: list[Tensor] = [p for p in model.parameters() if p.ndim == 4]
    to_stiefel_(kernels, layout="conv")
    step_kernels = (
        local_sgd(kernels, retract)
        if retract
        else StiefelSGD([{"params": kernels, "layout": "conv"}], LR, MOMENTUM).step
    )
    rest = torch.optim.SGD([p for p in model.parameters() if p.ndim != 4], 0.02, MOMENTUM)

    order = torch.Generator().manual_seed(0)
    while True:
        model.train()
        start = time.perf_counter()
        for batch in torch.split(training[torch.randperm(len(training), generator=order)], BATCH):
            model.zero_grad()
            torch.autograd.backward(
                nn.functional.cross_entropy(model(images[batch]), labels[batch])
            )
            step_kernels()
            rest.step()
        seconds = time.perf_counter() - start
        model.eval()
        accuracy = float((model(images[test]).argmax(1) == labels[test]).float().mean())
        spectra = torch.cat([torch.linalg.svdvals(tall(k.detach()).double()) for k in kernels])
        yield accuracy, seconds, float((spectra**2 - 1).abs().max())


def main() -> None:
    """Train with each retraction."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--epochs", type=int, default=12)
    parser.add_argument("--plot", default="cnn.png")
    options = parser.parse_args()
    methods = {
        "CANS": None,
        "QR": qr,
        "Cayley, iterative": cayley_iterative,
        "Cayley, Woodbury": cayley_woodbury,
    }
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    # An epoch of each in turn, so that a change in the machine affects all alike.
    runs = [train(retract) for retract in methods.values()]
    epochs = [[next(run) for run in runs] for _ in range(options.epochs)]
    for name, history in zip(methods, zip(*epochs, strict=True), strict=True):
        accuracies, seconds, errors = zip(*history, strict=True)
        print(
            f"{name:18} accuracy {accuracies[-1]:.2%}",
            f"{statistics.median(seconds):.3f} s an epoch",
            f"‖XᵀX − I‖ {errors[-1]:.1e}",
            sep="  ",
        )
        axes.plot(range(1, options.epochs + 1), accuracies, label=name)
    axes.set(xlabel="epoch", ylabel="test accuracy")
    axes.legend()
    figure.savefig(options.plot)


if __name__ == "__main__":
    main()

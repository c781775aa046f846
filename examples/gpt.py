"""Trains a small GPT with each way of orthogonalizing, and plots the validation loss by time.

The text is the reference manual that ships with Python. Run: ./run python examples/gpt.py
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.nn import functional

from cans_client.torch import Muon, split_parameters
from corpus import reference_manual
from local_server import local_server

WIDTH, HEADS, BLOCKS, CONTEXT, BATCH = 96, 4, 2, 64, 24
EVALUATIONS = 10
SETTINGS: dict[str, Any] = {"lr": 0.02, "weight_decay": 0}

# Amsel et al. They divide the input by 1.02 more than PyTorch does, so the first step does that.
POLAR_EXPRESS = [
    (8.156555 / 1.02, -22.483293 / 1.02**3, 15.878770 / 1.02**5),
    (4.042930, -2.808917, 0.500018),
    (3.891668, -2.772484, 0.506065),
    (3.285754, -2.368129, 0.464490),
    (2.346541, -1.709783, 0.423236),
]
Factory = Callable[..., torch.optim.Optimizer]
Setup = Callable[["Gpt"], list[torch.optim.Optimizer]]


class Block(nn.Module):
    """Attention, then a two-layer perceptron."""

    def __init__(self) -> None:
        """Make the block's four matrices."""
        super().__init__()
        self.qkv = nn.Linear(WIDTH, 3 * WIDTH, bias=False)
        self.project = nn.Linear(WIDTH, WIDTH, bias=False)
        self.up = nn.Linear(WIDTH, 4 * WIDTH, bias=False)
        self.down = nn.Linear(4 * WIDTH, WIDTH, bias=False)

    def forward(self, x: Tensor) -> Tensor:
        """Map [batch, time, width] to the same."""
        qkv = self.qkv(functional.layer_norm(x, [WIDTH])).unflatten(2, (3, HEADS, -1))
        q, k, v = qkv.permute(2, 0, 3, 1, 4)
        attended = functional.scaled_dot_product_attention(q, k, v, is_causal=True)
        x = torch.add(x, self.project(attended.transpose(1, 2).flatten(2)))
        update: Tensor = self.down(functional.gelu(self.up(functional.layer_norm(x, [WIDTH]))))
        return x + update


class Gpt(nn.Module):
    """A byte-level language model."""

    def __init__(self) -> None:
        """Make the layers."""
        super().__init__()
        self.tokens = nn.Embedding(256, WIDTH)
        self.positions = nn.Embedding(CONTEXT, WIDTH)
        self.blocks = nn.Sequential(*(Block() for _ in range(BLOCKS)), nn.LayerNorm(WIDTH))
        self.head = nn.Linear(WIDTH, 256)

    def forward(self, text: Tensor) -> Tensor:
        """Return the loss of predicting each byte from those before it."""
        logits = self.head(self.blocks(self.tokens(text[:, :-1]) + self.positions.weight))
        return functional.cross_entropy(logits.flatten(0, 1), text[:, 1:].flatten())


def load_text() -> tuple[Tensor, Tensor]:
    """Return training and validation windows."""
    training, validation = (torch.tensor(list(text.encode())) for text in reference_manual())
    return training.unfold(0, CONTEXT + 1, 1), validation.unfold(0, CONTEXT + 1, CONTEXT)


def in_bf16(matrices: list[Any], **settings: Any) -> Muon:  # noqa: ANN401
    """Keep the matrices in bf16, and make their optimizer."""
    optimizer = Muon(matrices, **settings)
    for group in optimizer.param_groups:
        for weight in group["params"]:
            weight.data = weight.data.bfloat16()
    return optimizer


def loss_of(model: Gpt, text: Tensor) -> Tensor:
    """Compute in f32, whatever type the weights are kept in."""
    weights = {name: weight.float() for name, weight in model.named_parameters()}
    loss: Tensor = torch.func.functional_call(model, weights, text)
    return loss


def beside_adamw(make_muon: Factory) -> Setup:
    """Give the hidden matrices to that Muon, and the rest to PyTorch's AdamW."""

    def optimizers(model: Gpt) -> list[torch.optim.Optimizer]:
        matrices, rest = split_parameters(model)
        return [make_muon(matrices), torch.optim.AdamW(rest, 0.01)]

    return optimizers


def train(setup: Setup, seed: int, steps: int) -> list[tuple[float, float]]:
    """Return the seconds of training so far, and the validation loss, at each tenth of the run."""
    training, validation = load_text()
    torch.manual_seed(seed)
    model = Gpt()
    optimizers = setup(model)
    decays = [
        torch.optim.lr_scheduler.LambdaLR(o, lambda t: min(1, 2 * (1 - t / steps)))
        for o in optimizers
    ]
    curve: list[tuple[float, float]] = []
    seconds = 0.0
    for step in range(1, steps + 1):
        start = time.perf_counter()
        model.zero_grad()
        loss_of(model, training[torch.randint(len(training), [BATCH])]).backward()  # type: ignore[no-untyped-call]
        for optimizer, decay in zip(optimizers, decays, strict=True):
            optimizer.step()
            decay.step()
        if step == steps and isinstance(optimizers[0], Muon):
            optimizers[0].flush()
        seconds += time.perf_counter() - start
        if step * EVALUATIONS // steps > len(curve):
            with torch.no_grad():
                curve.append((seconds, float(loss_of(model, validation))))
    return curve


def methods(deltas: list[float]) -> dict[str, Factory]:
    """Return the ways to orthogonalize."""
    muon = partial(Muon, **SETTINGS)
    return {
        "torch.optim.Muon": partial(torch.optim.Muon, **SETTINGS),
        "Polar Express": partial(muon, ns_coefficients=POLAR_EXPRESS),
        "CANS, polynomial": partial(muon, method="polynomial"),
        "CANS": muon,
        "CANS, delayed": partial(muon, delay=True),
        **{f"CANS, δ = {d}": partial(muon, delta=d) for d in deltas},
    }


def variants(server: str) -> dict[str, Factory]:
    """Return Muon with each of its options."""
    muon = partial(Muon, **SETTINGS)
    return {
        "the defaults": muon,
        "NorMuon": partial(muon, normuon_beta=0.95),
        "decay": partial(muon, weight_decay=0.1),
        "cautious decay": partial(muon, weight_decay=0.1, cautious_decay=True),
        "bf16, nearest": partial(in_bf16, **SETTINGS, stochastic_rounding=False),
        "bf16, stochastic": partial(in_bf16, **SETTINGS),
        "compressed": partial(muon, server=server, compress=True),
    }


def compare(contenders: dict[str, Factory], seeds: int, steps: int, plot: str) -> None:
    """Train with each on each seed."""
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    for name, make_muon in contenders.items():
        runs = [train(beside_adamw(make_muon), seed, steps) for seed in range(seeds)]
        seconds, losses = torch.tensor(runs).mean(0).T.tolist()
        by_seed = " ".join(f"{run[-1][1]:.4f}" for run in runs)
        print(f"{name:20} {losses[-1]:.4f} in {seconds[-1]:.1f} s  by seed: {by_seed}", flush=True)
        axes.plot(seconds, losses, label=name)
    axes.set(xlabel="seconds of training", ylabel="validation loss, nats per byte")
    axes.legend()
    figure.savefig(plot)


def plot_statistics(steps: int, plot: str) -> None:
    """Train once, and plot what each step did to each of Muon's weights."""
    history: list[dict[str, float]] = []

    def watched(matrices: list[Any]) -> Muon:
        optimizer = Muon(matrices, **SETTINGS)
        optimizer.register_step_post_hook(lambda *_: history.append(optimizer.statistics()))
        return optimizer

    train(beside_adamw(watched), 0, steps)
    figure = Figure(figsize=(11, 3.2), layout="constrained")
    panels = figure.subplot_mosaic([["update_rms", "update_ratio", "rank_share"]])
    for key in history[0]:
        kind, name = key.split("/")
        panels[kind].plot([each[key] for each in history], label=name, linewidth=1)
        panels[kind].set(title=kind, xlabel="step")
    figure.legend(*panels["update_rms"].get_legend_handles_labels(), loc="outside right center")
    figure.savefig(plot)


def main() -> None:
    """Compare the methods or the variants, or plot the statistics."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--plot", default="gpt.png")
    which = parser.add_mutually_exclusive_group()
    which.add_argument("--deltas", type=float, nargs="*", default=[], help="more values to try")
    which.add_argument("--variants", action="store_true", help="compare Muon's options")
    which.add_argument("--statistics", action="store_true", help="plot what each step did")
    options = parser.parse_args()
    if options.statistics:
        plot_statistics(options.steps, options.plot)
    elif options.variants:
        with local_server(torch.get_num_threads()) as server:
            compare(variants(server), options.seeds, options.steps, options.plot)
    else:
        compare(methods(options.deltas), options.seeds, options.steps, options.plot)


if __name__ == "__main__":
    main()

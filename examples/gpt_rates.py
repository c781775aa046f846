"""Compares one learning rate for both algorithms with a rate for each, on the GPT of gpt.py.

Run: ./run python examples/gpt_rates.py
"""

import statistics
from typing import Any

from cans_client.torch import MuonAdamW
from gpt import train

STEPS, SEEDS, TUNING_SEED = 300, (0, 1, 2), 3
ONE_RATE: list[dict[str, Any]] = [
    {"lr": rate, "adamw_lr": rate, "adjust_lr_fn": "match_rms_adamw"}
    for rate in (0.004, 0.006, 0.009, 0.013, 0.02, 0.03, 0.045)
]
TWO_RATES: list[dict[str, Any]] = [
    {"lr": muon, "adamw_lr": adamw}
    for muon in (0.013, 0.02, 0.03, 0.045)
    for adamw in (0.005, 0.01, 0.02, 0.04, 0.08)
]


def final_loss(rates: dict[str, Any], seed: int) -> float:
    """Train with those arguments of the optimizer."""
    loss = train(lambda model: [MuonAdamW(model, weight_decay=0, **rates)], seed, STEPS)[-1][1]
    print(f"  seed {seed}, {rates}: {loss:.4f}", flush=True)
    return loss


def main() -> None:
    """Tune each side on a seed of its own, and then judge it on the others."""
    for name, grid in (("one rate", ONE_RATE), ("two rates", TWO_RATES)):
        best = min(grid, key=lambda rates: final_loss(rates, TUNING_SEED))
        losses = [final_loss(best, seed) for seed in SEEDS]
        print(f"{name}: {statistics.mean(losses):.4f} with {best}")


if __name__ == "__main__":
    main()

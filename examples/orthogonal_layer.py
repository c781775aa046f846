"""Trains a layer whose weight stays orthogonal, from the identity, where an SVD's gradient is NaN.

It learns a hidden rotation from noisy pairs. Run: ./run python examples/orthogonal_layer.py
"""

import torch
from torch import nn

from cans_client.torch import orthogonal

WIDTH, NOISE, STEPS = 32, 0.01, 300


def main() -> None:
    """Train, and print how far the weight ends from the rotation."""
    torch.manual_seed(0)
    generator = torch.randn(WIDTH, WIDTH) / WIDTH**0.5
    rotation = torch.matrix_exp((generator - generator.T) / 2)
    layer = nn.Linear(WIDTH, WIDTH, bias=False)
    nn.init.eye_(layer.weight)
    orthogonal(layer)
    optimizer = torch.optim.SGD(layer.parameters(), lr=2)
    for step in range(STEPS + 1):
        x = torch.randn(256, WIDTH)
        loss = nn.functional.mse_loss(layer(x), x @ rotation.T + NOISE * torch.randn_like(x))
        optimizer.zero_grad()
        loss.backward()  # type: ignore[no-untyped-call]
        optimizer.step()
        if step % 100 == 0:
            print(f"step {step}: loss {loss.item():.2e}")
    weight = layer.weight.detach()
    print(f"distance from the rotation: {(weight - rotation).norm():.1e}")
    print(f"‖WᵀW − I‖: {(weight.T @ weight - torch.eye(WIDTH)).norm():.1e}")


if __name__ == "__main__":
    main()

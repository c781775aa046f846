"""Trains on scikit-learn's digits in two processes. Each sends half of the matrices.

Run: ./run python -m torch.distributed.run --nproc-per-node 2 examples/ddp.py
"""

import os

import torch
import torch.distributed as dist
from matplotlib.figure import Figure
from sklearn.datasets import load_digits
from torch import nn

from cans_client.torch import Muon, split_parameters


def main() -> None:
    """Train, check that the ranks agree to the bit, and plot the loss."""
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")
    dist.init_process_group("gloo")
    rank, world = dist.get_rank(), dist.get_world_size()
    digits = load_digits()
    images = torch.tensor(digits.data[rank::world], dtype=torch.float32) / 16
    labels = torch.tensor(digits.target[rank::world])

    torch.manual_seed(0)
    layers = [nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 128), nn.ReLU(), nn.Linear(128, 10)]
    model = nn.parallel.DistributedDataParallel(nn.Sequential(*layers))
    matrices, rest = split_parameters(model)
    optimizers = [Muon(matrices, lr=0.02), torch.optim.AdamW(rest, 3e-3)]
    losses = []
    for _ in range(200):
        batch = torch.randint(len(labels), [64])
        model.zero_grad()
        loss = nn.functional.cross_entropy(model(images[batch]), labels[batch])
        torch.autograd.backward(loss)
        for optimizer in optimizers:
            optimizer.step()
        losses.append(loss.item())

    weights = nn.utils.parameters_to_vector(model.parameters()).detach()
    first = weights.clone()
    dist.broadcast(first, 0)
    print(
        f"rank {rank}: loss {losses[0]:.3f} to {losses[-1]:.3f};",
        f"same weights as rank 0: {weights.equal(first)}",
    )
    if rank == 0:
        figure = Figure(figsize=(6, 4), layout="constrained")
        figure.add_subplot(xlabel="step", ylabel="training loss", yscale="log").plot(losses)
        figure.savefig("ddp.png")
    dist.destroy_process_group()


if __name__ == "__main__":
    main()

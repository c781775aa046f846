"""Seeded weights and gradients, for comparing optimizers."""

import copy

import torch


def randn(*shape, seed):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


def weights(*shapes):
    return [torch.nn.Parameter(randn(*shape, seed=i)) for i, shape in enumerate(shapes)]


def train(optimizer, params, steps):
    """Take the given steps, on gradients that depend on the step's number alone."""
    for step in steps:
        for i, weight in enumerate(params):
            weight.grad = randn(*weight.shape, seed=1000 * (step + 1) + i).to(weight)
        optimizer.step()


def snapshot(optimizer):
    params = [weight for group in optimizer.param_groups for weight in group["params"]]
    return copy.deepcopy(([weight.data for weight in params], optimizer.state_dict()["state"]))


def assert_same(actual, expected):
    torch.testing.assert_close(actual, expected, rtol=0, atol=0)

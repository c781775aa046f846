"""One rank of test_distributed.py. Arguments: rank, world size, store file, two servers."""

import copy
import sys

import pytest
import torch
import torch.distributed as dist
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor import Shard, distribute_tensor

from cans_client import CansError, Client, InvalidArgumentError
from cans_client.torch import Muon
from support.training import assert_same, randn, snapshot, train, weights

rank, world, store, shared, apart = int(sys.argv[1]), int(sys.argv[2]), *sys.argv[3:]
dist.init_process_group("gloo", init_method=f"file://{store}", rank=rank, world_size=world)
mesh = init_device_mesh("cpu", (world,))
client = Client(apart)


def alone(params):
    return Muon(params, 0.02, server=client, process_group=False)


def uneven_shards():
    """On seven ranks, 18 rows go as six threes, and the last rank holds none."""
    whole = weights((18, 10), (5, 12))
    sharded = [
        torch.nn.Parameter(distribute_tensor(w.detach().clone(), mesh, [Shard(0)])) for w in whole
    ]
    assert (sharded[0].to_local().numel() == 0) == (rank == 6)
    optimizer = Muon(sharded, 0.02, server=shared)
    for step in range(2):
        for i, weight in enumerate(sharded):
            gradient = randn(*weight.shape, seed=1000 * (step + 1) + i)
            weight.grad = distribute_tensor(gradient, mesh, [Shard(0)])
        optimizer.step()
    train(alone(whole), whole, range(2))
    assert_same([weight.full_tensor() for weight in sharded], whole)


def wrapped(wrap, whole):
    """Every rank has the same data, so the wrapped model must follow a plain copy."""
    torch.manual_seed(0)
    plain = torch.nn.Sequential(
        torch.nn.Linear(8, 18, bias=False), torch.nn.Linear(18, 6, bias=False)
    )
    model = wrap(copy.deepcopy(plain))
    for each, optimizer in (
        (model, Muon(model.parameters(), 0.02, server=shared)),
        (plain, alone(plain.parameters())),
    ):
        each(randn(64, 8, seed=1)).sin().sum().backward()
        optimizer.step()
    for ours, expected in zip(model.parameters(), plain.parameters(), strict=True):
        torch.testing.assert_close(whole(ours), expected, atol=1e-3, rtol=0)
        first = whole(ours).detach().clone()
        dist.broadcast(first, 0)
        assert_same(whole(ours), first)


def failures_reach_every_rank():
    params = weights((6, 4), (7, 4))
    optimizer = Muon(params, server=client)
    train(optimizer, params, range(1))
    before = snapshot(optimizer)
    params[1].grad[0, 1] = torch.nan
    with pytest.raises(InvalidArgumentError, match="NaN"):
        optimizer.step()
    params[1].grad = randn(7, 4, seed=rank)
    with pytest.raises(CansError, match="different gradients"):
        optimizer.step()
    assert_same(snapshot(optimizer), before)


uneven_shards()
wrapped(torch.nn.parallel.DistributedDataParallel, lambda weight: weight)
wrapped(lambda model: fully_shard(model, mesh=mesh), lambda weight: weight.full_tensor())
failures_reach_every_rank()
dist.barrier()
dist.destroy_process_group()

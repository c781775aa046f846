"""The measurements of optimizers.py that need a new process. Each prints its result as JSON."""

import json
import os
import re
import statistics
import sys
import time
from pathlib import Path

import torch
import torch.distributed as dist
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

from cans_client.torch import Muon
from optimizers import GPT2_BLOCK, at_its_best, with_gradients
from support.ranks import launch, traffic


def memory(target):
    def resident(field):
        return 1024 * int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1])

    Muon(with_gradients([(64, 64)] * 2), server=target or None).step()  # Loads the libraries.
    weights = with_gradients(GPT2_BLOCK * 24)
    optimizer = Muon(weights, server=target or None)
    for weight in weights:
        optimizer.state[weight]["momentum_buffer"] = torch.ones_like(weight)
    Path("/proc/self/clear_refs").write_text("5")  # Starts the peak afresh.
    before = resident("VmRSS")
    for _ in range(2):
        optimizer.step()
    return (resident("VmHWM") - before) / sum(weight.numel() for weight in weights)


def ranks(world):
    def sharded():
        layers = [torch.nn.Linear(cols, rows, bias=False) for rows, cols in GPT2_BLOCK * 4]
        model = fully_shard(torch.nn.Sequential(*layers), mesh=init_device_mesh("cpu", (world,)))
        for weight in model.parameters():
            weight.grad = torch.zeros_like(weight)
            weight.grad.to_local().normal_()
        return list(model.parameters())

    def on_each_rank():
        steps = {"ours": Muon(sharded()).step}
        with traffic() as calls:
            steps["ours"]()
        found = {"collectives": len(calls), "sent": sum(sent for _, sent in calls)}
        if world > 2:  # They would share cores.
            return found
        steps["peer"] = at_its_best(sharded())
        seconds = {name: [] for name in steps}
        for _ in range(3):
            for name, step in steps.items():
                dist.barrier()
                start = time.perf_counter()
                step()
                dist.barrier()
                seconds[name].append(time.perf_counter() - start)
        return found | {name: statistics.median(each) for name, each in seconds.items()}

    world = int(world)
    return max(launch(world, on_each_rank), key=lambda found: found["sent"])


def delay(target, core):
    os.sched_setaffinity(0, {int(core)})
    torch.set_num_threads(1)
    found = {}
    for name, delayed in [("undelayed", False), ("`delay=True`", True)]:
        weights = with_gradients(GPT2_BLOCK)
        optimizer, rounds = Muon(weights, server=target, delay=delayed), []
        for _ in range(9):
            start = time.perf_counter()
            optimizer.zero_grad()
            sum((torch.ones(2048, w.shape[1]) @ w.T).sin().sum() for w in weights).backward()
            for weight in weights:
                weight.grad.normal_()
            middle = time.perf_counter()
            optimizer.step()
            rounds.append((time.perf_counter() - middle, time.perf_counter() - start))
        optimizer.flush()
        found[name] = [statistics.median(each) for each in zip(*rounds[2:], strict=True)]
    return found


print(json.dumps({"memory": memory, "ranks": ranks, "delay": delay}[sys.argv[1]](*sys.argv[2:])))

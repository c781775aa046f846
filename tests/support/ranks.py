"""Runs a function on real processes, which talk on loopback, and counts what they exchange."""

import contextlib
import datetime
import multiprocessing.connection
import os
import tempfile
from unittest import mock

import torch
import torch.distributed as dist
import torch.distributed.checkpoint
import torch.distributed.fsdp
import torch.distributed.optim  # Imported once, ahead of the fork.


def launch(world, function, *arguments, device="cpu"):
    """Fork the ranks, and return what each returns. Call it before gRPC, OpenMP or CUDA starts."""
    os.environ |= {"GLOO_SOCKET_IFNAME": "lo", "NCCL_SOCKET_IFNAME": "lo", "NCCL_NET": "Socket"}
    context = multiprocessing.get_context("fork")
    results = context.SimpleQueue()

    def main(rank, store):
        torch.set_num_threads(1)
        limit = datetime.timedelta(seconds=120)
        if device == "cuda":  # NCCL lets ranks share a GPU if it takes them for different hosts.
            os.environ["NCCL_HOSTID"] = f"rank-{rank}"
            torch.cuda.set_device(rank % torch.cuda.device_count())
        backend = "nccl" if device == "cuda" else "gloo"
        dist.init_process_group(backend, f"file://{store}", limit, world, rank)
        results.put((rank, function(*arguments)))
        dist.barrier()
        dist.destroy_process_group()

    with tempfile.TemporaryDirectory() as folder:
        ranks = [context.Process(target=main, args=(r, f"{folder}/store")) for r in range(world)]
        for process in ranks:
            process.start()
        running = {process.sentinel: process for process in ranks}
        try:
            while running:
                for ended in multiprocessing.connection.wait(running):
                    process = running.pop(ended)
                    process.join()
                    assert process.exitcode == 0, f"rank {ranks.index(process)} failed"
        finally:
            for process in running.values():
                process.kill()
    return [value for _, value in sorted(results.get() for _ in ranks)]


@contextlib.contextmanager
def traffic():
    """Yield a list that gets each collective's name, and the bytes that this rank sent in it."""
    calls = []
    sent = {
        "all_to_all_single": lambda _, tensor, *rest, **named: tensor.nbytes,
        "all_gather_into_tensor": lambda whole, tensor, *rest, **named: (
            whole.nbytes - tensor.nbytes
        ),
        "all_reduce": lambda tensor, *rest, **named: tensor.nbytes,
    }

    def counted(name):
        original = getattr(dist, name)

        def call(*arguments, **named):
            calls.append((name, sent[name](*arguments, **named)))
            return original(*arguments, **named)

        return mock.patch.object(dist, name, call)

    with contextlib.ExitStack() as stack, torch.profiler.profile() as profile:
        for name in sent:
            stack.enter_context(counted(name))
        yield calls
    # The profiler sees every collective, by whatever function it was made.
    assert sum(event.name.startswith("c10d::") for event in profile.events()) == len(calls)

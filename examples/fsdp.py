"""Trains the small GPT under FSDP2, with its matrices orthogonalized by replicas of cansd.

On one machine, where it starts two replicas of its own:
    ./run python -m torch.distributed.run --nproc-per-node 2 examples/fsdp.py
On a cluster, give torchrun its rendezvous, and this script the replicas:
    torchrun --nnodes 8 --rdzv-endpoint HOST:PORT ... examples/fsdp.py --servers HOST:PORT,HOST:PORT
"""

import argparse
import contextlib
import os

import torch
import torch.distributed as dist
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

from cans_client.torch import MuonAdamW
from gpt import BATCH, Block, Gpt, load_text
from local_server import local_server


def train(servers: str, steps: int, delay: bool, device: torch.device) -> None:
    """Give each rank its own batches, and print the loss as it falls."""
    training, validation = load_text()
    torch.manual_seed(0)
    model = Gpt()
    mesh = init_device_mesh(device.type, (dist.get_world_size(),))
    for module in [*(each for each in model.blocks if isinstance(each, Block)), model]:
        fully_shard(module, mesh=mesh)
    optimizer = MuonAdamW(model, 0.02, 0.01, server=servers, delay=delay, timeout=120)

    torch.manual_seed(1 + dist.get_rank())
    for step in range(steps):
        optimizer.zero_grad()
        loss = model(training[torch.randint(len(training), [BATCH])].to(device))
        loss.backward()
        optimizer.step()
        if step % 20 == 0 and dist.get_rank() == 0:
            print(f"step {step}: loss {loss.item():.3f}", flush=True)
    optimizer.flush()
    with torch.no_grad():
        print(f"rank {dist.get_rank()}: validation loss {model(validation.to(device)).item():.6f}")


def main() -> None:
    """Find or start the replicas, and train."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--servers", default=os.environ.get("CANS_SERVER"))
    parser.add_argument("--steps", type=int, default=100)
    parser.add_argument(
        "--delay", action="store_true", help="compute during the next backward pass"
    )
    options = parser.parse_args()
    device = torch.device("cpu")
    if torch.cuda.is_available():
        device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
        torch.cuda.set_device(device)
    if not options.servers:
        os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")
    dist.init_process_group("gloo" if device.type == "cpu" else "nccl")

    with contextlib.ExitStack() as replicas:
        servers = [options.servers]
        if not options.servers and dist.get_rank() == 0:
            servers = [",".join(replicas.enter_context(local_server(threads=1)) for _ in range(2))]
        dist.broadcast_object_list(servers)
        train(servers[0], options.steps, options.delay, device)
        dist.barrier()
    dist.destroy_process_group()


if __name__ == "__main__":
    main()

"""Prints the tables of docs/performance.md and docs/paper.md. Plots go to the build folder."""

import argparse
import re
from pathlib import Path

import torch

import checkpoints
import counts
import decomposition
import finetuning
import links
import memory
import optimizers
import paper
import peers
import scaling
import service
import tenants
from native import library, peak_gflops

SECTIONS = {
    "onednn": peers.onednn,
    "error": peers.error,
    "muon": peers.muon,
    "small": peers.small,
    "exact": peers.exact,
    "polar": decomposition.sizes,
    "rotation": decomposition.rotations,
    "layers": decomposition.layers,
    "weights": decomposition.real_weights,
    "inverse": peers.inverse,
    "retraction": peers.retraction,
    "peak": peers.peak,
    "scaling": scaling.scaling,
    "optimizer": optimizers.steps,
    "overhead": optimizers.overhead,
    "whole-model": optimizers.whole_model,
    "stiefel": optimizers.stiefel,
    "step-memory": optimizers.memory,
    "ranks": optimizers.ranks,
    "delay": optimizers.delay,
    "wire": links.streaming,
    "calls": links.small_calls,
    "compress": links.compression,
    "batching": service.batching,
    "idle": service.idle,
    "offload": service.offload,
    "isolation": tenants.isolation,
    "overload": tenants.overload,
    "checkpoint": checkpoints.streaming,
    "growth": memory.growth,
    "paper": paper.reproduce,
}
ON_REQUEST = {
    "soak": memory.soak,
    "floods": memory.floods,
    "faults": tenants.faults,
    "huge": memory.huge,
    "counts": counts.counts,
    "fine-tuning": finetuning.pretrained,
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument(
    "sections", nargs="*", help=f"of {', '.join(SECTIONS)}; or {', '.join(ON_REQUEST)}"
)
chosen = parser.parse_args().sections or SECTIONS
if unknown := set(chosen) - SECTIONS.keys() - ON_REQUEST.keys():
    parser.error(f"no section {unknown.pop()}")
torch.manual_seed(0)
model = re.search(r"model name\s*: (.*)|$", Path("/proc/cpuinfo").read_text())[1]
print(f"{model}, {library.KernelName().decode()}, {torch.get_num_threads()} threads,", end=" ")
print(f"f32 peak {peak_gflops():.0f} GFLOP/s, PyTorch {torch.__version__}")
for name in chosen:
    (SECTIONS | ON_REQUEST)[name]()

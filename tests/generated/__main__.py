"""Runs covers, in this process or on four ranks. A failure prints how to repeat it."""

import argparse
import itertools
import logging
import random
import sys
import tempfile
import time
import warnings

import torch
import torch.distributed as dist

from generated import cases, thawing, trial
from support.programs import Server
from support.ranks import launch

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--minutes", type=float, default=0, help="go on with new covers for so long")
parser.add_argument("--seed", type=int, default=0, help="of the first cover")
parser.add_argument("--where", choices=["here", "ranks", "both"], default="both")
parser.add_argument("--device", choices=["cpu", "cuda"], default="cpu", help="of the weights")
parser.add_argument("--count", type=int, help="run only the first so many of each cover")
parser.add_argument("--case", type=int, help="run only this one")
parser.add_argument(
    "--faults",
    type=lambda text: None if text == "all" else int(text),
    default=10,
    help="in each case, how many allocations fail and operations are interrupted, or 'all'",
)
options = parser.parse_args()
if options.device == "cuda" and options.where == "both":
    parser.error("--device cuda needs --where here or ranks: ranks cannot fork once CUDA is in use")


def run_cover(listed, seed, where, server, folder):
    warnings.filterwarnings("ignore", module=r"(torch|peft)\b")
    faults = "all" if options.faults is None else options.faults
    for number, case in enumerate(listed):
        try:
            if options.case in (None, number):
                placed = case | {"device": options.device}
                trial.run(
                    placed, 1000 * seed + number, server, f"{folder}/{number}", options.faults
                )
        except BaseException:
            if not dist.is_initialized() or dist.get_rank() == 0:
                print(
                    f"{case}\n--seed {seed} --where {where} --case {number} --faults {faults}",
                    f"--device {options.device}",
                    file=sys.stderr,
                )
            raise


logging.getLogger("torch.distributed.tensor._redistribute").setLevel(logging.ERROR)
torch.set_num_threads(1)  # The ranks are forked, and OpenMP's threads would not survive that.
end, count = time.monotonic() + 60 * options.minutes, 0
with Server("--threads=1") as running:
    for seed in itertools.count(options.seed):
        for where in ["ranks", "here"] if options.where == "both" else [options.where]:
            listed = cases.cover(seed, where == "ranks")[: options.count]
            with tempfile.TemporaryDirectory() as folder:
                arguments = listed, seed, where, running.address, folder
                if where == "ranks":
                    launch(4, run_cover, *arguments, device=options.device)
                else:
                    run_cover(*arguments)
            count += len(listed)
        if options.where == "both":
            for case in random.Random(seed).sample([*thawing.cases()], 50):
                with tempfile.TemporaryDirectory() as folder:
                    thawing.run(case, folder)
                count += 1
        print(f"seed {seed}: {count} cases have passed", flush=True)
        if time.monotonic() > end:
            break

"""Runs cases for a time, or a number of them. Each failure prints how to repeat it."""

import argparse
import itertools
import sys
import time

import torch

from cans_client import CansError
from structured import judge, trial

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--seed", type=int, default=0)
parser.add_argument("--only-gpu", action="store_true", help="leave out the other backends")
how_many = parser.add_mutually_exclusive_group(required=True)
how_many.add_argument("--minutes", type=float)
how_many.add_argument("--count", type=int)
how_many.add_argument("--case", type=int, help="run only this one")
options = parser.parse_args()

if options.minutes is not None:
    end = time.monotonic() + 60 * options.minutes
    numbers = itertools.takewhile(lambda _: time.monotonic() < end, itertools.count())
else:
    numbers = range(options.count) if options.case is None else [options.case]
torch.set_num_threads(1)
passed = failed = 0
with trial.backends(options.only_gpu) as backends:
    for number in numbers:
        case = trial.Case(options.seed, number, backends)
        try:
            case.run()
            passed += 1
        except (judge.BrokenPromiseError, CansError) as error:
            print(f"{case}: {error}", flush=True)
            failed += 1
print(f"{passed} cases passed and {failed} failed, in {', '.join(backends)}")
sys.exit(failed > 0)

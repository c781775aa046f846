"""A GPU's schedules, the inputs that 16 bits find hard, and the promise that must hold on them."""

from unittest import mock

import numpy as np
import torch

from cans_client import _engine
from cans_client._jobs import Deadline
from cans_client.torch._device import Device, interpreter
from cans_client.torch._optimizers.directions import budget
from support.linalg import gaussian, graded

# The most and the least that a singular value may be, and what is added to the interval's start.
_ALLOWED = {"fastest": (1.103, 0.892, 2**-10), "polynomial": (1.12, 0.84, 2**-7)}


def schedule_on(device, **settings):
    options = budget(0, **settings)
    return Device(_engine.Engine().schedule).schedule(options, torch.device(device), Deadline(None))


def hard_matrices(seed, longest=70_000):
    rng = np.random.default_rng(seed)
    for rows, cols in [(1, 1), (2, 2), (5, 3), (17, 17), (40, 96), (300, 64), (longest, 3)]:
        pair = gaussian(2, cols, seed=seed)
        signs = np.sign(gaussian(rows, 1, seed=seed))
        yield graded((rows, cols), 10 ** rng.uniform(1, 5), seed)
        yield np.outer(gaussian(rows, seed=seed), pair[0])
        yield np.full((rows, cols), rng.uniform(1, 2))
        yield np.sign(gaussian(rows, cols, seed=seed))
        yield pair[0] + rng.uniform(2e-3, 1e-2) * signs * pair[1]


def at_the_peak(n, count):
    """The least singular value is where Polar Switch's first circuit peaks."""
    rng = np.random.default_rng(n)
    spectra = np.repeat(rng.uniform(0.01, 0.9, (count, 1)), n, axis=1)
    spectra[:, 0], spectra[:, -1] = 1, rng.uniform(0.028, 0.038, count)
    u, v = np.linalg.qr(rng.standard_normal((2, count, n, n)))[0]
    return torch.from_numpy(u * spectra[:, None] @ v).float()


def with_repeated_entries(count):
    """Of rank two."""
    rng = np.random.default_rng(0)
    spectra = np.stack([np.ones(count), rng.uniform(0.8, 0.9, count)], axis=1)
    u, v = np.linalg.qr(rng.standard_normal((2, count, 2, 2)))[0]
    return torch.from_numpy(np.tile(u * spectra[:, None] @ v, (4, 4))).float()


def check_promise(a, factor, method, device):
    schedule, (above, below, added_to_a) = schedule_on("cuda", method=method), _ALLOWED[method]
    scaled = torch.from_numpy(a).float().to(device) * factor
    after = torch.linalg.svdvals(interpreter.run_schedule(scaled[None], schedule)[0].double())
    before = np.linalg.svd(a.astype(float), compute_uv=False)
    scale = (before**8).sum() ** (1 / 8)
    assert after[0] <= above
    assert after[(before > (schedule.interval[0] + added_to_a) * scale).sum() - 1] >= below


def check_values(stack, rank):
    above, below, _ = _ALLOWED["fastest"]
    after = torch.linalg.svdvals(interpreter.run_schedule(stack, schedule_on("cuda")))[:, :rank]
    assert below <= after.min() <= after.max() <= above


def spoilt(factor, always=False):
    """While it is entered, Polar Switch's result for the last matrix of a stack is multiplied."""

    def run(stack, schedule, *rest, original=interpreter.run_schedule, **named):
        result = original(stack, schedule, *rest, **named)
        if always or schedule.method != "polynomial":
            result[-1] *= factor
        return result

    return mock.patch.object(interpreter, "run_schedule", run)

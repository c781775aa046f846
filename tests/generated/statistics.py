"""Holds `statistics()` to the difference of a weight's copies from before and after a step."""

import pytest
import torch

from generated.reference import BF16, DELTA


def rms(tensor):
    return float(tensor.double().square().mean().sqrt())


def check(found, name, rule, old, new):
    """Take that weight's entries out of `found`. Its rule has just made the same step."""
    keys = ("update_rms", "update_ratio", "rank_share")
    size, ratio, share = (found.pop(f"{key}/{name}", None) for key in keys)
    if size is None:
        assert (ratio, share) == (None, None)
        assert torch.equal(old, new), f"{name} has moved, and has no statistics"
        return
    # Each entry's rounding is under its last place, and in at least f32's arithmetic.
    last_place = max(torch.finfo(new.dtype).eps, 2**-22) * torch.maximum(old.abs(), new.abs())
    change = rms(new.double() - old.double() + rule.decayed)
    allowed = rms(last_place + rule.decay_slack) + BF16 * change
    assert size == pytest.approx(change, abs=allowed), name
    assert ratio == pytest.approx(size / rms(new), rel=1e-5), name
    if rule.has_a_new_update:  # A Gaussian gradient has full rank, and the case asks for DELTA.
        assert share == pytest.approx(1, abs=2 * (DELTA + rule.noise)), name
    else:
        assert share is None, name

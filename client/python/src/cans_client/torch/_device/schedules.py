"""Chooses the circuits that keep a promise on a kind of device, and remembers them."""

from __future__ import annotations

import contextlib
from typing import Protocol

import torch

from cans_client._errors import InvalidArgumentError
from cans_client._jobs import Deadline, Options, messages
from cans_client._proto import orthogonalizer_pb2 as pb
from cans_client._proto.constants import MAX_DEGREE_IN_F16, MIN_DELTA_IN_F16
from cans_client._types import Schedule
from cans_client.torch._device import precision, retraction


class Source(Protocol):
    """The engine, the servers, or what the package ships."""

    def schedule(self, request: pb.GetScheduleRequest, deadline: Deadline) -> Schedule:
        """Look a schedule up."""


class Schedules:
    """Asks its source once for each."""

    def __init__(self, source: Source) -> None:
        """Nothing is asked yet."""
        self._source = source
        self._known: dict[tuple[bytes, torch.device], Schedule] = {}

    def get(self, options: Options, device: torch.device, deadline: Deadline) -> Schedule:
        """Take the options of budget mode or of a retraction."""
        key = options.SerializeToString(), device
        if key not in self._known:
            *preferred, last = requests(options, device)
            for request in preferred:
                with contextlib.suppress(InvalidArgumentError):
                    return self._known.setdefault(key, self._source.schedule(request, deadline))
            self._known[key] = self._source.schedule(last, deadline)
        return self._known[key]


def requests(options: Options, device: torch.device) -> list[pb.GetScheduleRequest]:
    """Return what to ask for, until one is not refused."""
    if isinstance(options, pb.RetractOptions):
        return [messages.schedule_request(None, retraction.STEPS, retraction.DELTA, 5, "f32", None)]
    budget, fastest = options.budget, options.method == pb.METHOD_FASTEST

    def ask(name: str, fastest: bool) -> pb.GetScheduleRequest:
        method = "fastest" if fastest else None
        query = None, budget.steps, budget.delta, budget.degrees, name, method
        return messages.schedule_request(*query)

    fits_f16 = budget.delta >= MIN_DELTA_IN_F16 and max(budget.degrees) <= MAX_DEGREE_IN_F16
    if fastest and fits_f16 and precision.has_f16(device):
        return [ask("f16", True)]
    if precision.has_bf16(device):
        return [ask("auto", False)]
    return [ask(name, fastest and device.type == "cpu") for name in ("f32", "f64")]

"""Chooses the circuits that keep a promise on a kind of device."""

import contextlib
import functools
import json
from collections.abc import Callable
from importlib import resources

import torch
from google.protobuf.json_format import ParseDict

from cans_client._errors import InvalidArgumentError, UnavailableError
from cans_client._jobs import Deadline, Options, messages
from cans_client._proto import orthogonalizer_pb2 as pb
from cans_client._proto.constants import MAX_DEGREE_IN_F16, MIN_DELTA_IN_F16
from cans_client._types import Schedule
from cans_client.torch._device import precision, retraction

Source = Callable[[pb.GetScheduleRequest, Deadline], Schedule]


def find(source: Source, options: Options, device: torch.device, deadline: Deadline) -> Schedule:
    """Take the options of budget mode or of a retraction."""
    *preferred, last = requests(options, device)
    for request in preferred:
        with contextlib.suppress(InvalidArgumentError):
            return source(request, deadline)
    return source(last, deadline)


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


def shipped(servers: Source | None, request: pb.GetScheduleRequest, deadline: Deadline) -> Schedule:
    """The source of a package that has no engine. `./run schedules` writes the defaults' ones."""
    if (found := _table().get(request.SerializeToString())) is not None:
        return found
    if servers is not None:
        return servers(request, deadline)
    raise UnavailableError(
        f"no schedule for ns_steps={request.steps}, delta={request.delta}, "
        f"degree={list(request.degrees)}: this cans-client has no engine, and holds only those "
        "of the defaults. Install it with the engine, name a server with server= or "
        "CANS_SERVER, or give ns_coefficients"
    )


@functools.cache
def _table() -> dict[bytes, Schedule]:
    table = {}
    for entry in json.loads((resources.files(__package__) / "shipped.json").read_bytes()):
        request = ParseDict(entry["request"], pb.GetScheduleRequest())
        response = ParseDict(entry["response"], pb.GetScheduleResponse())
        table[request.SerializeToString()] = messages.schedule(response)
    return table

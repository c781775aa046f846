"""The schedules of the default settings, for a package that has no engine to ask.

`./run schedules` has the engine write them into shipped.json.
"""

from __future__ import annotations

import functools
import json
from importlib import resources

from google.protobuf.json_format import ParseDict

from cans_client._errors import UnavailableError
from cans_client._jobs import Deadline, Service, messages
from cans_client._proto import orthogonalizer_pb2 as pb
from cans_client._types import Schedule


class Shipped:
    """A source of schedules, which asks the servers for those that it lacks."""

    def __init__(self, servers: Service | None) -> None:
        """Take None if there are no servers."""
        self._servers = servers

    def schedule(self, request: pb.GetScheduleRequest, deadline: Deadline) -> Schedule:
        """See `Service`."""
        if (found := _table().get(request.SerializeToString())) is not None:
            return found
        if self._servers is not None:
            return self._servers.schedule(request, deadline)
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

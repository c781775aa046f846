"""Has the engine write the schedules that the package ships. `./run schedules` runs it."""

import json

import torch
from google.protobuf.json_format import MessageToDict

from cans_client._engine import engine
from cans_client._jobs import messages
from cans_client._proto import orthogonalizer_pb2 as pb
from cans_client.torch._device import schedules
from cans_client.torch._optimizers.directions import budget
from support.programs import ROOT

FILE = ROOT / "client/python/src/cans_client/torch/_device/shipped.json"
DEVICES = ["cpu", "meta", "xla"]  # With fast f32, f16 and bf16.


def generate():
    defaults = [budget(0, method=method) for method in ("fastest", "polynomial")]
    entries = []
    for options in [*defaults, messages.retract_options({})]:
        for device in DEVICES:
            request = schedules.requests(options, torch.device(device))[0]
            response = pb.GetScheduleResponse(**engine._current().schedule(request))
            entry = {"request": MessageToDict(request), "response": MessageToDict(response)}
            if entry not in entries:
                entries.append(entry)
    return entries


if __name__ == "__main__":
    FILE.write_text("[\n" + ",\n".join(map(json.dumps, generate())) + "\n]\n")

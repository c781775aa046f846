"""The main job, on an installed wheel, beside libraries that bring their own Abseil.

The arguments are the modules to import, in order.
"""

import importlib
import sys

modules = {name: importlib.import_module(name) for name in sys.argv[1:]}
torch, cans = modules["torch"], modules["cans_client"]
assert "site-packages" in cans.__file__
assert cans._engine.engine.native.__file__.endswith(".abi3.so")

torch.manual_seed(0)
nn, tokens = torch.nn, torch.arange(100)
model = nn.Sequential(nn.Embedding(100, 64), nn.Linear(64, 256), nn.GELU(), nn.Linear(256, 100))
optimizer = importlib.import_module("cans_client.torch").MuonAdamW(model, lr=0.02, adamw_lr=1e-3)
for _ in range(100):
    optimizer.zero_grad()
    loss = nn.functional.cross_entropy(model(tokens), tokens.roll(1))
    loss.backward()
    optimizer.step()
assert loss < 0.5

a = torch.randn(90, 40, dtype=torch.float64)
left, _, right = torch.linalg.svd(a, full_matrices=False)
assert torch.dist(cans.polar(a)[0], left @ right) < 1e-12

# Each of the others runs its own C++ too.
flight = modules["pyarrow.flight"]
with (
    flight.FlightServerBase("grpc://127.0.0.1:0") as server,
    modules["grpc"].insecure_channel(f"127.0.0.1:{server.port}") as channel,
):
    modules["grpc"].channel_ready_future(channel).result(timeout=30)
print(f"Python {sys.version.split()[0]}, {' '.join(modules)}: loss {loss.item():.3f}")

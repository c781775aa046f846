"""What needs a real GPU: weights of real sizes, CUDA graphs, streams, and copies to a server."""

import numpy as np
import pytest
import torch
from torch import nn

import cans_client
from cans_client.torch import Muon, MuonAdamW, StiefelAdam, orthogonal, orthogonalize, to_stiefel_
from support import on_a_gpu
from support.programs import Server
from support.training import assert_same, randn, snapshot, train

pytestmark = [
    pytest.mark.skipif(not torch.cuda.is_available(), reason="it needs a GPU"),
    pytest.mark.filterwarnings("error::RuntimeWarning"),
]


@pytest.fixture(params=["on", "off"])
def kernels(request, monkeypatch):
    monkeypatch.setenv("CANS_GPU_KERNELS", request.param)


def on_the_gpu(*shapes, dtype=torch.float32):
    return [nn.Parameter(randn(*each, seed=i).to("cuda", dtype)) for i, each in enumerate(shapes)]


def singular_values(x):
    x = x.double() if x.shape[-2] >= x.shape[-1] else x.double().mT
    return torch.linalg.eigvalsh(x.mT @ x).clamp(min=0).sqrt().flip(-1)


def large_matrices(rows, cols):
    torch.manual_seed(rows + cols)
    n, draw = min(rows, cols), lambda *shape: torch.randn(shape, device="cuda")
    u, v = (torch.linalg.qr(draw(side, n))[0] for side in (rows, cols))
    places = torch.arange(1.0, n + 1, device="cuda")
    yield draw(rows, cols)
    yield draw(rows, cols).sign() + 3
    yield torch.full((rows, cols), 1.7, device="cuda")
    yield torch.eye(rows, cols, device="cuda")
    yield draw(rows, 1).sign() * draw(1, cols).sign() + 0.01 * draw(rows, cols)
    for power in (0.5, 1, 2):
        yield u * places**-power @ v.T


@pytest.mark.usefixtures("kernels")
@pytest.mark.parametrize(
    "shape", [(768, 768), (3072, 768), (1001, 2051), (4096, 4096), (50257, 768), (40, 300_000)]
)
def test_large_matrices_keep_the_promise(shape):
    stack = torch.stack([*large_matrices(*shape)])
    before, after = singular_values(stack), singular_values(orthogonalize(stack))
    start = on_a_gpu.schedule_on("cuda").interval[0] + 2**-10
    promised = before > start * torch.linalg.vector_norm(before, 8, 1, keepdim=True)
    assert after.max() <= 1.103
    assert after[promised].min() >= 0.892


@pytest.mark.parametrize(("method", "seed"), [("fastest", 0), ("fastest", 5), ("polynomial", 3)])
def test_hard_matrices_keep_it_in_pytorchs_operations(method, seed):
    for a in on_a_gpu.hard_matrices(seed):
        on_a_gpu.check_promise(a, 10.0 ** (10 * seed - 30), method, "cuda")


def test_the_protections_of_f16_hold_in_pytorchs_operations():
    for stack in (on_a_gpu.at_the_peak(2, 70_000), on_a_gpu.with_repeated_entries(70_000)):
        after = singular_values(orthogonalize(stack.cuda()).cpu())[:, :2]
        assert 0.892 <= after.min() <= after.max() <= 1.103


def language_model(dtype):
    torch.manual_seed(0)
    hidden = [nn.Linear(768, 768) for _ in range(6)]
    return nn.Sequential(nn.Embedding(3001, 768), *hidden, nn.Linear(768, 3001)).to("cuda", dtype)


@pytest.mark.usefixtures("kernels")
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_graph_takes_the_eager_steps(dtype):
    lr = torch.tensor(0.02, device="cuda")
    models = language_model(dtype), language_model(dtype)
    recorded, eager = (MuonAdamW(model, lr, lr, capturable=True) for model in models)
    for optimizer, model in zip((recorded, eager), models, strict=True):
        train(optimizer, [*model.parameters()], [0])
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        recorded.step()
    for step in range(3):
        lr.mul_(0.5)
        for i, pair in enumerate(zip(*(model.parameters() for model in models), strict=True)):
            gradient = randn(*pair[0].shape, seed=i + 99 * step) * (torch.nan if i == step else 1)
            for weight in pair:
                weight.grad.copy_(gradient)
        graph.replay(), eager.step()
    assert_same(snapshot(recorded), snapshot(eager))
    assert recorded.skipped == 3


@pytest.mark.usefixtures("kernels")
def test_small_steps_of_bf16_weights_are_kept_on_average():
    def movement(dtype):
        model = language_model(torch.bfloat16).to(dtype)
        weights = [weight for weight in model.parameters() if weight.ndim == 2]
        start, optimizer = [w.detach().double() for w in weights], MuonAdamW(model, 1e-4, 1e-5)
        train(optimizer, weights, [0] * 20)
        return [weight.detach().double() - old for weight, old in zip(weights, start, strict=True)]

    for narrow, wide in zip(movement(torch.bfloat16), movement(torch.float32), strict=True):
        assert float((narrow * wide).sum() / wide.square().sum()) == pytest.approx(1, abs=0.03)


def test_a_step_waits_for_the_device_once_or_never():
    for capturable, waits in ((False, 1), (True, 0)):
        model = language_model(torch.bfloat16)
        train(optimizer := MuonAdamW(model, capturable=capturable), [*model.parameters()], [0])
        with torch.profiler.profile() as profile:
            optimizer.step()
        assert [each.name for each in profile.events()].count("cudaStreamSynchronize") == waits


@pytest.fixture
def allow_shortcuts():
    """The function that allows TF32 and sums in f16, until the test ends."""

    def allow(on=True):
        torch.backends.cuda.matmul.allow_fp16_accumulation = on
        torch.set_float32_matmul_precision("high" if on else "highest")

    yield allow
    allow(False)


def test_the_trainers_settings_and_stream_change_no_bit(allow_shortcuts):
    def run():
        weights = on_the_gpu((2048, 2048), (100, 20_000), (64, 64))
        train(optimizer := Muon(weights), weights, range(2))
        return snapshot(optimizer)

    expected = run()
    allow_shortcuts()
    with torch.autocast("cuda"), torch.cuda.stream(torch.cuda.Stream()):
        assert_same(run(), expected)


@pytest.mark.parametrize("settings", [{}, {"delay": True}, {"compress": True}])
def test_a_server_on_the_same_gpu_takes_the_local_steps(settings):
    """Long work is queued ahead of each step, so a copy that did not wait would get old values."""
    shapes, busy = [(3072, 768), (768, 2304), (96, 32)], torch.ones(8192, 8192, device="cuda")
    ours, theirs = on_the_gpu(*shapes), on_the_gpu(*shapes)
    with Server("--backend=cuda") as server:
        served = Muon(ours, 1, 0, server=server.address, **settings)
        served.register_step_pre_hook(lambda *_: (busy @ busy, None)[1])
        local = Muon(theirs, 1, 0, delay=served._arguments["delay"])
        for optimizer, weights in ((served, ours), (local, theirs)):
            train(optimizer, weights, range(3))
            optimizer.flush()
        assert server.answered() >= 9
    for found, expected, start in zip(ours, theirs, on_the_gpu(*shapes), strict=True):
        assert (found - expected).norm() < 0.03 * (expected - start).norm()


@pytest.mark.parametrize(("dtype", "bound"), [(torch.float32, 5e-6), (torch.float64, 1e-13)])
def test_stiefel_weights_stay_orthonormal(dtype, bound):
    weights = on_the_gpu((2048, 512), (300, 300), (8, 30_000), dtype=dtype)
    for weight in weights:
        to_stiefel_(weight)
    train(StiefelAdam(weights, 0.1), weights, range(3))
    assert max((singular_values(weight) - 1).abs().max() for weight in weights) < bound


@pytest.mark.parametrize("shape", [(100, 3, 3), (2, 40, 24)])
def test_polar_and_its_gradient_match_an_svd(shape):
    (a,), weights = on_the_gpu(shape, dtype=torch.float64), randn(*shape, seed=9).cuda()
    u, _, vt = torch.linalg.svd(a, full_matrices=False)
    found, expected = cans_client.polar(a)[0], u @ vt
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(
        *(torch.autograd.grad((x * weights).sum(), a) for x in (found, expected))
    )


def test_an_orthogonal_layer_learns_with_tf32_allowed(allow_shortcuts):
    allow_shortcuts()
    torch.manual_seed(0)
    layer = orthogonal(nn.Linear(32, 8, bias=False, device="cuda"))
    target = torch.eye(8, 32, device="cuda")
    optimizer = torch.optim.SGD(layer.parameters(), 0.2)
    for _ in range(60):
        optimizer.zero_grad()
        (layer.weight - target).square().sum().backward()
        optimizer.step()
    assert np.allclose(layer.weight.detach().cpu(), target.cpu(), atol=1e-3)


def test_orthogonalize_compiles_whole():
    x = randn(6, 768, 1024, seed=0).cuda().bfloat16()
    compiled = torch.compile(
        lambda x: 2 * orthogonalize(x + 1), fullgraph=True, backend="aot_eager"
    )
    assert_same(compiled(x), 2 * orthogonalize(x + 1))

"""Each kernel by itself, beside PyTorch in f64."""

import pytest
import torch
from torch.utils.flop_counter import FlopCounterMode
from triton.runtime.interpreter import InterpreterBuilder

import support.counting  # noqa: F401 (it gives our operators their flops)
from cans_client.torch import MuonAdamW
from cans_client.torch._device import interpreter, kernels
from cans_client.torch._device.kernels.operators import MAX_SIDE
from support import counting
from support.on_a_gpu import schedule_on
from support.training import randn

SHORT = [torch.float16, torch.bfloat16]


def assert_rounded_once(found, exact, dtype):
    """Half a unit in the last place, and a little for the sums in f32."""
    slack = 1e-5 * exact.abs().max()
    assert (
        (found.double() - exact).abs() <= exact.abs() * torch.finfo(dtype).eps / 2 + slack
    ).all()


@pytest.mark.parametrize("dtype", SHORT)
@pytest.mark.parametrize("by_rows", [False, True])
@pytest.mark.parametrize("shape", [(1, 8, 8), (3, 200, 136), (2, 72, 264), (1, 8, 1288)])
def test_gram_matrices(device, dtype, by_rows, shape):
    """The last has more rows of tiles than are scheduled together."""
    x = randn(*shape, seed=0).to(device, dtype)
    found = kernels.gram(x if by_rows else x.mT.contiguous().mT)
    assert_rounded_once(found, x.double().mT @ x.double(), torch.float32)


@pytest.mark.parametrize("dtype", SHORT)
@pytest.mark.parametrize("scaled", [False, True])
def test_a_product_whose_terms_cancel_is_rounded_once(device, dtype, scaled):
    half = randn(3, 152, 152, seed=0)
    left = (half + half.mT).to(device, dtype)
    scale = torch.tensor([1, 0.3, -7], device=device).view(3, 1, 1) if scaled else None
    square, factor = left.double() @ left.double(), 1 if scale is None else scale.double()
    addend = (0.99 * square / factor).to(torch.float32 if scaled else dtype)
    found = kernels.symmetric_product(left, left, addend, scale, 1.5, -1.5, 0.37)
    exact = 1.5 * (square - factor * addend.double()) + 0.37 * torch.eye(152, device=device)
    slack = 1e-6 * square.abs().max()
    assert ((found - exact).abs() <= exact.abs() * torch.finfo(dtype).eps / 2 + slack).all()


@pytest.mark.parametrize("by_rows", [False, True])
def test_offsets_may_pass_32_bits(device, by_rows):
    """Only the entries that are used are touched, so the host maps little of this memory."""
    memory = torch.empty(2**31 + 2**29, dtype=torch.float16, device=device)
    for shape, strides in [((3, 8, 8), (2**30 + 8, 8, 1)), ((1, 136, 136), (0, MAX_SIDE, 1))]:
        x = memory.as_strided(shape, strides).copy_(randn(*shape, seed=0))
        x = x if by_rows else x.mT
        assert_rounded_once(kernels.gram(x), x.double().mT @ x.double(), torch.float32)


def test_a_side_that_the_kernel_would_misread_is_refused(device):
    with pytest.raises(ValueError, match="multiples of 8"):
        kernels.gram(torch.ones(1, 16, 12, dtype=torch.float16, device=device))
    memory = torch.empty(8 * (MAX_SIDE + 8), dtype=torch.float16, device=device).view(1, 8, -1)
    with pytest.raises(ValueError, match=f"up to {MAX_SIDE}"):
        kernels.gram(memory[:, :, :8])
    assert not kernels.can_multiply(memory, torch.float16)


def test_pytorchs_own_checks_of_an_operator(device):
    x, scale = torch.ones(2, 8, 8, device=device), torch.ones(2, device=device)
    for operator, arguments in [
        (kernels.gram, (x.half(),)),
        (kernels.gram, (x.half().mT,)),
        (kernels.symmetric_product, (x.half(), x.half(), x, scale, 1.0, 2.0, 3.0)),
        (kernels.symmetric_product, (x.half(), x.half(), x.half(), None, 1.0, 2.0, 3.0)),
        (kernels.blend, ([x[0].clone(), x[1].clone()], list(x), scale, scale, [])),
    ]:
        assert set(torch.library.opcheck(operator, arguments).values()) == {"SUCCESS"}


def test_the_flops_are_those_of_the_tiles_that_run(device, monkeypatch):
    if device.type != "cpu":
        pytest.skip("only the interpreter shows each tile's product")

    stack, schedule, run = randn(2, 203, 150, seed=0), schedule_on("cuda"), []
    assert kernels.can_multiply(stack, torch.float16)
    dot = InterpreterBuilder.create_dot

    def counted(self, a, b, *rest):
        run.append(2 * a.data.size * b.data.shape[1])
        return dot(self, a, b, *rest)

    monkeypatch.setattr(InterpreterBuilder, "create_dot", counted)
    with FlopCounterMode(display=False) as counter:
        interpreter.run_schedule(stack, schedule)
    counts = counter.get_flop_counts()["Global"]
    assert counts[torch.ops.cans.gram] + counts[torch.ops.cans.symmetric_product] == sum(run) > 0


def test_the_operators_compile_into_one_graph(device):
    def step(weight, x, factors):
        gram = kernels.gram(x.mT)
        rounded = gram.half()
        update = kernels.symmetric_product(rounded, rounded, gram, factors, 0.01, -1.0, 2.0)
        kernels.blend([weight], [update[0].bfloat16()], factors, -factors, [])

    x, factors = randn(1, 16, 40, seed=0).to(device).half(), torch.tensor([0.5], device=device)
    eager, compiled = torch.ones(2, 16, 16, device=device)
    step(eager, x, factors)
    torch.compile(
        step, fullgraph=True, backend="aot_eager" if device.type == "cpu" else "inductor"
    )(compiled, x, factors)
    assert torch.equal(eager, compiled)
    assert (eager != 1).all()


@pytest.mark.parametrize("dtype", SHORT)
def test_cudas_nan_survives_the_noise(device, dtype):
    target = torch.ones(8, 8, dtype=dtype, device=device)
    nan = torch.tensor([0x7FFFFFFF], dtype=torch.int32, device=device).view(torch.float32)
    hashes = [torch.arange(8, device=device).int().view(shape) for shape in ((1, 8, 1), (1, 1, 8))]
    kernels.blend([target], [target.clone()], nan, torch.ones_like(nan), hashes)
    assert target.isnan().all()


@pytest.mark.parametrize("dtype", SHORT)
@pytest.mark.parametrize("shape", [(19, 300), (5, 3, 40)])
def test_adamw_rounds_as_pytorchs_operations_do(device, dtype, shape, monkeypatch):
    def run():
        params = [(randn(*shape, seed=i) * 1e-5**i).to(device, dtype) for i in range(2)]
        # PyTorch's CUDA kernel takes 1 − β₂ in f32, so this β₂ is one that f32 holds.
        group = {"params": params, "use_muon": False, "betas": (0.9, 1 - 2**-10)}
        optimizer = MuonAdamW([group], capturable=True)
        for step in range(3):
            for i, weight in enumerate(params):
                weight.grad = (randn(*shape, seed=step + 5) / (step != i)).to(weight)
            with counting.Operations() as operations:
                optimizer.step()
        state = [value for each in optimizer.state.values() for value in each.values()]
        return torch.cat([t.flatten().to(dtype) for t in (*params, *state)]), operations.names

    ours, names = run()
    assert "adamw" in names
    monkeypatch.setenv("CANS_GPU_KERNELS", "off")
    assert (ours != run()[0]).float().mean() <= 0.002

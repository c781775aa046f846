"""What real GPUs do that a CPU does not, emulated on the CPU."""

import contextlib

import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

from cans_client import CansError
from cans_client.torch import Muon, StiefelSGD, _device, _tasks, orthogonalize
from cans_client.torch._device import precision
from cans_client.torch._function import _backend
from support.on_a_gpu import schedule_on, spoilt
from support.training import assert_same, randn, snapshot, train, weights


@pytest.fixture(autouse=True)
def _on_a_gpu(monkeypatch):
    has_f16 = precision.has_f16
    monkeypatch.setattr(_tasks, "suits_the_engine", lambda job: False)
    monkeypatch.setattr(precision, "has_f16", lambda device: has_f16(torch.device("cuda")))
    _backend.cache_clear()
    yield
    _backend.cache_clear()


def test_rocm_does_not_take_f16(monkeypatch):
    monkeypatch.setattr(torch.version, "hip", "7.0")
    assert schedule_on("cuda").precision != "f16"


def test_products_that_flush_subnormals_leave_the_weight_right(monkeypatch):
    def flushed(each):
        is_f16 = torch.is_tensor(each) and each.dtype == torch.float16
        return each.float().masked_fill_(each.abs() < 2**-14, 0) if is_f16 else each

    def baddbmm(addend, a, b, original=torch.baddbmm, **numbers):
        return original(addend.float(), flushed(a), flushed(b), **numbers).to(addend.dtype)

    monkeypatch.setattr(torch, "baddbmm", baddbmm)
    monkeypatch.setattr(_device.products, "_unrounded", lambda a, b: flushed(a) @ flushed(b))
    u, v = torch.linalg.qr(randn(2, 2048, 2048, seed=0))[0]
    weight = nn.Parameter(torch.zeros(2048, 2048))
    weight.grad = u / torch.arange(1.0, 2049) ** 2 @ v.T
    with pytest.warns(RuntimeWarning, match="again with polynomials"):
        Muon([weight], 1).step()
    values = -(u.T @ weight.detach() @ v).diagonal()
    assert 0.85 < values[:20].min() <= values.max() < 1.12


@pytest.mark.parametrize("factor", [torch.nan, 1.3])
@pytest.mark.parametrize("settings", [{}, {"delay": True}, {"normuon_beta": 0.9}], ids=str)
def test_a_bad_result_is_computed_again_with_polynomials(factor, settings):
    ours, theirs = weights((24, 8), (24, 8)), weights((24, 8), (24, 8))
    with spoilt(factor), pytest.warns(RuntimeWarning, match=r"\[0\]\[1\]: cpu gave a result"):
        train(Muon(ours, **settings), ours, range(3))
    train(Muon(theirs, method="polynomial", **settings), theirs, range(3))
    assert_same(ours, theirs)


def test_the_function_does_so_too():
    with spoilt(torch.nan), pytest.warns(RuntimeWarning, match="polynomials"):
        values = torch.linalg.svdvals(orthogonalize(randn(3, 24, 8, seed=0)))
    assert 0.85 < values.min() <= values.max() < 1.12


@pytest.mark.filterwarnings("ignore:.*again with polynomials")
def test_if_polynomials_fail_too_nothing_changes():
    train(optimizer := Muon(params := weights((24, 8))), params, [0])
    before = snapshot(optimizer)
    with spoilt(2, always=True), pytest.raises(CansError, match="too large"):
        optimizer.step()
    assert_same(snapshot(optimizer), before)


@pytest.mark.parametrize("factor", [torch.nan, 1.3])
def test_a_capturable_step_skips_that_weight(factor):
    params, starts = weights((24, 8), (24, 8)), weights((24, 8), (24, 8))
    with spoilt(factor):
        train(optimizer := Muon(params, capturable=True), params, [0])
    assert optimizer.skipped == 1
    assert list(map(torch.equal, params, starts)) == [False, True]
    assert not optimizer.state[params[1]]["momentum_buffer"].any()


class Products(TorchDispatchMode):
    """Records each product's type, and the settings that it ran under."""

    def __init__(self):
        super().__init__()
        self.seen = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if function.__name__.split(".")[0].endswith("mm"):
            self.seen.append((args[0].dtype, *settings_now()))
        return function(*args, **(kwargs or {}))


def settings_now():
    older = None
    with contextlib.suppress(RuntimeError):
        older = torch.get_float32_matmul_precision()
    return older, *(b.matmul.fp32_precision for b in (torch.backends.cuda, torch.backends.mkldnn))


@pytest.mark.parametrize("how", ["high", "medium", "the newer setting"])
def test_a_retraction_is_in_true_f32_whatever_the_trainer_allows(how, request):
    def restore():
        torch.set_float32_matmul_precision("highest")
        torch.backends.cuda.matmul.fp32_precision = "none"
        torch.backends.mkldnn.matmul.fp32_precision = "none"

    request.addfinalizer(restore)
    train(optimizer := StiefelSGD(params := weights((24, 8)), 0.01), params, [0])
    if how == "the newer setting":
        torch.backends.cuda.matmul.fp32_precision = "tf32"
        torch.backends.mkldnn.matmul.fp32_precision = "tf32"
    else:
        torch.set_float32_matmul_precision(how)
    before = settings_now()
    with Products() as products:
        optimizer.step()
    # The first two find the step's direction, which may be as rough as a gradient.
    assert set(products.seen[2:]) == {(torch.float32, "highest", "ieee", "ieee")}
    assert settings_now() == before

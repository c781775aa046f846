"""Whatever is wrong with Triton or a kernel, a step warns once and uses PyTorch's operations."""

import importlib.util
import subprocess
import sys
import warnings
from pathlib import Path

import pytest
import torch
from torch import nn

from cans_client import CansError, InvalidArgumentError
from cans_client.torch import Muon
from cans_client.torch._device import kernels
from cans_client.torch._device.kernels import choice, operators, source
from support.training import assert_same, randn, snapshot

SOURCE = source.__name__


def optimizer_on(device):
    weight = nn.Parameter(randn(24, 40, seed=0).to(device, torch.bfloat16))
    weight.grad = randn(24, 40, seed=1).to(weight)
    return Muon([weight], stochastic_rounding=True)


def two_steps(device):
    """Return the state after them, and our warnings."""
    optimizer = optimizer_on(device)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        optimizer.step(), optimizer.step()
    return snapshot(optimizer), [str(w.message) for w in caught if "CANS" in str(w.message)]


@pytest.fixture
def plain(device, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("CANS_GPU_KERNELS", "off")
        patch.setitem(sys.modules, SOURCE, None)
        state, said = two_steps(device)
    assert said == []
    return state


def use_changed_source(monkeypatch, folder, old, new):
    text = Path(source.__file__).read_text()
    assert text.count(old) == 1
    (path := folder / "changed.py").write_text(text.replace(old, new))
    spec = importlib.util.spec_from_file_location("changed", path)
    spec.loader.exec_module(changed := importlib.util.module_from_spec(spec))
    monkeypatch.setitem(sys.modules, SOURCE, changed)


@pytest.mark.usefixtures("untried")
@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("if j < i:", "if j < i - 1:"),
        ("tl.dot(x, y, sums)", "tl.dot(x, y, sums).to(tl.float16).to(tl.float32)"),
        ("a * sums +", "a * sums.to(left.dtype.element_ty).to(tl.float32) +"),
        ("tl.load(scale + member)", "tl.load(scale)"),
        ("int32) - done", "int32) - done - 1"),
        ("rows == cols, c", "rows == cols, 0.0"),
        ("right += member * stride + first", "right += first"),
    ],
)
def test_a_product_that_is_wrong_on_purpose(device, plain, monkeypatch, tmp_path, old, new):
    use_changed_source(monkeypatch, tmp_path, old, new)
    state, (warning,) = two_steps(device)
    assert "differs from PyTorch's" in warning
    assert_same(state, plain)


@pytest.mark.usefixtures("untried")
@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("share == 0, 0.0", "share == 9, 0.0"),
        ("noise >> 16", "noise >> 17"),
        ("keep + member", "keep"),
    ],
)
def test_a_blend_that_is_wrong_on_purpose(device, plain, monkeypatch, tmp_path, old, new):
    monkeypatch.setattr(kernels, "can_multiply", lambda stack, dtype: False)
    use_changed_source(monkeypatch, tmp_path, old, new)
    state, (warning,) = two_steps(device)
    assert "keep·T + take·S differs from PyTorch's" in warning
    assert_same(state, plain)


@pytest.mark.usefixtures("untried")
def test_without_triton(device, plain, monkeypatch):
    monkeypatch.delitem(sys.modules, SOURCE)
    monkeypatch.setitem(sys.modules, "triton", None)
    state, (warning,) = two_steps(device)
    assert "ModuleNotFoundError: import of triton" in warning
    assert_same(state, plain)


@pytest.mark.usefixtures("untried")
def test_a_kernel_that_does_not_compile(device, plain, monkeypatch, tmp_path):
    use_changed_source(monkeypatch, tmp_path, "tl.swizzle2d", "tl.renamed")
    state, (warning,) = two_steps(device)
    assert "renamed" in warning
    assert_same(state, plain)


@pytest.mark.usefixtures("untried")
def test_no_trial_runs_inside_a_recording(device, plain, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(choice, "_is_recording", lambda device: True)
        state, said = two_steps(device)
    assert len(set(said)) == 1
    assert "take one step before you record" in said[0]
    assert_same(state, plain)
    assert two_steps(device)[1] == []
    assert len(choice._passed) == 2


@pytest.mark.usefixtures("untried")
@pytest.mark.parametrize("failing", ["gram", "blend"])
def test_a_trial_without_memory_fails_the_whole_step_and_is_taken_again(
    device, monkeypatch, failing
):
    def full(*arguments):
        raise torch.OutOfMemoryError

    before = snapshot(optimizer := optimizer_on(device))
    with monkeypatch.context() as patch:
        patch.setattr(operators, failing, full)
        with pytest.raises(torch.OutOfMemoryError):
            optimizer.step()
    assert_same(snapshot(optimizer), before)
    assert two_steps(device)[1] == []
    assert len(choice._passed) == 2


@pytest.mark.usefixtures("untried")
def test_a_trial_leaves_the_trainers_seed_alone_and_ignores_its_defaults(device):
    optimizer, seed = optimizer_on(device), torch.get_rng_state()
    with torch.device("meta"), torch.autocast(device.type), warnings.catch_warnings():
        warnings.simplefilter("error")
        assert kernels.can_multiply(optimizer.param_groups[0]["params"][0][None], torch.float16)
    assert torch.equal(torch.get_rng_state(), seed)


def test_another_value_of_the_variable_is_refused(device, monkeypatch):
    monkeypatch.setenv("CANS_GPU_KERNELS", "0")
    with pytest.raises(InvalidArgumentError, match="CANS_GPU_KERNELS=0 is not 'on' or 'off'"):
        optimizer_on(device).step()


@pytest.mark.parametrize(
    ("capability", "hip", "expected"),
    [((7, 5), None, False), ((8, 0), None, True), ((12, 0), None, True), ((9, 4), "7.0", False)],
)
def test_the_kinds_of_device(monkeypatch, capability, hip, expected):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda device: capability)
    monkeypatch.setattr(torch.version, "hip", hip)
    has_kernels = choice.run_on.__wrapped__
    assert has_kernels(torch.device("cuda")) is expected
    assert not any(has_kernels(torch.device(name)) for name in ("cpu", "mps", "xpu"))


def test_steps_on_the_cpu_and_without_values_need_no_triton():
    program = f"""
import sys
sys.modules["triton"] = None
import torch
from cans_client.torch import Muon
from support import counting
assert "gram" in counting.of_a_step(Muon, [(4096, 4096)]).names
weight = torch.nn.Parameter(torch.zeros(600, 600))
weight.grad = torch.eye(600)
Muon([weight]).step()
assert weight.any() and {SOURCE!r} not in sys.modules
"""
    subprocess.run([sys.executable, "-W", "error::RuntimeWarning", "-c", program], check=True)


@pytest.mark.usefixtures("untried")
def test_a_store_that_is_missing_in_one_layout_is_found(device, monkeypatch):
    """A GPU's allocator gives the second result the first one's memory."""
    results, gram = [], operators.gram
    monkeypatch.setattr(operators, "gram", lambda x: results.append(gram(x)) or results[0])
    (warning,) = two_steps(device)[1]
    assert "XᵀX differs" in warning


@pytest.mark.usefixtures("untried")
@pytest.mark.parametrize(
    ("old", "new"), [("correction == 0", "correction == 9"), ("noise >> 19", "noise >> 20")]
)
def test_an_adamw_that_is_wrong_on_purpose(device, monkeypatch, tmp_path, old, new):
    use_changed_source(monkeypatch, tmp_path, old, new)
    operands = [[torch.ones(8, 8, device=device, dtype=t)] for t in [torch.half] * 2 + [None] * 2]
    with pytest.warns(RuntimeWarning, match="AdamW's step differs"):
        assert not kernels.can_adamw(operands)


@pytest.mark.usefixtures("untried")
def test_one_of_several_ranks_does_not_go_its_own_way(device, monkeypatch):
    before = snapshot(optimizer := optimizer_on(device))
    monkeypatch.setitem(sys.modules, SOURCE, None)
    monkeypatch.setattr(torch.distributed, "is_initialized", lambda: True)
    monkeypatch.setattr(torch.distributed, "get_world_size", lambda: 2)
    with pytest.raises(CansError, match="CANS_GPU_KERNELS=off on all ranks"):
        optimizer.step()
    assert_same(snapshot(optimizer), before)

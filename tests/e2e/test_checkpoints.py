"""Files that `cans` could misread or miswrite without a sign."""

import numpy as np
import pytest
import torch
from safetensors.torch import load_file, save_file

from support.linalg import gaussian, polar
from support.programs import CANS, run
from support.training import randn


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch, server):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("CANS_SERVER", server.address)


@pytest.mark.parametrize(
    ("weight", "dtype", "scales"),
    [
        ("weight", torch.float8_e4m3fn, "weight_scale_inv"),
        ("qweight", torch.int32, "scales"),
        ("weight", torch.uint8, "absmax"),
        ("blocks", torch.uint8, "scales"),
    ],
)
def test_a_quantized_checkpoint_is_refused(weight, dtype, scales, tmp_path):
    tensors = {f"a.{weight}": torch.ones(8, 8).to(dtype), f"a.{scales}": randn(2, 2, seed=0)}
    save_file(tensors, "in.safetensors")
    done = run(CANS, "orthogonalize", "in.safetensors", "--out=out.safetensors", status=2)
    assert f"a.{weight}" in done.stderr
    assert "quantized" in done.stderr
    assert not (tmp_path / "out.safetensors").exists()


def test_a_kernel_needs_its_flag():
    kernel = randn(64, 32, 1, 1, seed=0)
    save_file({"conv.weight": kernel}, "in.safetensors")
    command = CANS, "orthogonalize", "in.safetensors", "--out=out.safetensors"
    assert "--flatten or --batch" in run(*command, status=2).stderr
    run(*command, "--flatten", "--batch", status=2)
    for flag, expected in [("--flatten", polar(kernel.flatten(1))), ("--batch", kernel.sign())]:
        run(*command, flag)
        found = load_file("out.safetensors")["conv.weight"]
        np.testing.assert_allclose(found.view(expected.shape), expected, atol=1e-5)


@pytest.mark.parametrize(("step", "size"), [(1e-9, 1e8), (1e9, 1e-10), (1e30, 1)])
def test_a_step_keeps_its_range_whatever_the_points_type(step, size):
    point, change = polar(gaussian(9, 4)).astype(np.float16), step * gaussian(9, 4, seed=1)
    np.save("point.npy", point)
    np.save("step.npy", change)
    run(CANS, "retract", "point.npy", "step.npy", "--step-size", size, "--out=out.npy")
    np.testing.assert_allclose(np.load("out.npy"), polar(point + size * change), atol=2e-3)


@pytest.mark.parametrize("name", ["o.npz", "o.pt", "o.csv"])
def test_a_name_that_promises_another_format_is_refused(name, tmp_path):
    np.save("in.npy", gaussian(4, 3))
    assert "cannot be written" in run(CANS, "orthogonalize", "in.npy", "-o", name, status=2).stderr
    assert not (tmp_path / name).exists()

"""Every variant that steps can ask for, compiled for real GPUs."""

import json
import os
import subprocess
import sys

import pytest


def compile_for(capability, shared):
    env = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
    command = [sys.executable, "-m", "support.compiled", str(capability), str(shared)]
    return json.loads(subprocess.run(command, env=env, stdout=subprocess.PIPE, check=True).stdout)


# The most shared memory for a block is from the CUDA C++ Programming Guide.
@pytest.mark.parametrize(
    ("capability", "shared_kib", "instruction"),
    [
        (80, 163, "mma.sync"),
        pytest.param(89, 99, "mma.sync", marks=pytest.mark.slow),
        (90, 227, "wgmma.mma_async"),
        (100, 227, "tcgen05.mma"),
    ],
)
def test_each_variant(capability, shared_kib, instruction):
    found = compile_for(capability, shared_kib << 10)
    assert found["warnings"] == []
    names = [each["name"] for each in found["kernels"]]
    assert names == ["product"] * 8 + ["blend"] * 7 + ["adamw"] * 2
    for kernel in found["kernels"]:
        assert kernel["tried"], "a step compiled it, which could fail halfway through the changes"
        assert (kernel["stack"], kernel["local"]) == (0, 0), "it spills"
        assert kernel["shared"] <= shared_kib << 10
        assert kernel["offsets"] == ["i32"] * (kernel["name"] == "product") + ["i64"]
        if kernel["name"] == "product":
            assert kernel["tensor_cores"] == [instruction]
            assert kernel["copies_ahead"]


def test_a_device_with_too_little_shared_memory_gets_pytorchs_operations():
    (warning,) = compile_for(80, 48 << 10)["warnings"]
    assert "out of resource: shared memory" in warning

"""What the build makes of the CUDA toolkit that it finds."""

import re
import shutil
from pathlib import Path

import pytest

from support import ptx
from support.programs import ROOT, run

PROJECT = f"""
cmake_minimum_required(VERSION 3.25)
project(probe CXX)
set(PROJECT_SOURCE_DIR {ROOT})
include({ROOT}/cmake/Cuda.cmake)
message(STATUS "usable ${{CANS_CUDA_USABLE}}, for ${{CMAKE_CUDA_ARCHITECTURES}}.")
"""
OLD_CODES = "sm_50 sm_70 sm_75 sm_80 sm_86 sm_89 sm_90"


def configure(folder, behaviour):
    """With an nvcc that does `behaviour` first, and then is the real one."""
    if not (nvcc := shutil.which("nvcc")):
        pytest.skip("there is no nvcc")
    (folder / "CMakeLists.txt").write_text(PROJECT)
    (folder / "bin").mkdir()
    fake = folder / "bin/nvcc"
    fake.write_text(
        f'#!/bin/sh\ncase "$*" in {behaviour};; esac\nexec {Path(nvcc).resolve()} "$@"\n'
    )
    fake.chmod(0o755)
    done = run("cmake", "-S", folder, "-B", folder / "build", f"-DCUDAToolkit_ROOT={folder}")
    return " ".join((done.stdout + done.stderr).split())


def test_the_architectures_are_the_toolkits(tmp_path):
    said = configure(tmp_path, f'--list-gpu-code) printf "%s\\n" {OLD_CODES}; exit')
    assert "usable ON, for 75-real;80-real;90." in said


@pytest.mark.parametrize(
    ("behaviour", "cause"),
    [
        ("--version) echo release 11.8, V11.8.89; exit", "needs CUDA 12.0 or later"),
        ("*.cu*) echo unsupported GNU version; exit 1", "unsupported GNU version"),
    ],
)
def test_an_unusable_toolkit_costs_only_the_plugin(tmp_path, behaviour, cause):
    said = configure(tmp_path, behaviour)
    assert "usable OFF" in said
    assert cause in said


def test_the_finishing_kernel_has_vector_loads_and_no_division_in_its_loops():
    if not shutil.which("nvcc"):
        pytest.skip("there is no nvcc")
    found = ptx.finishing_loops()
    assert sorted(found) == ["bf16", "f16", "f32", "f64"]
    for loops in found.values():
        predicting, finishing = sorted(len(loop) / ptx.ELEMENTS for loop in loops)
        assert predicting <= 20
        assert finishing <= 41
        for loop in loops:
            assert any("ld.global.v" in line for line in loop)
            assert not any(re.search(r"\b(div|rem|call)\b", line) for line in loop)

"""The examples of docs/rpc.md, which use nothing of ours but the proto."""

import base64
import json
import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

from support.manual import example
from support.programs import ROOT, run, run_python

PAGE, ADDRESS = "docs/rpc.md", "127.0.0.1:50051"
DEBIANS_GO_LIBRARIES = "/usr/share/gocode"


def shell(section, number, folder, address=ADDRESS):
    (folder / "proto").symlink_to(ROOT / "proto")
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    text = example(PAGE, "sh", section)[number].replace(ADDRESS, address)
    return run("sh", "-ec", text, env={"PATH": path}, cwd=folder).stdout


def test_grpcurl(server, tmp_path):
    if not shutil.which("grpcurl"):
        pytest.skip("there is no grpcurl, and no conda to install it")
    printed = shell("One call", 0, tmp_path, server.address)
    health, answer = json.loads("[" + printed.replace("}\n{", "},{") + "]")
    assert health == {"status": "SERVING"}
    values = np.frombuffer(base64.b64decode(answer["tensor"]["data"]), "<f4")
    np.testing.assert_allclose(values, [1, 0, 0, -1], atol=1e-6)


def test_the_streaming_client(server, tmp_path):
    shell("Generating stubs", 0, tmp_path)
    (program,) = example(PAGE, "python")
    checks = """
left, _, right = np.linalg.svd(a, full_matrices=False)
assert u.nbytes > 4 << 20 and np.linalg.norm(u - left @ right, 2) <= 0.1
with grpc.insecure_channel("127.0.0.1:50051") as channel:
    orthogonalize(OrthogonalizerStub(channel), a * np.nan)
"""
    text = (program + checks).replace(ADDRESS, server.address)
    done = run_python(text, env={"PYTHONPATH": str(tmp_path / "stubs")}, status=1)
    assert "RuntimeError: 1572864 values are NaN" in done.stderr


def test_the_go_stubs_compile(tmp_path):
    if not Path(DEBIANS_GO_LIBRARIES, "src/google.golang.org/grpc").exists():
        pytest.skip("the distribution's Go libraries are not installed")
    (tmp_path / "stubs").mkdir()
    shell("Generating stubs", 1, tmp_path)
    (tmp_path / "main.go").write_text("""package main
import "cans/v1"
func main() { var _ cansv1.OrthogonalizerClient; println(cansv1.DType_DTYPE_F32.String()) }
""")
    (tmp_path / "stubs").rename(tmp_path / "src")
    env = {"GO111MODULE": "off", "GOPATH": f"{tmp_path}:{DEBIANS_GO_LIBRARIES}", "CGO_ENABLED": "0"}
    env["GOCACHE"] = str(tmp_path / "cache")
    assert run("go", "run", "main.go", env=env, cwd=tmp_path, timeout=280).stderr == "DTYPE_F32\n"

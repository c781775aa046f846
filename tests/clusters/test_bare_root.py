"""The two wheels and the GPU kit, where there is only glibc 2.28 and a Python.

The user is an ordinary one, and the only network is a loopback of its own. `./run clusters`
makes the kit and that Python.
"""

import os
import re
import tarfile
from pathlib import Path

import pytest

from support import certificates
from support.programs import BUILD, run

NODE, KIT = Path(os.environ["NODE_PYTHON"]), BUILD / "cans-gpu-kit.tar.gz"
(GLIBC,) = NODE.glob("*-conda-linux-gnu/sysroot/lib64")
THROUGH_TLS = """
import subprocess, numpy as np, cans_client
flags = "--tls-cert=server.pem", "--tls-key=server.key", "--exit-with-parent"
server = subprocess.Popen(["cansd", *flags])
a = np.random.default_rng(0).standard_normal((300, 40))
with cans_client.Client("localhost:50051", tls=cans_client.Tls("own-ca.pem")) as client:
    u, _, vt = np.linalg.svd(a, full_matrices=False)
    print(np.allclose(client.orthogonalize(a), u @ vt, atol=1e-12))
subprocess.run(["cans", "info", "--server=localhost:50051", "--tls-ca=own-ca.pem"], check=True)
server.terminate()
print(server.wait())
"""


@pytest.fixture
def bare(tmp_path):
    with tarfile.open(KIT) as archive:
        archive.extractall(tmp_path)
    (tmp_path / "hosts").write_text("127.0.0.1 localhost\n")
    root = ["--ro-bind", GLIBC, "/lib64", "--ro-bind", NODE, NODE, "--bind", tmp_path, "/home"]
    root += ["--ro-bind", tmp_path / "hosts", "/etc/hosts", "--ro-bind", "/sys", "/sys"]
    root += ["--proc", "/proc", "--dev", "/dev", "--tmpfs", "/tmp", "--chdir", "/home"]
    user = ["--unshare-all", "--die-with-parent", "--uid", 1000, "--gid", 1000, "--clearenv"]
    for name, value in {"HOME": "/home", "USER": "a", "PATH": f"/home/env/bin:{NODE}/bin"}.items():
        user += ["--setenv", name, value]
    return lambda *command, **options: run(NODE / "bin/bwrap", *root, *user, *command, **options)


def test_the_wheels_install_and_serve_over_tls(bare, tmp_path):
    certificates.make_authority(tmp_path, "own")
    certificates.issue(tmp_path, "own", "server")
    bare("python", "-m", "venv", "--system-site-packages", "env")
    offline = "--no-index", "--find-links=cans-gpu-kit/wheels"
    bare("python", "-m", "pip", "install", *offline, "cans-server", "cans-client")
    lines = bare("python", "-u", "-c", THROUGH_TLS).stdout.splitlines()
    assert (lines[0], lines[-1]) == ("True", "0")
    assert "localhost:50051: cansd" in lines[1]
    # It gets as far as the driver only with the cuBLAS that came with PyTorch.
    assert "no NVIDIA driver" in bare("cansd", "--backend=cuda", status=1).stderr


def test_without_a_gpu_the_kit_says_so(bare):
    assert KIT.stat().st_size < 45e6
    said = bare("python", "cans-gpu-kit/run", status=2).stdout
    assert re.search("no GPU to test.*no NVIDIA driver", said, re.DOTALL)


@pytest.mark.timeout(2200)
def test_the_kit_runs_to_its_end_on_the_simulator(bare, tmp_path):
    bare("python", "cans-gpu-kit/run", "--simulator", timeout=2100)
    report = (tmp_path / "cans-gpu-kit/gpu-report.md").read_text()
    assert re.findall("^## .*: (.*)", report, re.MULTILINE) == ["passed"] * 7
    assert len(re.findall(r"PASSED  \] \d\d+ tests|\n\d+ passed", report)) == 3
    assert "| 3 × 32 × 96 |" in report

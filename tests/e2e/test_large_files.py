"""Files beyond a limit are refused by name, under a cap on memory and on the processor's time."""

import struct
import sys

import pytest

from support.programs import CANS, CANSD, ROOT, run

MEGA = 10**6


def capped(*command, **options):
    limits = ["prlimit", f"--data={250 * MEGA}", "--cpu=5"]
    return run(*limits, *command, **options).stderr


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (lambda: "a." * 100_000 + "a=1", "the limit is 16"),
        (lambda: "[" + "'a'." * 100_000 + "a]", "the limit is 16"),
        (lambda: "devices = {" + "a." * 100_000 + "a=1}", "the limit is 16"),
        (lambda: "devices = " + "[\n" * 100_000, "depth of 8"),
        (lambda: "#" * (2 * MEGA), "over 1 MiB"),
    ],
)
def test_a_config_file(text, cause, tmp_path):
    (tmp_path / "c.toml").write_text(text())
    assert cause in capped(CANSD, "--check-config", "--config", tmp_path / "c.toml", status=2)


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        (lambda: b'{"a":' + b"[" * (20 * MEGA), "over 8 levels"),
        (lambda: b'{"a":{"shape":[' + b"1," * (20 * MEGA) + b"1]}}", "over 4000000 values"),
    ],
)
def test_a_safetensors_header(header, cause, tmp_path):
    (tmp_path / "a").write_bytes(struct.pack("<Q", len(text := header())) + text)
    assert cause in capped(CANS, "orthogonalize", "a", "--out=b", cwd=tmp_path, status=2)


def test_an_npy_header(tmp_path):
    with open(tmp_path / "a", "wb") as file:
        file.write(b"\x93NUMPY\x02\x00" + struct.pack("<I", 2000 * MEGA))
        file.truncate(2001 * MEGA)
    assert "limit is 65536" in capped(CANS, "orthogonalize", "a", "--out=b", cwd=tmp_path, status=2)


def test_a_token_file_in_all_three(tmp_path):
    (path := tmp_path / "tokens").write_text("a\n" * (50 * MEGA))
    env = {"CANS_TOKEN_FILE": str(path), "PYTHONPATH": f"{ROOT}/client/python/src"}
    program = "import cans_client; cans_client.Client('127.0.0.1:1')"
    for error in (
        capped(CANSD, "--check-config", "--token-file", path, status=2),
        capped(CANS, "info", "--server=127.0.0.1:1", env=env, status=2),
        capped(sys.executable, "-c", program, env=env | {"OPENBLAS_NUM_THREADS": "1"}, status=1),
    ):
        assert "is over 1 MiB" in error

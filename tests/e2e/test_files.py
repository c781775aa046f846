"""The file formats, against NumPy's and safetensors' own readers and writers."""

import io
import json
import os
import pickle
import struct
from pathlib import Path

import numpy as np
import pytest
import safetensors.numpy

from support.linalg import gaussian, is_polar_factor
from support.programs import CANS, run

A = (40 * gaussian(2, 7, 5)).round()


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch, server):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("CANS_SERVER", server.address)


def npy(array, version=None):
    buffer = io.BytesIO()
    np.lib.format.write_array(buffer, array, version)
    return buffer.getvalue()


def with_header(text, data):
    return b"\x93NUMPY\x01\x00" + struct.pack("<H", len(text)) + text.encode() + data


def tensors(header, data):
    text = json.dumps(header).encode()
    return struct.pack("<Q", len(text)) + text + data


def entry(dtype, shape, begin, end):
    return {"dtype": dtype, "shape": shape, "data_offsets": [begin, end]}


def convert(contents, out="out.npy", *flags, **options):
    Path("in").write_bytes(contents)
    return run(CANS, "orthogonalize", "in", "--out", out, *flags, **options)


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize(
    "dtype", ["<f4", ">f4", ">f8", "<f2", ">f2", "i1", ">i2", "<i4", ">i8", "u1", ">u4"]
)
def test_npy_types_and_orders(dtype, order):
    array = np.array(np.abs(A) if "u" in dtype else A, dtype, order=order)
    convert(npy(array))
    result = np.load("out.npy")
    assert result.dtype == (f"<{dtype[1:]}" if "f" in dtype else "<f8")
    u, _, vt = np.linalg.svd(array.astype(float), full_matrices=False)
    np.testing.assert_allclose(result, u @ vt, atol=1e-3 if "f2" in dtype else 1e-5)


@pytest.mark.parametrize(
    "contents",
    [
        npy(A, (2, 0)),
        npy(A, (3, 0)),
        with_header(
            "{'descr': u'<f4', 'fortran_order': False, 'shape': (2L, 7L, 5L), }\n", A.tobytes()
        ),
        with_header('{"shape":(2,7,5),"fortran_order":False,"descr":"<f4"}', A.tobytes()),
    ],
    ids=["v2", "v3", "python2", "reordered"],
)
def test_npy_headers(contents):
    convert(contents)
    assert is_polar_factor(np.load("out.npy"), A)


def test_safetensors_passes_through_what_is_not_a_matrix():
    kernel = gaussian(4, 3, 2, 2)
    others = {
        "bias": A[0, 0],
        "scalar": np.array(2.0),
        "ids": np.arange(6).reshape(2, 3),
        "none": np.zeros((0, 3)),
    }
    contents = safetensors.numpy.save(
        {"w": A, "kernel": kernel, **others}, {"format": "pt", "é": "\n"}
    )
    convert(contents, "out.safetensors", "--batch")
    result = safetensors.numpy.load_file("out.safetensors")
    assert is_polar_factor(result["w"], A)
    assert is_polar_factor(result["kernel"], kernel)
    assert all(np.array_equal(result[name], value) for name, value in others.items())
    with safetensors.safe_open("out.safetensors", "np") as file:
        assert file.metadata() == {"format": "pt", "é": "\n"}

    convert(contents, "out.safetensors", "--flatten")
    flat = safetensors.numpy.load_file("out.safetensors")["kernel"]
    assert flat.shape == kernel.shape
    assert is_polar_factor(flat.reshape(4, 12), kernel.reshape(4, 12))


def test_bf16_and_unaligned_data():
    bf16 = (np.float32([[3, 0], [0, -4]]).view("<u4") >> 16).astype("<u2").tobytes()
    contents = tensors(
        {"pad": entry("U8", [1], 0, 1), "w": entry("BF16", [2, 2], 1, 9)}, b"x" + bf16
    )
    convert(contents, "out.safetensors")
    result = dict(safetensors.deserialize(Path("out.safetensors").read_bytes()))
    assert list(np.frombuffer(result["w"]["data"], "<u2")) == [0x3F80, 0, 0, 0xBF80]
    assert "write .safetensors" in convert(contents, status=2).stderr


def test_links_and_permissions_survive():
    Path("real.npy").touch(0o600)
    Path("out.npy").symlink_to("real.npy")
    convert(npy(A))
    assert Path("out.npy").is_symlink()
    assert Path("real.npy").stat().st_mode & 0o777 == 0o600
    assert is_polar_factor(np.load("real.npy"), A)


GOOD = safetensors.numpy.save({"w": A})
BAD_FILES = {
    "empty": b"",
    "truncated inside its .npy header": npy(A)[:40],
    "truncated: shape": npy(A)[:-1],
    "goes on after": npy(A) * 2,
    "complex": npy(A.astype(complex)),
    "pickled": npy(np.array([[{}]])),
    "structured": npy(np.zeros((2, 2), "f4,f4")),
    "<U1 is not supported": npy(np.array([["a"]])),
    "too large": with_header(f"{{'descr':'<f4','fortran_order':False,'shape':({2**62},4)}}", b""),
    "no matrix": npy(np.ones(3)),
    "Python pickle": pickle.dumps(A),
    "zip archive": b"PK\x03\x04" + bytes(30),
    "unknown format": b"1,2\n3,4\n5,6\n",
    "truncated inside its safetensors header": GOOD[:30],
    "w: the file is truncated": GOOD[:-1],
    "not valid JSON": GOOD[:12] + b"\xff" + GOOD[13:],
    "overlap": tensors(
        {"a": entry("F32", [1, 1], 0, 4), "b": entry("F32", [1, 1], 0, 4)}, bytes(4)
    ),
    "needs 16 bytes": tensors({"a": entry("F32", [2, 2], 0, 4)}, bytes(4)),
    "is complex": tensors({"a": entry("C64", [1, 1], 0, 8)}, bytes(8)),
    "bad: 70 values are NaN": safetensors.numpy.save({"good": A, "bad": A * np.nan}),
}


@pytest.mark.parametrize(("cause", "contents"), BAD_FILES.items(), ids=BAD_FILES)
def test_a_bad_file_is_named_and_no_output_is_touched(cause, contents):
    Path("out").write_text("precious")
    assert cause in convert(contents, "out", status=2).stderr
    assert Path("out").read_text() == "precious"
    assert sorted(os.listdir()) == ["in", "out"]


@pytest.mark.parametrize("descr", ["<d", "d", "=f8", "float64"])
def test_other_spellings_of_a_type(descr):
    header = f"{{'descr': '{descr}', 'fortran_order': False, 'shape': (2, 7, 5)}}\n"
    convert(with_header(header, A.astype(float).tobytes()))
    assert is_polar_factor(np.load("out.npy"), np.load("in"))


def test_points_and_steps_are_paired_by_name_alone():
    safetensors.numpy.save_file({"encoder": np.eye(3)}, "points")
    safetensors.numpy.save_file({"decoder": np.eye(3)}, "steps")
    message = run(CANS, "retract", "points", "steps", "--out", "out", status=2).stderr
    assert "encoder" in message
    assert "decoder" in message


@pytest.mark.parametrize(("value", "status"), [(np.nan, 2), (1, 0)])
def test_a_name_cannot_control_the_terminal(value, status):
    contents = safetensors.numpy.save({"a\x1b[2J\nb\x9b": np.eye(2) * value})
    done = convert(contents, "out", status=status)
    shown = done.stdout + done.stderr
    assert "[2J" in shown
    assert not any(part in shown for part in ("\x1b", "\nb", "\x9b"))


def test_a_header_of_very_many_tensors_is_read_and_written():
    """It takes seconds. Any step that was quadratic in their number would never finish here."""
    count = 300_000
    header = {f"bias{i}": entry("U8", [1], 16 + i, 17 + i) for i in range(count)}
    header["weight"] = entry("F32", [2, 2], 0, 16)
    convert(tensors(header, (3 * np.eye(2, dtype="f4")).tobytes() + bytes(count)), "o.safetensors")
    written = safetensors.numpy.load_file("o.safetensors")
    assert len(written) == count + 1
    assert np.allclose(written["weight"], np.eye(2))

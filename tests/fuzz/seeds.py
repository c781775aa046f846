"""Writes a few valid inputs for each fuzz target, into folders under the one given."""

import io
import sys
from pathlib import Path

import numpy as np
import safetensors.numpy

from support import raw
from support.programs import DATA


def npy(array):
    buffer = io.BytesIO()
    np.save(buffer, array)
    return buffer.getvalue()


def stream(*messages):
    return b"".join(bytes([m.ByteSize()]) + m.SerializeToString() for m in messages)


a = np.arange(6).reshape(2, 3)
half = a.astype("f2")
seeds = {
    "npy": [npy(half), npy(a.astype(">i4").T), npy(a.astype("f8")[None])],
    "safetensors": [safetensors.numpy.save({"w": half, "ids": a}, {"key": "value"})],
    "settings": [
        (DATA / "released/cansd-1.0.toml").read_bytes(),
        b"; a\nmemory_budget = 1.5GiB # b\ninsecure\n",
        b"# a\nsecret\n",
        'listen = "unix:/é" # ±\n'.encode(),
    ],
    "assembler": [
        stream(*raw.job(1, half, 5), *raw.job(2, half, has_step=True), raw.chunk(2, 12, bytes(12))),
        *(
            stream(raw.header(1, [2, 3], orthogonalize=raw.COMPRESSED), raw.chunk(1, 0, block))
            for scale in (b"\x80\x3f", b"\x80\x7f", b"\x7f\x7f", b"\x80\xbf")
            for block in (scale + bytes(range(6)) + bytes(26), scale + b"\x80" * 32)
        ),
    ],
}
for target, inputs in seeds.items():
    folder = Path(sys.argv[1]) / target
    folder.mkdir(parents=True, exist_ok=True)
    for i, contents in enumerate(inputs):
        (folder / f"seed{i}").write_bytes(contents)

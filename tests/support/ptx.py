"""Counts the instructions in the loops of the finishing kernel, as nvcc compiles it."""

import re

from support.programs import ROOT, run

TYPES = {"4BF16": "bf16", "3F16": "f16", "If": "f32", "Id": "f64"}
ELEMENTS = 16  # In each round of a loop.


def finishing_loops():
    """Return, for each stored type, the instructions of the innermost loops that read a matrix."""
    flags = ["-O3", "-DNDEBUG", "-std=c++17", "-arch=sm_90", f"-I{ROOT}", f"-I{ROOT}/include"]
    ptx = run("nvcc", "-ptx", *flags, ROOT / "core/backend/cuda/finish.cu", "-o", "-").stdout
    found = {}
    for name, body in re.findall(r"\.entry (\S*FinishRows\S*)\((.*?)\n}", ptx, re.DOTALL):
        stored = next(t for key, t in TYPES.items() if key in name.split("FinishRows")[1][:12])
        found[stored] = [loop for loop in _innermost(body) if any("fma" in each for each in loop)]
    return found


def _innermost(body):
    """Each has all of its branches, though a round takes only some."""
    lines = [line.strip(" \t{}") for line in body.splitlines()]
    labels = {line[:-1]: i for i, line in enumerate(lines) if line.endswith(":")}
    ends = {}
    for i, line in enumerate(lines):
        if (jump := re.search(r"\bbra\S*\s+(\S+);", line)) and labels[jump[1]] < i:
            ends[labels[jump[1]]] = i
    return [
        [line for line in lines[start : end + 1] if line.endswith(";") and line[0] != "."]
        for start, end in ends.items()
        if not any(start < other < end for other in ends)
    ]

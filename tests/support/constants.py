"""Writes core/base/constants.h as Python. `./run stubs` runs it."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
FILE = ROOT / "client/python/src/cans_client/_proto/constants.py"


def _value(literal):
    if "<<" in literal:
        number, shift = map(int, literal.split("<<"))
        return number << shift
    return float.fromhex(literal[:-1]) if literal.startswith("0x1p") else ast.literal_eval(literal)


def generate():
    header = (ROOT / "core/base/constants.h").read_text()
    found = re.findall(r"^inline constexpr \w+ k(\w+)(?:\[\])? = (.*?);", header, re.MULTILINE)
    assert len(found) == header.count("constexpr")
    lines = [
        f"{re.sub(r'(?<=.)(?=[A-Z])', '_', name).upper()} = {_value(literal)!r}".replace("'", '"')
        for name, literal in found
    ]
    return "\n".join(
        ['"""Generated from core/base/constants.h, which explains them."""', "", *lines, ""]
    )


if __name__ == "__main__":
    FILE.write_text(generate())

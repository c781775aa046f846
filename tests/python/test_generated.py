"""A cover of tests/generated in this process, and one on four ranks. `./run covers` runs more."""

import re
import sys

import pytest

from support.programs import ROOT, run


# On ranks the faults would take minutes. test_distributed.py has a shorter search for them.
@pytest.mark.parametrize(
    ("where", "faults", "count"),
    [("here", 1, 999), ("ranks", 0, 20), pytest.param("ranks", 0, 999, marks=pytest.mark.slow)],
)
@pytest.mark.timeout(900)  # Four ranks share two cores with another test.
def test_a_cover_follows_the_reference(where, faults, count):
    env = {"PYTHONPATH": f"{ROOT}/tests:{ROOT}/client/python/src"}
    done = run(
        sys.executable,
        "-m",
        "generated",
        "--where",
        where,
        f"--faults={faults}",
        f"--count={count}",
        env=env,
        timeout=890,
    )
    assert int(re.search(r"(\d+) cases have passed", done.stdout)[1]) >= min(count, 61)

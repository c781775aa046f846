"""One cover of tests/generated in this process, and one on four ranks. `./run covers` runs more."""

import sys

import pytest

from support.programs import ROOT, run


@pytest.mark.parametrize("where", ["here", "ranks"])
def test_a_cover_follows_the_reference(where):
    env = {"PYTHONPATH": f"{ROOT}/tests:{ROOT}/client/python/src"}
    done = run(
        sys.executable, "-m", "generated", "--where", where, "--faults=1", env=env, timeout=290
    )
    assert int(done.stdout.split()[2]) > 60

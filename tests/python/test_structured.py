"""The first cases of tests/structured. `./run structured` runs more."""

import sys

from support.programs import ROOT, run


def test_structured_matrices_agree_with_an_svd():
    env = {"PYTHONPATH": f"{ROOT}/tests:{ROOT}/client/python/src", "OMP_NUM_THREADS": "1"}
    done = run(sys.executable, "-m", "structured", "--count=1000", env=env, timeout=290)
    assert done.stdout.startswith("1000 cases passed")

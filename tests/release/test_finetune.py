"""The main job on real input: it downloads distilbert/distilgpt2."""

import os
import re
import signal
import subprocess
import sys

import pytest
import safetensors.torch

from support.programs import ROOT, run, wait_until
from support.training import assert_same


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_a_fine_tuning_that_is_interrupted_ends_where_the_unbroken_one_does(server, tmp_path):
    env = {"PYTHONPATH": f"{ROOT}/client/python/src", "CANS_SERVER": server.address}
    command = [sys.executable, ROOT / "examples/finetune.py", "--steps=9", "--save-every=3"]
    with subprocess.Popen(
        [*command, "--output", tmp_path / "broken"], env=os.environ | env
    ) as first:
        saved = tmp_path / "broken/checkpoint-3/trainer_state.json"
        wait_until(lambda: saved.exists() or first.poll() is not None, 600)
        answered = server.answered()
        wait_until(lambda: server.answered() > answered or first.poll() is not None)
        first.send_signal(signal.SIGINT)
    assert first.returncode == -signal.SIGINT
    resumed, whole = (
        run(*command, "--output", tmp_path / name, env=env, timeout=600).stdout
        for name in ("broken", "whole")
    )
    assert "resuming from" in resumed
    assert "resuming from" not in whole
    before, after = map(float, re.findall(r"loss: (\S+) before, (\S+) after", resumed)[0])
    assert after < before - 0.1
    assert_same(
        *(
            safetensors.torch.load_file(tmp_path / name / "checkpoint-9/model.safetensors")
            for name in ("broken", "whole")
        )
    )

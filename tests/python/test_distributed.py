import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from support.programs import ROOT, Server, run

WORLD = 7
ENV = {
    "PYTHONPATH": f"{ROOT}/tests:{ROOT}/client/python/src",
    "GLOO_SOCKET_IFNAME": "lo",
    "OMP_NUM_THREADS": "1",
    "TORCH_LOGS": "-dtensor",
}


def test_every_layout_and_habit_on_four_ranks(server, tmp_path):
    program = Path(__file__).with_name("rank_cases.py")
    done = run(sys.executable, program, server.address, tmp_path, env=ENV, timeout=280)
    assert len(done.stdout.split()) == program.read_text().count("@case")


def test_ddp_and_fsdp2_on_real_processes_over_gloo(server, tmp_path):
    program = Path(__file__).with_name("rank_program.py")
    with Server() as shared, ThreadPoolExecutor(WORLD) as pool:
        rest = [WORLD, tmp_path / "store", shared.address, server.address]
        list(
            pool.map(
                lambda rank: run(sys.executable, program, rank, *rest, env=ENV, timeout=240),
                range(WORLD),
            )
        )
        # Two matrices in each of four steps: each was sent once, whatever the number of ranks.
        assert shared.metric("cans_requests_total", operation="orthogonalize") == 8

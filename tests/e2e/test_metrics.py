import json
import math
import re
from pathlib import Path

import numpy as np
import pytest

from cans_client import Client, InvalidArgumentError, NotConvergedError
from support.linalg import gaussian
from support.programs import ROOT, Server, run, wait_until
from support.prometheus import prometheus


def test_promtool_accepts_the_metrics_and_the_manual_lists_them(server):
    done = run("promtool", "check", "metrics", input=server.scrape())
    assert done.stdout + done.stderr == ""
    manual = (ROOT / "docs/operations.md").read_text()
    for name in re.findall(r"# TYPE (cans_\w+)", server.scrape()):
        assert f"`{name}`" in manual


def test_the_report_and_the_metrics_say_what_ran_in_integers():
    if "avx2" not in Path("/proc/cpuinfo").read_text():
        pytest.skip("this CPU has no kernels in integers")
    a = gaussian(2, 1024, 512).astype(np.float16)
    a[1, :, 256:] = a[1, :, :256]  # Its factor does not survive the rounding.
    fastest = {"steps": 5, "method": "fastest"}
    with Server("--cpu-isa=avx2") as server, Client(server.address) as client:
        assert client.submit_orthogonalize(a, **fastest).result().report.integer_matrices == 1
        in_f32 = client.submit_orthogonalize(a, **fastest, precision="f32").result()
        assert in_f32.report.integer_matrices == 0
        assert server.metric("cans_integer_matrices_total") == 1
        assert server.metric("cans_integer_fallbacks_total") == 1


@pytest.mark.parametrize(
    ("a", "options", "calls"),
    [
        (np.full((16, 16), np.nan), {}, 300),
        (np.ones((16, 16)), {"tolerance": 1e-30}, 300),
        (np.ones((2048, 2048)), {"tolerance": 1e-30}, 10),  # Refused while it is being sent.
    ],
)
def test_a_failed_job_is_one_error_and_cancels_no_stream(a, options, calls):
    with Server() as server, Client(server.address) as client:
        for _ in range(calls):
            with pytest.raises(InvalidArgumentError):
                client.orthogonalize(a, **options)
        wait_until(lambda: server.metric("cans_requests_total", operation="stream") == calls)
        assert server.metric("cans_requests_total", operation="stream", code="OK") == calls
        assert server.metric("cans_requests_total", code="INVALID_ARGUMENT") == calls


def test_a_real_prometheus_answers_queries_and_the_dashboard(tmp_path):
    with (
        Server() as server,
        Client(server.address) as client,
        prometheus([server], tmp_path) as query,
    ):
        a = gaussian(3, 16, 16)
        for _ in range(4):
            client.orthogonalize(a, steps=5)
        assert server.metric("cans_flops_total") == 4 * 3 * 20 * 16**3
        assert server.metric("cans_received_bytes_total") == 4 * a.nbytes
        assert server.metric("cans_schedule_cache_hits_total") >= 3
        assert server.metric("cans_batch_size_sum") == 12
        with pytest.raises(InvalidArgumentError):
            client.orthogonalize(a * np.nan)
        with pytest.raises(NotConvergedError):
            client.retract(np.zeros((2, 2)))
        wait_until(lambda: query("cans_unconverged_results_total") == [1])
        assert query('cans_requests_total{operation="orthogonalize",code="OK"}') == [4]
        assert query('sum(cans_requests_total{code!="OK"})') == [1]

        client.orthogonalize(a, steps=5, method="fastest")
        client.orthogonalize(a[0], preset="polar-switch")
        methods = ("polynomial", "polar-switch", "rational")
        assert [server.metric("cans_matrices_total", method=m) for m in methods] == [13, 1, 3]

        def has_data_under_load(expression):
            client.orthogonalize(a, steps=5)
            return any(map(math.isfinite, query(expression)))

        dashboard = json.loads((ROOT / "deploy/grafana/dashboards/cans.json").read_text())
        expressions = [each["expr"] for panel in dashboard["panels"] for each in panel["targets"]]
        assert expressions
        for expression in expressions:
            concrete = expression.replace("$__rate_interval", "1m")
            wait_until(lambda concrete=concrete: has_data_under_load(concrete), 10)

"""Each alert's true cause, on a real server, fires it on a real Prometheus.

The rules lose only their `for`, which would take minutes. tests/release/alerts_test.yml has those.
"""

import contextlib
import signal
import time

import numpy as np
import pytest
import yaml

from cans_client import CansError, Client, DeadlineExceededError, ResourceExhaustedError
from support import raw
from support.certificates import issue, make_authority
from support.linalg import gaussian
from support.programs import ROOT, Server, wait_until
from support.prometheus import prometheus

RULES = yaml.safe_load((ROOT / "deploy/prometheus/alerts.yml").read_text())["groups"][0]["rules"]
ON_A_GPU = {"CansWrongProducts", "CansResultsWithheld", "CansDeviceOut", "CansServerErrors"}
SMALL = gaussian(40, 16)


@contextlib.contextmanager
def watched(servers, folder):
    """Yield what returns a server's alerts, once Prometheus has seen each of them healthy."""
    rules = [{key: value for key, value in rule.items() if key != "for"} for rule in RULES]
    with prometheus(servers, folder, rules) as query:

        def alerts(server):
            own = f'alertstate="firing",instance="{server.metrics_address}"'
            return {r["alert"] for r in RULES if query(f'ALERTS{{alertname="{r["alert"]}",{own}}}')}

        wait_until(lambda: len(query("count_over_time(cans_build_info[1m]) > 3")) == len(servers))
        assert not any(map(alerts, servers))
        yield alerts


@contextlib.contextmanager
def occupied(server):
    """Another client's job takes the whole device, for minutes."""
    with raw.channel(server) as connection:
        options = raw.pb.OrthogonalizeOptions(
            custom={"steps": [{"coefficients": [1, 0, 0, 0, 0, 0, 0, 1e-9]}] * 64}
        )
        stream = raw.Stream(connection).send(
            *raw.job(1, gaussian(2048, 2048), orthogonalize=options)
        )
        wait_until(lambda: Client(server.address).info().load["devices_busy"][0] > 0.05)
        yield stream


def die(server, _):
    server.kill()


def fill(server, _):
    stack = gaussian(1280, 64, 64)
    with raw.channel(server) as connection:
        stream = raw.Stream(connection).send(raw.header(1, stack.shape))
        wait_until(lambda: server.metric("cans_memory_reserved_bytes"))
        with pytest.raises(ResourceExhaustedError, match="try again"):
            Client(server.address, retry_for=0).orthogonalize(stack)
        stream.close()


def starve(server, _):
    with Client(server.address) as client, raw.channel(server) as connection:
        with occupied(server):
            waiting = raw.Stream(connection).send(*raw.job(1, gaussian(400, 400))).close()
            wait_until(lambda: client.info().load["waiting_jobs"])
            time.sleep(10.5)
        assert waiting.result()[1].code == 0


def expire(server, _):
    with occupied(server), pytest.raises(DeadlineExceededError):
        Client(server.address).orthogonalize(gaussian(400, 400), timeout=2)


def age(server, folder):
    issue(folder, "ours", "server", days=3)
    server.process.send_signal(signal.SIGHUP)


def spoil_the_tokens(server, folder):
    (folder / "tokens").write_text("")
    server.process.send_signal(signal.SIGHUP)


def sending(a):
    def send(server, _):
        with pytest.raises(CansError):
            Client(server.address).orthogonalize(a)

    return send


def test_the_causes_on_a_cpu(tmp_path):
    make_authority(tmp_path, "ours")
    (tmp_path / "tokens").write_text("secret\n")
    causes = {
        "CansDown": (die, []),
        "CansFull": (fill, ["--memory-budget=32MiB", "--admission-timeout=100ms"]),
        "CansQueueSlow": (starve, ["--threads=1", "--cpu-isa=portable"]),
        "CansJobsExpire": (expire, ["--threads=1", "--cpu-isa=portable"]),
        "CansCertificateExpires": (age, issue(tmp_path, "ours", "server", days=30)),
        "CansReloadFailed": (spoil_the_tokens, [f"--token-file={tmp_path}/tokens"]),
        "CansNonFinite": (sending(SMALL * np.nan), []),
        "CansUnconverged": (sending(SMALL * 0), []),
    }
    assert causes.keys() | ON_A_GPU == {rule["alert"] for rule in RULES}
    with contextlib.ExitStack() as stack:
        servers = {name: stack.enter_context(Server(*flags)) for name, (_, flags) in causes.items()}
        alerts = stack.enter_context(watched(list(servers.values()), tmp_path))
        for name, (cause, _) in causes.items():
            cause(servers[name], tmp_path)
            assert wait_until(lambda name=name: alerts(servers[name])) == {name}


@pytest.mark.cuda
def test_a_gpu_that_goes_wrong(simulator, tmp_path):
    with (
        Server(*simulator, env={"CANS_SIM_WRONG_FILE": str(tmp_path / "wrong")}) as server,
        Client(server.address) as client,
        watched([server], tmp_path) as alerts,
    ):

        def alerts_under_load():
            client.orthogonalize(SMALL)
            return alerts(server)

        (tmp_path / "wrong").write_text("0 1")
        assert wait_until(alerts_under_load) == {"CansWrongProducts"}
        (tmp_path / "wrong").write_text("0 1000000")
        wait_until(lambda: alerts_under_load() == ON_A_GPU)

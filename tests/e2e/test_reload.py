"""SIGHUP, and certificates that expire."""

import signal
import time

import pytest

from cans_client import AuthenticationError, Client, Tls, UnavailableError
from support import raw
from support.certificates import issue, make_authority
from support.linalg import gaussian, is_polar_factor
from support.programs import Server, wait_until

EXPIRY = "cans_certificate_expiry_timestamp_seconds"


def reload(server, counter="cans_reloads_total"):
    before = server.metric(counter)
    server.process.send_signal(signal.SIGHUP)
    wait_until(lambda: server.metric(counter) > before, 20)


def test_a_job_in_flight_outlives_sighup():
    a = gaussian(30, 10)
    head, *chunks = raw.job(1, a, size=400)
    with Server() as server, raw.channel(server) as connection:
        stream = raw.Stream(connection).send(head, chunks[0])
        wait_until(lambda: server.metric("cans_memory_reserved_bytes"))
        reload(server)
        assert is_polar_factor(stream.send(*chunks[1:]).result()[2].reshape(a.shape), a)
        stream.close()


def test_new_files_take_effect_and_bad_ones_do_not(tmp_path):
    def connect(authority, token):
        tls = Tls(tmp_path / f"{authority}-ca.pem")
        return Client(server.address, tls=tls, token=token, retry_for=0)

    for name in ("old", "new"):
        make_authority(tmp_path, name)
    tokens = tmp_path / "tokens"
    tokens.write_text("old\nboth\n")
    with Server(*issue(tmp_path, "old", "server"), "--token-file", tokens) as server:
        connected = connect("old", "both")
        connected.info()
        issue(tmp_path, "new", "server", days=30)
        tokens.write_text("both\nnew\n")
        reload(server)
        assert server.metric(EXPIRY) == pytest.approx(time.time() + 30 * 86400, abs=600)
        connected.info()
        connect("new", "new").info()
        with pytest.raises(AuthenticationError):
            connect("new", "old").info()
        with pytest.raises(UnavailableError):
            connect("old", "new").info()

        tokens.write_text("newer\n")
        for spoil in (
            lambda: (tmp_path / "server.key").write_text("half a k"),
            lambda: issue(tmp_path, "old", "server", days=0),
            lambda: (issue(tmp_path, "old", "server"), tokens.write_text("")),
        ):
            spoil()
            reload(server, "cans_failed_reloads_total")
            connect("new", "new").info()


def test_an_expired_certificate_is_logged(tmp_path):
    make_authority(tmp_path, "our")
    with Server(*issue(tmp_path, "our", "server", days=0)) as server:
        assert "has expired" in server.log()
        assert 0 < server.metric(EXPIRY) <= time.time()

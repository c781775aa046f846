"""What an operator sees of the callers: their names and failures in the log, and the load."""

import json
import os
import pickle
import re
import signal

import numpy as np
import pytest

from cans_client import CansError, Client, InvalidArgumentError
from support import raw
from support.linalg import gaussian
from support.programs import CANS, Server, cans_json, run, wait_until

NAN = np.full((4, 4), np.nan)


def fail(client, a=NAN, **options):
    with pytest.raises(CansError):
        client.orthogonalize(a, **options)


def failures(server):
    """Stop the server, which writes what it has only counted, and return all such lines."""
    server.wait_idle()
    server.process.send_signal(signal.SIGTERM)
    wait_until(server._has_ended)
    return [line for line in map(json.loads, server.log().splitlines()) if "count" in line]


def test_each_kind_and_client_gets_a_line_and_repeats_are_counted():
    # Nothing runs before the delay is over, so a shorter timeout always passes.
    with Server(
        "--max-batch-delay=2s", "--max-batch-bytes=32MiB", "--memory-budget=64MiB"
    ) as server:
        with Client(server.address, name="slow") as slow, Client(server.address, name="bad") as bad:
            slow.info()
            for future in [
                slow.submit_orthogonalize(gaussian(200, 200), timeout=1) for _ in range(20)
            ]:
                assert future.exception()
            for _ in range(20):
                with raw.channel(server) as connection:
                    stream = raw.Stream(connection).send(
                        *raw.job(1, gaussian(4, 4), timeout_seconds=0.01)
                    )
                    assert stream.close().result()[1].code == 4
            fail(bad, name="layer3.up")
            fail(bad, gaussian(3000, 3000))
            fail(bad, tolerance=1e-30)
        found = [(f["client"], f["message"], f["code"], f["count"]) for f in failures(server)]
        assert sorted(found) == [
            ("bad", "job failed", "INVALID_ARGUMENT", "1"),
            ("bad", "job refused", "INVALID_ARGUMENT", "1"),
            ("bad", "job refused", "RESOURCE_EXHAUSTED", "1"),
            ("ipv4:127.0.0.1", "job failed", "DEADLINE_EXCEEDED", "1"),
            ("ipv4:127.0.0.1", "job failed", "DEADLINE_EXCEEDED", "19"),
            ("slow", "job failed", "DEADLINE_EXCEEDED", "1"),
            ("slow", "job failed", "DEADLINE_EXCEEDED", "19"),
        ]
        assert "layer3.up: 16 values are NaN" in server.log()


def test_many_names_cannot_fill_the_log():
    with Server() as server:
        for number in range(150):
            with Client(server.address, name=f"trainer {number}") as client:
                fail(client)
        *named, others = failures(server)
        assert (len(named), others["count"]) == (64, "86")


def test_a_wrong_token_is_logged_without_it(tmp_path):
    (tmp_path / "tokens").write_text("right-secret\n")
    with Server(f"--token-file={tmp_path}/tokens") as server:
        fail(Client(server.address, name="stale", token="wrong-secret"))
        (line,) = failures(server)
        assert (line["client"], line["code"]) == ("stale", "UNAUTHENTICATED")
        assert "secret" not in server.log()


def test_a_name_stays_text_and_is_no_label(tmp_path):
    name = 'zzq "é" 训练\n\x1b[2J{} %s %n\\'
    np.save(tmp_path / "a.npy", NAN)
    with Server() as server:
        fail(Client(server.address, name=name))
        flags = ["--server", server.address, "--name", name + "!", "--out", tmp_path / "b.npy"]
        run(CANS, "orthogonalize", tmp_path / "a.npy", *flags, status=2)
        assert "zzq" not in server.scrape()
        assert [line["client"] for line in failures(server)] == [name, name + "!"]
        assert server.log().isascii()
        assert "\x1b" not in server.log()


def test_a_name_comes_from_the_argument_the_variable_or_the_process(monkeypatch, tmp_path):
    np.save(tmp_path / "a.npy", NAN)
    with Server() as server:
        cli = [CANS, "orthogonalize", tmp_path / "a.npy", "--out=b.npy", "--server", server.address]
        saved = pickle.dumps((Client(server.address), Client(server.address, name="given")))
        fail(Client(server.address))
        run(*cli, status=2, cwd=tmp_path)
        monkeypatch.setenv("CANS_NAME", "python")
        for client in pickle.loads(saved):
            fail(client)
        run(*cli, env={"CANS_NAME": "cli"}, status=2, cwd=tmp_path)
        own, other, *rest = (line["client"] for line in failures(server))
    assert own == f"{os.uname().nodename}[{os.getpid()}]"
    assert re.fullmatch(rf"{re.escape(os.uname().nodename)}\[\d+\]", other)
    assert rest == ["python", "given", "cli"]


def test_a_long_name_is_refused(server):
    Client(server.address, name="é" * 128).info()
    with pytest.raises(InvalidArgumentError, match="257 bytes, and may have 256"):
        Client(server.address, name="é" * 128 + "x")
    done = run(CANS, "info", "--server", server.address, "--name", "x" * 257, status=2)
    assert "257 bytes, and may have 256" in done.stderr


def test_info_shows_the_load():
    with (
        Server("--max-batch-delay=60s", "--max-batch-bytes=1MiB") as server,
        Client(server.address) as client,
    ):
        idle = cans_json("info", "--server", server.address)["load"]
        assert idle.pop("memory_resident_bytes") == pytest.approx(server.memory("VmRSS"), rel=0.2)
        assert idle == {
            "open_streams": 0,
            "waiting_jobs": 0,
            "memory_reserved_bytes": 0,
            "devices_busy": [0],
        }

        client.orthogonalize(gaussian(600, 600))  # It fills a batch.
        server.wait_idle()
        with raw.channel(server) as connection:
            stream = raw.Stream(connection)
            stream.send(*raw.job(1, gaussian(8, 8)), *raw.job(2, gaussian(8, 8)))
            wait_until(lambda: client.info().load["waiting_jobs"] == 2)
            load = client.info().load
            printed = run(CANS, "info", "--server", server.address).stdout
            assert load["memory_reserved_bytes"] == server.metric("cans_memory_reserved_bytes") > 0
        assert load["open_streams"] == 1
        assert 0 < load["devices_busy"][0] < 1
        assert re.search(r"open streams +1 of 256\n +waiting jobs +2\n", printed)
        computed = server.metric("cans_compute_duration_seconds_sum")
        assert server.metric("cans_device_busy_seconds_total") >= computed > 0

"""Settings, addresses, health and reflection."""

import re
import subprocess

import numpy as np
import pytest
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)

import cans_client
from support import raw
from support.health import SERVING, health
from support.programs import CANS, CANSD, Server, cans_json, run

FREE = ["--backend=cpu", "--listen=127.0.0.1:0", "--metrics-listen=off"]


def test_health_and_reflection(server):
    with raw.channel(server) as connection:
        assert health(connection) == health(connection, "cans.v1.Orthogonalizer") == SERVING
        database = ProtoReflectionDescriptorDatabase(connection)
        assert "cans.v1.Orthogonalizer" in database.get_services()
        for service in database.get_services():
            assert database.FindFileContainingSymbol(service).service


def test_flags_override_the_environment_which_overrides_the_file(tmp_path):
    config = tmp_path / "cansd.toml"
    config.write_bytes(
        b'\xef\xbb\xbfmemory-budget = "1GiB"\r\n# A comment\r\nmax_streams = 7\r\n'
        b'stall-timeout = "3s"\r\nthreads = 1\r\n'
        b'cpu-isa = "portable"\r\ninsecure = true\r\ndevices = [0, 1]\r\n'
    )
    env = {"CANSD_CONFIG": str(config), "CANSD_MAX_STREAMS": "8", "CANSD_STALL_TIMEOUT": "4s"}
    with Server("--stall-timeout", "5s", env=env) as server:
        info = cans_json("info", "--server", server.address)
    assert info["devices"] == ["portable, 1 thread"]
    assert (
        info["limits"].items()
        >= {"memory_budget_bytes": 2**30, "max_streams": 8, "stall_timeout_seconds": 5}.items()
    )


@pytest.mark.parametrize(
    ("flags", "env", "cause"),
    [
        (["--memory-budget=lots"], {}, "--memory-budget"),
        (["--memory-budget=-1"], {}, "--memory-budget"),
        (["--stall-timeout=soon"], {}, "not a duration"),
        (["--listen=127.0.0.1"], {}, "HOST:PORT"),
        (["--listen=127.0.0.1:99999"], {}, "HOST:PORT"),
        (["--cpu-isa=sve"], {}, "portable"),
        (["--token-file=/nonexistent"], {}, "No such file"),
        (["--config=/nonexistent"], {}, "/nonexistent"),
        ([], {"CANSD_THREADS": "many"}, "--threads"),
    ],
)
def test_a_bad_setting_is_named(flags, env, cause):
    assert cause in run(CANSD, *FREE, *flags, env=env, status=2).stderr


def test_a_misspelt_key_in_the_config_file_is_refused(tmp_path):
    (tmp_path / "c.toml").write_text('memory-bugdet = "1GiB"\n')
    assert "memory-bugdet" in run(CANSD, "--config", tmp_path / "c.toml", status=2).stderr


def test_a_port_in_use_is_a_clear_error(server):
    for flag, taken in (("--listen", server.address), ("--metrics-listen", server.metrics_address)):
        done = run(CANSD, *FREE, flag, taken, status=1)
        assert re.search(f"{taken}: .*in use", done.stderr)


def test_unix_sockets(tmp_path_factory):
    address = f"unix:{tmp_path_factory.mktemp('s')}/s"
    with Server("--listen", address) as crashed:
        crashed.kill()
    with Server("--listen", address):
        assert "in use" in run(CANSD, "--backend=cpu", "--listen", address, status=1).stderr
        assert cans_json("info", env={"CANS_SERVER": address})["limits"]["max_streams"] == 256
        assert np.allclose(cans_client.Client(address).orthogonalize(2 * np.eye(2)), np.eye(2))


def test_a_server_by_its_dns_name(server):
    name = server.address.replace("127.0.0.1", "localhost")
    for target in (name, f"dns:///{name}", f"{name},{server.address}"):
        assert cans_json("info", "--server", target)["backend"] == "cpu"
        assert cans_client.Client(target).info().backend == "cpu"


def test_text_logs():
    command = [CANSD, *FREE]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        line = process.stderr.readline()
        process.terminate()
    assert re.match(r'\S+Z info serving address="127.0.0.1:\d+"', line)


def test_one_version_everywhere(client):
    version = cans_client.__version__
    assert run(CANS, "--version").stdout == f"cans {version}\n"
    assert run(CANSD, "--version").stdout == f"cansd {version}\n"
    assert client.info().version == cans_client.Client().info().version == version

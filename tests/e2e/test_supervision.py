"""What systemd and an operator rely on: notices, early signals, and settings that take effect."""

import os
import re
import signal
import socket
import subprocess

import grpc
import pytest

from cans_client import AuthenticationError, Client, Tls, UnavailableError
from cans_client._proto import orthogonalizer_pb2 as pb
from support import raw
from support.certificates import issue, make_authority
from support.programs import CANSD, Server, run, wait_until

LOCAL = ["--listen=127.0.0.1:0", "--metrics-listen=off", "--backend=cpu", "--exit-with-parent"]


@pytest.fixture(params=["a path", "an abstract name"])
def supervisor(request, tmp_path):
    name = f"{tmp_path}/notify" if request.param == "a path" else f"@cans-notify-{os.getpid()}"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as endpoint:
        endpoint.bind(name.replace("@", "\0"))
        endpoint.settimeout(60)
        yield endpoint, {"NOTIFY_SOCKET": name}


def test_it_says_when_it_is_ready_reloading_and_stopping(supervisor):
    endpoint, env = supervisor
    with Server(env=env) as server:
        ready = f"READY=1\nSTATUS=Serving {server.address} with no TLS, no tokens".encode()
        assert endpoint.recv(999) == ready
        server.process.send_signal(signal.SIGHUP)
        assert re.fullmatch(rb"RELOADING=1\nMONOTONIC_USEC=\d+", endpoint.recv(999))
        assert endpoint.recv(999) == ready
    assert endpoint.recv(999).startswith(b"STOPPING=1")


def test_a_start_that_fails_never_says_ready(supervisor, server):
    endpoint, env = supervisor
    run(CANSD, *LOCAL, env=env | {"CANSD_THREADS": "abc"}, status=2)
    run(CANSD, *LOCAL, f"--listen={server.address}", env=env, status=1)
    endpoint.setblocking(False)
    with pytest.raises(BlockingIOError):
        endpoint.recv(999)


@pytest.mark.parametrize("number", [signal.SIGHUP, signal.SIGTERM, signal.SIGINT])
def test_a_signal_before_it_has_read_its_settings_waits_for_its_turn(tmp_path, number):
    os.mkfifo(config := tmp_path / "config")
    with subprocess.Popen([CANSD, *LOCAL, "--config", config], stderr=subprocess.PIPE) as process:
        with config.open("w"):  # It has opened the other end, and waits.
            process.send_signal(number)
        if number == signal.SIGHUP:
            assert any(b"reloaded" in line for line in process.stderr)
            process.terminate()
        assert process.wait(60) == 0


def test_signals_are_held_before_any_library_starts(tmp_path):
    source = "#include <signal.h>\n__attribute__((constructor)) void f() { raise(SIGHUP); }"
    run("gcc", "-shared", "-xc", "-", "-o", tmp_path / "early.so", input=source)
    env = {"LD_PRELOAD": str(tmp_path / "early.so"), "ASAN_OPTIONS": "verify_asan_link_order=0"}
    with Server(env=env) as server:
        wait_until(lambda: server.metric("cans_reloads_total"))


def test_the_units_credentials_are_used_without_being_named(tmp_path):
    make_authority(tmp_path, "our")
    issue(tmp_path, "our", "cansd")
    (tmp_path / "cansd.pem").rename(tmp_path / "cansd.crt")
    (tmp_path / "cansd-clients.crt").write_text((tmp_path / "our-ca.pem").read_text())
    (tmp_path / "cansd.tokens").write_text("secret")
    tls = Tls(*(tmp_path / name for name in ("our-ca.pem", "cansd.crt", "cansd.key")))
    env = {"CREDENTIALS_DIRECTORY": str(tmp_path)}
    with Server(env=env) as server:
        assert server.records("serving")[0]["protections"] == "mutual TLS, tokens"
        Client(server.address, tls=tls, token="secret").info()
        with pytest.raises(AuthenticationError):
            Client(server.address, tls=tls).info()
        with pytest.raises(UnavailableError):
            Client(server.address, tls=Tls(tls.ca_file), token="secret", retry_for=0).info()
    (tmp_path / "mine").write_text("other")
    printed = run(CANSD, "--check-config", "--token-file", tmp_path / "mine", env=env).stdout
    assert f'token-file = "{tmp_path}/mine"' in printed


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        ("CANSD_TOKENS_FILE", "CANSD_TOKEN_FILE"),
        ("CANSD_TOKENFILE", "CANSD_TOKEN_FILE"),
        ("cansd_token_file", "CANSD_TOKEN_FILE"),
        ("CANSD_TLS_CLIENTS_CA", "CANSD_TLS_CLIENT_CA"),
        ("CANSD_CONFIG_", "CANSD_CONFIG"),
    ],
)
def test_a_misspelt_variable_is_refused_with_the_right_name(given, meant):
    for flags in (["--check-config"], ["--listen=127.0.0.1:0"]):
        assert re.search(
            rf"{given} .* {meant}\b", run(CANSD, *flags, env={given: "x"}, status=2).stderr
        )


def test_a_clients_variable_gets_a_warning():
    with Server(env={"CANS_TOKEN_FILE": "x"}) as server:
        assert re.search("CANS_TOKEN_FILE .* no effect.* CANSD_TOKEN_FILE", server.log())


def test_the_variables_of_a_kubernetes_service_get_none():
    ends = ["PORT", "PORT_50051_TCP_ADDR", "SERVICE_HOST", "SERVICE_PORT_GRPC", "METRICS_PORT"]
    env = {f"CANSD_{end}": "x" for end in ends} | {"CANSD_THREADS": "1"}
    assert run(CANSD, "--check-config", env=env).stderr == ""


def test_a_server_that_would_be_open_to_the_network_says_so():
    done = run(CANSD, "--check-config", "--listen=0.0.0.0:1", "--insecure")
    assert "any client that can reach this address is served" in done.stderr


def test_an_option_that_it_does_not_know_has_a_reason(server):
    options = pb.OrthogonalizeOptions.FromString(b"\xf8\x07\x01")
    tensor = pb.Tensor(dtype="DTYPE_F32", shape=[1, 1], data=bytes(4))
    request = pb.OrthogonalizeRequest(tensor=tensor, options=options)
    with raw.channel(server) as connection:
        with pytest.raises(grpc.RpcError) as raised:
            connection.unary_unary(raw.SERVICE + "Orthogonalize")(request.SerializeToString())
        assert dict(raised.value.trailing_metadata())["cans-reason"] == "unknown-field"
        stream = raw.Stream(connection).send(raw.header(1, [1, 1], orthogonalize=options)).close()
        assert stream.result()[1].reason == "unknown-field"

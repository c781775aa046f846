"""TLS, mutual TLS and tokens, with the CLI and the Python client."""

import grpc
import numpy as np
import pytest

from cans_client import (
    AuthenticationError,
    CansError,
    Client,
    InvalidArgumentError,
    Tls,
    UnavailableError,
)
from support.certificates import issue, make_authority
from support.health import SERVING, health
from support.programs import CANS, CANSD, Server, run


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    """Two authorities, "good" and "evil", each with a certificate for localhost."""
    folder = tmp_path_factory.mktemp("keys")
    for name in ("good", "evil"):
        make_authority(folder, name)
        issue(folder, name, name)
    return folder


def check(server, tls, accepted):
    flags = (
        [
            f"--tls-{flag}={value}"
            for flag, value in zip(
                ("ca", "cert", "key", "server-name"), vars(tls).values(), strict=True
            )
            if value
        ]
        if tls
        else []
    )
    run(
        CANS,
        "info",
        "--server",
        server.address,
        "--retry-for=0",
        *flags,
        status=0 if accepted else 4,
    )
    with Client(server.address, tls=tls, retry_for=0) as client:
        if accepted:
            assert np.allclose(client.orthogonalize_many([np.eye(2)])[0], np.eye(2))
        else:
            with pytest.raises(UnavailableError):
                client.info()


def test_tls(keys):
    with Server("--tls-cert", keys / "good.pem", "--tls-key", keys / "good.key") as server:
        check(server, Tls(keys / "good-ca.pem"), accepted=True)
        check(server, Tls(keys / "good-ca.pem", server_name="localhost"), accepted=True)
        check(server, Tls(keys / "good-ca.pem", server_name="another.invalid"), accepted=False)
        check(server, Tls(keys / "evil-ca.pem"), accepted=False)
        check(server, None, accepted=False)
        listed = f"{server.address},{server.address}"
        run(CANS, "info", "--server", listed, "--tls-ca", keys / "good-ca.pem")
        assert Client(listed, tls=Tls(keys / "good-ca.pem")).info().backend == "cpu"


def test_probes_have_a_port_without_tls_that_serves_nothing_else(keys):
    flags = ["--tls-cert", keys / "good.pem", "--tls-key", keys / "good.key"]
    with Server(*flags, "--health-listen=127.0.0.1:0") as server:
        address = server.records("serving")[0]["health"]
        with grpc.insecure_channel(address) as connection:
            assert health(connection) == SERVING
        with pytest.raises(CansError):
            Client(address, retry_for=0).info()


def test_mutual_tls(keys):
    flags = ["--tls-cert", keys / "good.pem", "--tls-key", keys / "good.key"]
    with Server(*flags, "--tls-client-ca", keys / "good-ca.pem") as server:
        check(
            server, Tls(keys / "good-ca.pem", keys / "good.pem", keys / "good.key"), accepted=True
        )
        check(
            server, Tls(keys / "good-ca.pem", keys / "evil.pem", keys / "evil.key"), accepted=False
        )
        check(server, Tls(keys / "good-ca.pem"), accepted=False)


def test_a_key_that_does_not_match_is_named(keys):
    done = run(
        CANSD,
        "--backend=cpu",
        "--tls-cert",
        keys / "good.pem",
        "--tls-key",
        keys / "evil.key",
        status=2,
    )
    assert "evil.key is not the unencrypted PEM key" in done.stderr


def test_every_rpc_needs_a_token(tmp_path):
    (tmp_path / "tokens").write_bytes(b"\xef\xbb\xbffirst-secret\r\n\r\nsecond-secret\r\n")
    (tmp_path / "wrong").write_text("first-secre\n")
    calls = [
        lambda c: c.info(),
        lambda c: c.schedule(steps=5, delta=0.1),
        lambda c: c.orthogonalize(np.eye(2)),
        lambda c: c.retract(np.eye(2)),
        lambda c: c.orthogonalize_many([np.eye(2)] * 2),
    ]
    with Server("--token-file", tmp_path / "tokens", "--log-level=debug") as server:
        for call in calls:
            call(Client(server.address, token="second-secret"))
            for token in (None, "second-secret2"):
                with pytest.raises(AuthenticationError):
                    call(Client(server.address, token=token))
        np.save(tmp_path / "a.npy", np.eye(2))
        command = [
            "orthogonalize",
            tmp_path / "a.npy",
            "-o",
            tmp_path / "b.npy",
            "--server",
            server.address,
        ]
        assert (
            "token is wrong"
            in run(CANS, *command, "--token-file", tmp_path / "wrong", status=4).stderr
        )
        run(CANS, *command, env={"CANS_TOKEN_FILE": str(tmp_path / "tokens")})
        assert "secret" not in server.log()


@pytest.mark.parametrize("address", ["0.0.0.0:0", "[::]:0"])
def test_listening_beyond_loopback_needs_tls_or_insecure(address):
    assert "--insecure" in run(CANSD, "--backend=cpu", "--listen", address, status=2).stderr


def test_a_callers_text_cannot_forge_a_log_line_or_a_metric():
    name = 'evil\n{"message":"forged"}\x1b[2J' + "é" * 1000
    with Server("--log-level=debug") as server:
        with pytest.raises(InvalidArgumentError):
            Client(server.address).orthogonalize(np.full((2, 2), np.nan), name=name)
        (record,) = server.records("job")
        assert record["name"].startswith("evil")
        assert len(record["name"]) < 300
        assert not server.records("forged")
        assert "\x1b" not in server.log()
        assert "evil" not in server.scrape()

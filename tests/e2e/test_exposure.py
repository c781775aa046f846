"""Under the defaults no token, service or file is more open than its owner meant."""

import copy
import io
import os
import pickle
import re
import signal

import grpc
import numpy as np
import pytest
import torch

from cans_client import AuthenticationError, Client, InvalidArgumentError, Tls, UnavailableError
from cans_client.torch import Muon, StiefelSGD
from support import raw
from support.certificates import issue, make_authority
from support.linalg import gaussian
from support.programs import CANS, CANSD, ROOT, Server, run, wait_until
from support.training import train, weights

TOKEN = "made-up-token"


@pytest.fixture
def tokens(tmp_path):
    (path := tmp_path / "tokens").write_text(TOKEN)
    return path


def reload(server):
    server.process.send_signal(signal.SIGHUP)
    wait_until(lambda: server.metric("cans_reloads_total"))


@pytest.mark.parametrize("make", [Muon, StiefelSGD])
@pytest.mark.parametrize("given", ["in a file", "as an argument"])
def test_no_pickle_holds_a_token(make, given, tokens, monkeypatch):
    with Server("--token-file", tokens) as server:
        with monkeypatch.context() as patch:
            patch.setenv("CANS_TOKEN_FILE", str(tokens))
            client = Client(server.address, token=None if given == "in a file" else TOKEN)
        train(optimizer := make(params := weights((6, 4)), server=client), params, [0])
        torch.save(optimizer, file := io.BytesIO())
        assert TOKEN.encode() not in file.getvalue()
        assert copy.deepcopy(client).info().backend == "cpu"
        with pytest.raises(AuthenticationError):
            pickle.loads(pickle.dumps(client)).info()
        monkeypatch.setenv("CANS_TOKEN_FILE", str(tokens))
        loaded = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
        train(loaded, loaded.param_groups[0]["params"], [1])


@pytest.mark.parametrize("host", ["0.0.0.0", "127.0.0.1:{port},0.0.0.0"])
def test_a_token_does_not_leave_loopback_in_the_clear(host, tokens, monkeypatch):
    """Linux takes 0.0.0.0 for this machine, though it is no loopback address."""
    monkeypatch.setenv("no_proxy", "*")
    with Server("--token-file", tokens) as server:
        target = f"{host}:{{port}}".format(port=server.address.rpartition(":")[2])
        command = CANS, "info", "--server", target, "--token-file", tokens
        for value in ("", "0"):
            monkeypatch.setenv("CANS_INSECURE", value)
            assert "without TLS" in run(*command, status=2).stderr
            with pytest.raises(InvalidArgumentError, match="without TLS"):
                Client(target, token=TOKEN)
        stored = pickle.dumps(Client(target))
        monkeypatch.setenv("CANS_TOKEN_FILE", str(tokens))
        with pytest.raises(InvalidArgumentError, match="without TLS"):
            pickle.loads(stored).info()
        assert server.metric("cans_requests_total") == 0
        run(*command, "--insecure")
        Client(target, insecure=True).info()
        monkeypatch.setenv("CANS_INSECURE", "1")
        run(*command)
        Client(target).info()
        pickle.loads(stored).info()


def test_the_network_is_not_served_without_asking_who_calls(tmp_path, tokens):
    make_authority(tmp_path, "our")
    command = CANSD, "--check-config", "--listen=0.0.0.0:1", *issue(tmp_path, "our", "server")
    assert "would serve anyone" in run(*command, status=2).stderr
    for cure in (f"--token-file={tokens}", f"--tls-client-ca={tmp_path}/our-ca.pem", "--insecure"):
        run(*command, cure)


def test_a_misspelt_variable_is_refused_and_kubernetes_own_pass():
    for name, value in [("CANSD_TOKENS_FILE", "x"), ("CANSD_PORT", "1"), ("cansd_threads", "1")]:
        assert name in run(CANSD, "--check-config", env={name: value}, status=2).stderr
    links = {"SERVICE_HOST": "10.0.0.1", "SERVICE_PORT": "50051", "SERVICE_PORT_GRPC": "50051"}
    links |= {"PORT": "tcp://10.0.0.1:50051", "PORT_50051_TCP": "tcp://10.0.0.1:50051"}
    links |= {f"PORT_50051_TCP_{each}": "1" for each in ("PROTO", "PORT", "ADDR")}
    env = {f"{service}_{k}": v for service in ("CANSD", "CANSD_GPU") for k, v in links.items()}
    assert run(CANSD, "--check-config", env=env).stderr == ""


def test_a_token_that_is_removed_ends_its_open_stream(tokens):
    with Server("--token-file", tokens) as server, raw.channel(server) as connection:
        stream = raw.Stream(connection, metadata=[("authorization", f"Bearer {TOKEN}")])
        assert stream.send(*raw.job(1, gaussian(4, 3))).result()[1].code == 0
        tokens.write_text("another")
        reload(server)
        with pytest.raises(grpc.RpcError) as error:
            stream.send(*raw.job(2, gaussian(4, 3))).result()
        assert error.value.code() == grpc.StatusCode.UNAUTHENTICATED
        assert server.metric("cans_matrices_total") == 1


def test_an_authority_that_is_removed_ends_its_open_connections(tmp_path):
    make_authority(tmp_path, "our")
    for name in ("kept", "removed"):
        make_authority(tmp_path, name)
        issue(tmp_path, name, name)
    trusted = tmp_path / "clients.pem"
    trusted.write_text("".join((tmp_path / f"{n}-ca.pem").read_text() for n in ("kept", "removed")))
    with Server(*issue(tmp_path, "our", "server"), "--tls-client-ca", trusted) as server:
        kept, removed = (
            Client(server.address, tls=Tls(*map(tmp_path.joinpath, files)), retry_for=0)
            for files in (["our-ca.pem", f"{n}.pem", f"{n}.key"] for n in ("kept", "removed"))
        )
        kept.info(), removed.info()
        trusted.write_text((tmp_path / "kept-ca.pem").read_text())
        reload(server)
        kept.orthogonalize(np.eye(2))
        with pytest.raises(UnavailableError, match="no longer trusted"):
            removed.orthogonalize(np.eye(2))


@pytest.mark.parametrize(("point", "step", "mode"), [(0o600, 0o644, 0o600), (0o666, 0o660, 0o640)])
def test_a_new_file_is_no_more_open_than_its_inputs(tmp_path, point, step, mode, request):
    umask = os.umask(0o022)
    request.addfinalizer(lambda: os.umask(umask))
    for name, each in (("point.npy", point), ("step.npy", step)):
        np.save(tmp_path / name, gaussian(4, 3))
        (tmp_path / name).chmod(each)
    run(CANS, "retract", "point.npy", "step.npy", "--out=out.npy", cwd=tmp_path)
    assert (tmp_path / "out.npy").stat().st_mode & 0o777 == mode


def test_the_sample_proxies_listen_on_loopback():
    text = "".join(path.read_text() for path in ROOT.glob("deploy/proxies/*"))
    assert re.findall(r"^ +(?:listen|bind) (\S+)", text, re.MULTILINE) == ["127.0.0.1:50443"] * 2

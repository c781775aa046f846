"""The Python client's HTTP/2, where one call and its outcome do not show enough."""

import logging
import os
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from cans_client import Client, InvalidArgumentError, Tls, UnavailableError
from cans_client._proto import orthogonalizer_pb2 as pb
from cans_client._rpc import connection, pool, target
from network import fuzz
from network.peer import Listener, Peer, frame
from support import constants
from support.certificates import issue, make_authority
from support.linalg import gaussian
from support.programs import CANS, Server, run, wait_until
from support.relay import Relay


def test_the_constants_are_those_of_the_header():
    assert constants.FILE.read_text() == constants.generate(), "run ./run stubs"


@pytest.mark.parametrize(
    "options",
    [
        {"padding": 255},
        {"padding": 0, "frame_bytes": 1000},
        {"settings": {"INITIAL_WINDOW_SIZE": 1000}},
        {"settings": {"INITIAL_WINDOW_SIZE": (1 << 31) - 1, "MAX_FRAME_SIZE": (1 << 24) - 1}},
    ],
)
def test_a_strict_peer_gets_every_byte_on_one_connection(options):
    arrays = [gaussian(700, 400), gaussian(3, 2), gaussian(90, 100)]
    with Peer(**options) as peer, Client(peer.address, retry_for=0, token="t" * 20_000) as client:
        for _ in range(3):
            results = client.orthogonalize_many(arrays, timeout=60)
            assert all(map(np.array_equal, results, arrays))
        assert len(peer.accepted) == 1
        assert peer.pings == 0


def test_a_window_of_one_byte_and_one_that_shrinks_below_zero():
    def shrink(call):
        call.session.h2.update_settings({4: 1})

    arrays = [gaussian(3, 2), gaussian(128, 130)]
    with Peer(shrink) as peer, Client(peer.address, retry_for=0) as client:
        for _ in range(2):
            assert all(map(np.array_equal, client.orthogonalize_many(arrays, timeout=120), arrays))
            arrays = arrays[:1]


@pytest.mark.parametrize("sent", [frame(6, 0, 0, bytes(8))[:12], frame(6, 0, 0, bytes(8)) * 9000])
def test_part_of_a_frame_or_a_flood_on_an_idle_connection_costs_only_that_connection(sent):
    with Peer() as peer, Client(peer.address, retry_for=0) as client:
        client.info()
        peer.accepted[0].sendall(sent)
        assert client.info(timeout=5).version == "peer"
        assert len(peer.accepted) == 2


def test_too_many_pings_is_logged_and_doubles_the_time_between_them(monkeypatch, caplog):
    def complain(call):
        call.goaway(call.stream, 11, b"too_many_pings")
        call.hang_up()

    times, original = [], connection.Connection.__init__

    def watched(self, wire, ping_after):
        times.append(ping_after)
        original(self, wire, ping_after)

    monkeypatch.setattr(connection.Connection, "__init__", watched)
    with Peer(complain, complain) as peer, caplog.at_level(logging.WARNING):
        with pytest.raises(UnavailableError, match="ENHANCE_YOUR_CALM 'too_many_pings'"):
            Client(peer.address, retry_for=0).info()
        Client(peer.address).info()
    assert times == [7, 7, 14]
    assert "too_many_pings" in caplog.text


def test_after_a_refusal_fewer_jobs_go_ahead_of_their_answers():
    def keep_two(call):
        call.refusal = lambda place: place >= 2 and pb.ResultHeader(code=8, retryable=True)

    arrays = [gaussian(2, n + 1) for n in range(20)]
    with Peer(keep_two) as peer, Client(peer.address) as client:
        assert all(map(np.array_equal, client.orthogonalize_many(arrays), arrays))
        assert [len(call.jobs) for call in peer.calls[1:]] == [2, 4, 8, 4]


@pytest.mark.parametrize(
    ("header", "advised"),
    [
        (pb.ResultHeader(code=3, message="other words", reason="unknown-field"), True),
        (pb.ResultHeader(code=3, message="which server version 1.0.0 does not know"), False),
        (pb.ResultHeader(code=3, message="it does not know: bad", reason="precision"), False),
    ],
)
def test_both_clients_go_by_an_errors_reason_and_not_by_its_words(tmp_path, header, advised):
    def refuse(call):
        call.refusal = lambda place: header

    np.save(tmp_path / "a.npy", a := gaussian(3, 2))
    with Peer(refuse, refuse) as peer:
        with pytest.raises(InvalidArgumentError) as raised:
            Client(peer.address).orthogonalize(a)
        files = tmp_path / "a.npy", "-o", tmp_path / "b.npy"
        said = run(CANS, "orthogonalize", *files, "--server", peer.address, status=2).stderr
    assert ["upgrade the server" in each for each in (str(raised.value), said)] == [advised] * 2


class Limited(Listener):
    """Like a proxy with a limit, it greets no further connection until one ends."""

    def __init__(self, peer, limit):
        places = threading.Semaphore(limit)  # Its waiters go in order.

        def serve(endpoint):
            with places:
                peer._serve(endpoint)

        super().__init__(serve)


@pytest.mark.parametrize("limit", [1, 4])
def test_more_threads_than_a_proxy_allows_connections(limit):
    def calls(seed):
        a = gaussian(40, 30, seed=seed)
        return all(np.array_equal(client.orthogonalize(a, timeout=6), a) for _ in range(20))

    with Peer() as peer, Limited(peer, limit) as proxy, ThreadPoolExecutor(12) as threads:
        client = Client(proxy.address, retry_for=0)
        assert all(threads.map(calls, range(12)))
        assert len(proxy.accepted) < 100
        if limit > 1:  # The client is still open, and has kept one.
            assert all(
                other.info(timeout=20) for other in [Client(proxy.address) for _ in range(3)]
            )


def test_connections_that_were_asked_for_are_not_spare(monkeypatch):
    monkeypatch.setattr(pool, "_SPARE_SECONDS", 0.05)
    together = threading.Barrier(5)
    with Peer(*[lambda call: together.wait(20)] * 5) as peer, ThreadPoolExecutor(5) as threads:
        client = Client(peer.address, streams=2)
        list(threads.map(lambda _: client.info(), range(5)))
        wait_until(lambda: peer.open_connections() <= 2)
        time.sleep(0.2)
        assert peer.open_connections() == 2


def test_a_request_that_moves_counts_as_life_and_one_that_does_not_ends(monkeypatch):
    """The silence is cut to 0.5 s, and the upload takes five times that."""
    for module in (connection, pool):
        monkeypatch.setattr(module, "SILENCE_SECONDS", 0.5)
    reading = threading.Event()

    def serve(endpoint):
        endpoint.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 15)
        peer._serve(Slow(endpoint))

    class Slow:
        def __init__(self, endpoint):
            self._endpoint, self.sendall, self._taken = endpoint, endpoint.sendall, 0

        def recv(self, count):
            time.sleep(0.03)
            self._taken < 1 << 16 or reading.wait(30)
            self._taken += len(data := self._endpoint.recv(1 << 14))
            return data

    def open_the_window(call):
        call.session.h2.increment_flow_control_window(1 << 30)

    a = gaussian(600, 500)
    with (
        Peer(open_the_window, settings={"INITIAL_WINDOW_SIZE": 1 << 30}) as peer,
        Listener(serve) as slow,
    ):
        client = Client(slow.address, retry_for=0)
        client.info()
        reading.set()
        assert np.array_equal(client.orthogonalize(a, timeout=60), a)
        reading.clear()
        with pytest.raises(UnavailableError, match="gone silent"):
            client.orthogonalize(a, timeout=20)
        reading.set()


@pytest.mark.slow
def test_six_megabytes_over_a_slow_link(server, tmp_path):
    np.save(tmp_path / "a.npy", a := np.eye(12_000, 125, dtype=np.float32))
    with Relay(server.address, bits_per_second=2e6) as link:
        assert np.allclose(Client(link.address, retry_for=0).orthogonalize(a), a, atol=1e-5)
        files = tmp_path / "a.npy", "-o", tmp_path / "b.npy"
        run(CANS, "orthogonalize", *files, "--server", link.address, "--retry-for=30s", timeout=200)


@pytest.mark.parametrize(
    ("given", "host", "port"),
    [
        ("dns:a.test", "a.test", 443),
        ("dns:///a.test:7", "a.test", 7),
        ("dns:50051", "dns", 50051),
        ("ipv4:127.0.0.1", "127.0.0.1", 443),
        ("ipv6:::1", "::1", 443),
        ("ipv6:[::1]", "::1", 443),
    ],
)
def test_targets_that_no_test_may_connect_to(given, host, port):
    assert [(name.host, name.port) for name in target.parse(given)] == [(host, port)]


@pytest.mark.parametrize("given", ["xds:///cans", "dns://127.0.0.1:53/a.test:7"])
def test_grpcs_own_resolvers_are_refused(given):
    with pytest.raises(InvalidArgumentError, match="resolver"):
        Client(given).info()


@pytest.mark.parametrize("name", [".a.test", "a..test", ":1", "a\0b"])
def test_a_server_name_that_is_no_name_is_refused(server, name):
    with pytest.raises(InvalidArgumentError, match="is not a host's name"):
        Client(server.address, tls=Tls(server_name=name)).info()


def test_tls_in_a_python_without_files_in_memory(monkeypatch, tmp_path):
    monkeypatch.delattr(os, "memfd_create", raising=False)
    make_authority(tmp_path, "our")
    with Server(*issue(tmp_path, "our", "server")) as server:
        assert Client(server.address, tls=Tls(tmp_path / "our-ca.pem")).info().backend == "cpu"


def test_any_bytes_give_a_result_or_our_error():
    counts = fuzz.fuzz(range(400))
    assert min(counts[kind] for kind in ("a result", "UnavailableError", "CansError")) > 20

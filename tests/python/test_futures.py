"""Futures share calls, and each keeps its own result, error, deadline and cancellation."""

import concurrent.futures
import signal
import threading

import numpy as np
import pytest

from cans_client import CansError, Client, DeadlineExceededError, InvalidArgumentError
from cans_client._futures.backlog import Backlog, Submission
from cans_client._jobs import Job, wrap
from support.linalg import gaussian, is_polar_factor
from support.programs import Server, wait_until


def test_each_has_its_own_result_report_and_error(either):
    arrays = [gaussian(9, 5, seed=i) * (i + 1) for i in range(400)]
    for i in range(7, 400, 50):
        arrays[i][1, 1] = np.nan
    futures = [either.submit_orthogonalize(a, name=f"a{i}") for i, a in enumerate(arrays)]
    for i, (array, future) in enumerate(zip(arrays, futures, strict=True)):
        if i % 50 == 7:
            with pytest.raises(InvalidArgumentError, match=f"^a{i}: 1 value is NaN"):
                future.result()
        else:
            assert is_polar_factor(future.result().value, array)
            assert 0.99 <= future.result().report.scale / np.linalg.norm(array, 2) <= 2.3


def test_small_ones_share_streams_and_keep_their_deadlines_and_cancellations():
    a = gaussian(9, 5)
    with Server() as server, Client(server.address) as client:
        client.info()
        server.process.send_signal(signal.SIGSTOP)
        try:
            futures = [client.submit_orthogonalize(a) for _ in range(600)]
            hurried = client.submit_orthogonalize(a, timeout=0.05)
            assert all(each.cancel() for each in futures[300::2])
            assert isinstance(hurried.exception(), DeadlineExceededError)
        finally:
            server.process.send_signal(signal.SIGCONT)
        assert not concurrent.futures.wait(futures, 60).not_done
        kept = [each for each in futures if not each.cancelled()]
        assert all(is_polar_factor(each.result().value, a) for each in kept)
        wait_until(lambda: server.answered() == len(kept) == 450)
        assert server.metric("cans_requests_total", operation="stream") <= 12


def test_a_callback_may_close_the_client(server):
    a, closed = gaussian(9, 5), threading.Event()
    client = Client(server.address)
    server.process.send_signal(signal.SIGSTOP)
    try:
        futures = [client.submit_orthogonalize(a) for _ in range(5)]
        futures[1].add_done_callback(lambda _: (client.close(), closed.set()))
    finally:
        server.process.send_signal(signal.SIGCONT)
    assert closed.wait(20)
    assert all(is_polar_factor(each.result(20).value, a) for each in futures)
    with pytest.raises(CansError, match="closed"):
        client.info()


def test_others_deadlines_do_not_make_a_server_unavailable(server):
    a, large, done = gaussian(9, 5), gaussian(400, 400), threading.Event()

    def hurry():
        missed = 0
        while not done.is_set():
            try:
                client.orthogonalize(large, timeout=0.002)
            except DeadlineExceededError:
                missed += 1
        return missed

    with (
        Client(server.address, retry_for=0) as client,
        concurrent.futures.ThreadPoolExecutor() as pool,
    ):
        hurried = [pool.submit(hurry) for _ in range(3)]
        try:
            assert all(is_polar_factor(client.orthogonalize(a), a) for _ in range(300))
        finally:
            done.set()
        assert sum(each.result() for each in hurried) > 0


def test_under_overload_jobs_still_finish_at_the_servers_rate():
    """A server takes one call at a time, in one second, while five more arrive."""
    large = wrap(np.empty((512, 512)))
    backlog, running, served = Backlog(), [], []
    for now in range(400):
        for _ in range(5):
            backlog.add(Submission(Job("", None, large, large), 40, now + 40))
        backlog.expire(now)
        while taken := backlog.take(now):
            running.append((taken[0], now))
        submission, began = running.pop(0)
        served.append(now + 1 <= submission.expiry)
        backlog.finish(submission, began, now + 1)
    assert sum(served) > 0.7 * len(served)

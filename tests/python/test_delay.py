"""Muon(delay=True) in one process."""

import signal

import pytest
import torch

from cans_client import Client, UnavailableError
from cans_client.torch import Muon
from support.programs import Server, wait_until
from support.training import assert_same, snapshot, train, weights

SHAPES = [(48, 32), (16, 64), (16, 64)]


def make(params, **settings):
    return Muon(
        [{"params": params[:1], "splits": [40, 8]}, {"params": params[1:]}],
        weight_decay=0,
        **settings,
    )


def test_the_weights_lead_by_one_update_and_a_flush_gives_the_plain_sum(either):
    plain, late = weights(*SHAPES), weights(*SHAPES)
    optimizers = make(plain), make(late, server=either, delay=True)
    history = [[w.detach().clone() for w in plain]] * 2
    for step in range(8):
        for optimizer, params in zip(optimizers, (plain, late), strict=True):
            for group in optimizer.param_groups:
                group["lr"] = 0.1 / (1 + step)
            optimizer.zero_grad()
            train(optimizer, params[:2] if step in (2, 3) else params, [step])
        torch.testing.assert_close(
            late, [2 * a - b for a, b in zip(history[-1], history[-2], strict=True)]
        )
        history.append([w.detach().clone() for w in plain])
        if step in (5, 7):
            optimizers[1].flush()
            optimizers[1].flush()
            torch.testing.assert_close(late, plain)
            history.append(history[-1])


def test_a_step_does_not_wait_for_its_own_matrices():
    params = weights(*SHAPES)
    with Server() as server:
        optimizer = make(params, server=server.address, delay=True)
        server.process.send_signal(signal.SIGSTOP)
        try:
            train(optimizer, params, range(1))
            optimizer.state_dict()
        finally:
            server.process.send_signal(signal.SIGCONT)
        wait_until(lambda: server.metric("cans_matrices_total") == 4)


def undisturbed():
    params = weights(*SHAPES)
    optimizer = make(params, lr=0.02, delay=True)
    train(optimizer, params, range(8))
    optimizer.flush()
    return params


def test_a_replica_that_dies_with_work_in_flight_costs_nothing():
    params = weights(*SHAPES)
    with Server() as first, Server() as second:
        optimizer = make(params, lr=0.02, server=[first.address, second.address], delay=True)
        train(optimizer, params, range(3))
        wait_until(lambda: sum(s.metric("cans_matrices_total") for s in (first, second)) == 12)
        first.wait_idle()
        first.process.send_signal(signal.SIGSTOP)
        train(optimizer, params, range(3, 4))
        first.kill()
        train(optimizer, params, range(4, 8))
        optimizer.flush()
    assert_same(params, undisturbed())


def test_a_step_that_finds_no_server_loses_no_update():
    params = weights(*SHAPES)
    with Server() as server:
        optimizer = make(params, lr=0.02, server=Client(server.address, retry_for=0.05), delay=True)
        server.kill()
    train(optimizer, params, range(1))
    before = snapshot(optimizer)
    with pytest.raises(UnavailableError):
        train(optimizer, params, range(1, 2))
    assert_same(snapshot(optimizer), before)
    with Server("--listen", server.address) as back:
        resumed = make(params, server=back.address, delay=True)
        resumed.load_state_dict(optimizer.state_dict())
        train(resumed, params, range(1, 8))
        resumed.flush()
    assert_same(params, undisturbed())


def test_an_undelayed_optimizer_settles_a_delayed_checkpoint():
    params, plain = weights(*SHAPES), weights(*SHAPES)
    first, second = make(params, lr=0.02, delay=True), make(params)
    train(first, params, range(3))
    second.load_state_dict(first.state_dict())
    train(second, params, range(3, 5))
    train(make(plain, lr=0.02), plain, range(5))
    torch.testing.assert_close(params, plain)

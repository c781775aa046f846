"""The package as a guest: in another program's exit, limits, signals and floating-point mode."""

import concurrent.futures
import gc
import math
import os
import signal
import threading
import warnings
import weakref

import numpy as np
import pytest
import torch

from cans_client import Client, DeadlineExceededError, InvalidArgumentError
from cans_client.torch import Muon, StiefelSGD, orthogonalize, to_stiefel_
from support.linalg import gaussian, is_polar_factor
from support.programs import run_python
from support.training import randn, train, weights

A = gaussian(12, 6)


@pytest.mark.parametrize("size", [8, 1500], ids=["short calls", "a long call"])
@pytest.mark.parametrize("where", ["engine", "server", "futures"])
def test_a_daemon_thread_at_work_does_not_spoil_the_exit(server, where, size):
    program = """
        import sys, threading, time, numpy, cans_client
        where, address, size = sys.argv[1:]
        client = cans_client.Client(address if where == "server" else None)
        a = numpy.random.default_rng(0).standard_normal((int(size),) * 2, "f4")
        def work():
            while True:
                client.submit_retract(a).result() if where == "futures" else client.retract(a)
        class SlowToEnd:  # Gives the thread time to come back while Python is shutting down.
            def __del__(self, sleep=time.sleep):
                sleep(0.5)
        threading.Thread(target=work, daemon=True).start()
        time.sleep(0.2)
        sys.keep = SlowToEnd()
    """
    run_python(program, where, server.address, size)


def test_futures_finish_before_the_exit_and_exit_handlers_may_call(server):
    program = """
        import atexit, sys, numpy, cans_client
        atexit.register(lambda: print(cans_client.Client(sys.argv[1]).orthogonalize([[2]])))
        a = numpy.random.default_rng(0).standard_normal((700, 700))
        future = cans_client.Client(sys.argv[1]).submit_orthogonalize(a)
        future.add_done_callback(lambda f: print(f.result().report.converged))
    """
    assert run_python(program, server.address).stdout == "True\n[[1.]]\n"


def test_a_program_may_end_just_after_a_future_on_a_large_tensor():
    program = """
        import torch, cans_client
        a = torch.ones(50, 1 << 20, 1)
        future = cans_client.Client().submit_orthogonalize(a, coefficients=[[1.0]])
        print(future.result().report.converged)
        del future
    """
    assert [run_python(program).stdout for _ in range(3)] == ["True\n"] * 3


def test_flushed_subnormals_change_no_result():
    program = """
        import torch, cans_client
        small = torch.tensor([[1e-4, 5e-5], [-5e-5, 1e-4]])
        big = torch.randn(400, 300, generator=torch.Generator().manual_seed(0)).double()
        inputs = [small.half(), (3e-5 * big).half(), (1e-40 * big).float(), 1e-310 * big]
        def results():
            client = cans_client.Client()
            later = [client.submit_orthogonalize(each).result().value for each in inputs]
            return [client.orthogonalize(each) for each in inputs] + later
        expected = results()
        assert torch.set_flush_denormal(True)
        torch.set_num_threads(3)  # New threads inherit the mode.
        found = results()
        assert torch.tensor(1e-40).mul(1).item() == 0, "the mode is left as it was"
        torch.set_flush_denormal(False)
        assert all(map(torch.equal, found, expected))
        print(found[0].float().round(decimals=2).flatten().tolist())
    """
    assert eval(run_python(program).stdout) == pytest.approx([0.89, 0.45, -0.45, 0.89])


@pytest.mark.parametrize("imports", ["numpy", "torch"])
def test_more_threads_than_the_limit_on_memory_has_room_for(imports):
    program = f"""
        import {imports}, re, resource, sys, numpy, cans_client
        if "torch" in sys.modules:
            torch.get_num_threads = lambda: 64  # Setting it would start some of them now.
        a = numpy.random.default_rng(0).standard_normal((400, 300))
        used = int(re.search(r"VmSize:\\s*(\\d+)", open("/proc/self/status").read())[1]) << 10
        resource.setrlimit(resource.RLIMIT_AS, (used + (200 << 20),) * 2)
        client = cans_client.Client()
        assert abs((client.orthogonalize(a) ** 2).sum() - 300) < 1e-9
        print(re.search(r"(\\d+) thread", client.info().devices[0])[1])
    """
    env = {"OMP_NUM_THREADS": "64", "OPENBLAS_NUM_THREADS": "1", "MALLOC_ARENA_MAX": "1"}
    assert 1 <= int(run_python(program, env=env).stdout) < 64


def test_signal_handlers_are_left_as_they_were():
    program = """
        import faulthandler, signal
        from cans_client.torch import Muon
        from support.training import train, weights
        signal.signal(signal.SIGUSR1, lambda *_: print("handled"))
        faulthandler.register(signal.SIGUSR1, chain=True)
        params = weights((6, 4))
        train(Muon(params), params, range(1))
        signal.raise_signal(signal.SIGUSR1)
    """
    done = run_python(program)
    assert done.stdout == "handled\n"
    assert "most recent call first" in done.stderr


def test_any_signal_waits_for_the_commit():
    program = """
        import signal, torch
        from cans_client.torch import Muon
        from support.training import assert_same, train, weights
        def stop(*_):
            raise SystemError
        signal.signal(signal.SIGXCPU, stop)
        class Signal(torch.overrides.TorchFunctionMode):
            def __torch_function__(self, function, types, args=(), kwargs=None):
                if function.__name__ == "add_":
                    signal.raise_signal(signal.SIGXCPU)
                return function(*args, **(kwargs or {}))
        params, control = weights((6, 4), (7, 4)), weights((6, 4), (7, 4))
        train(Muon(control), control, [0])
        try:
            with Signal():
                train(Muon(params), params, [0])
        except SystemError:
            assert_same(params, control)
            print("stopped")
    """
    assert run_python(program).stdout == "stopped\n"


@pytest.mark.parametrize("installer", ["a handler", "a hook"])
def test_a_handler_that_is_installed_during_a_step_stays(server, installer):
    program = """
        import os, signal, sys, threading, torch
        from cans_client.torch import Muon
        from support.training import train, weights
        address, pid, installer = sys.argv[1:]
        def first(*_):
            signal.signal(signal.SIGALRM, lambda *_: print("second"))
            os.kill(int(pid), signal.SIGCONT)
        class Hook(torch.overrides.TorchFunctionMode):
            def __torch_function__(self, function, types, args=(), kwargs=None):
                if function.__name__ == "add_" and installer == "a hook":
                    first()
                return function(*args, **(kwargs or {}))
        optimizer = Muon(params := weights((6, 4)), server=address)
        train(optimizer, params, [0])
        signal.signal(signal.SIGALRM, first)
        if installer == "a handler":  # It runs while the step waits for the server.
            os.kill(int(pid), signal.SIGSTOP)
            signal.setitimer(signal.ITIMER_REAL, 0.3)
        with Hook():
            optimizer.step()
        signal.raise_signal(signal.SIGALRM)
    """
    try:
        done = run_python(program, server.address, server.process.pid, installer)
    finally:
        server.process.send_signal(signal.SIGCONT)
    assert done.stdout == "second\n"


def test_a_server_that_goes_away_raises_no_sigpipe():
    program = """
        import signal, threading, numpy, cans_client
        from support.programs import Server
        signal.signal(signal.SIGPIPE, signal.SIG_DFL)
        with Server("--memory-budget=1GiB") as server:
            client = cans_client.Client(server.address, retry_for=0)
            threading.Timer(0.3, server.kill).start()
            try:
                while True:
                    client.orthogonalize(numpy.ones((1 << 22, 4), "f4"), coefficients=[[1]])
            except cans_client.UnavailableError:
                server.process.wait()
    """
    run_python(program)


def test_no_variable_is_set_and_grpcio_is_not_loaded(server):
    program = """
        import os, sys
        before = dict(os.environ)
        import cans_client
        cans_client.Client(sys.argv[1]).orthogonalize([[3, 4]])
        assert os.environ == before and "grpc" not in sys.modules
    """
    run_python(program, server.address)


def test_inputs_and_results_can_still_be_resized(either):
    x, step = randn(12, 6, seed=1), randn(12, 6, seed=2)
    results = [either.retract(x, step), either.submit_orthogonalize(x).result().value]
    results += [*either.orthogonalize_many([x, x.T]), orthogonalize(x)]
    to_stiefel_(x, server=either)
    for make in (Muon, StiefelSGD):
        (weight,) = weights((12, 6))
        optimizer = make([weight], server=either)
        train(optimizer, [weight], range(2))
        results += [weight, weight.grad, optimizer.state[weight]["momentum_buffer"]]
    for tensor in (x, step, *results):
        assert tensor.untyped_storage().resize_(0).nbytes() == 0
    with pytest.raises(InvalidArgumentError, match="freed"):
        either.orthogonalize(x)


@pytest.mark.parametrize("timeout", [9e7, 1e10, 1e300, math.inf])
def test_a_very_long_timeout_is_as_good_as_none(either, timeout):
    assert is_polar_factor(either.orthogonalize(A, timeout=timeout), A)
    assert is_polar_factor(either.orthogonalize_many([A, A.T], timeout=timeout)[0], A)
    assert is_polar_factor(either.submit_orthogonalize(A, timeout=timeout).result().value, A)
    assert either.info(timeout=timeout).backend == "cpu"
    params = weights((6, 4))
    train(Muon(params, server=either, timeout=timeout, delay=True), params, range(2))


def test_a_timeout_passes_while_another_thread_has_the_engine():
    """The other job would take minutes, and has a timeout of its own only so that it ends."""
    client, slow = Client(), {"preset": "classic", "steps": 64, "precision": "f64"}
    long_jobs = [client.submit_orthogonalize(gaussian(2500, 2500), timeout=4, **slow)]
    threading.Event().wait(0.5)
    long_jobs += [client.submit_orthogonalize(gaussian(300, 300), timeout=9) for _ in range(40)]
    with pytest.raises(DeadlineExceededError):
        client.orthogonalize(A, timeout=0.1)
    with pytest.raises(DeadlineExceededError):
        client.submit_orthogonalize(A, timeout=0.1).result()
    assert client.schedule(steps=3, delta=0.1, timeout=0.1).matmuls == 9
    assert not long_jobs[0].done()
    concurrent.futures.wait(long_jobs)


@pytest.mark.skipif(len(os.sched_getaffinity(0)) < 2, reason="it needs two cores")
@pytest.mark.parametrize("variable", [{"OMP_PROC_BIND": "close"}, {"OMP_PLACES": "threads"}])
def test_the_engines_threads_get_the_process_s_cores_when_openmp_binds_its_own(variable):
    program = """
        import os
        cores = os.sched_getaffinity(0)
        import torch, cans_client
        a = torch.randn(300, 300)
        a @ a
        own, before = os.sched_getaffinity(0), set(os.listdir("/proc/self/task"))
        assert own < cores
        cans_client.Client().submit_orthogonalize(a).result()
        masks = []
        for thread in set(os.listdir("/proc/self/task")) - before:
            try:
                masks.append(os.sched_getaffinity(int(thread)))
            except ProcessLookupError:
                pass
        assert masks and all(mask == cores for mask in masks), masks
        assert os.sched_getaffinity(0) == own
    """
    run_python(program, env={"OMP_NUM_THREADS": "2", **variable})


def fake():
    with torch._subclasses.FakeTensorMode():
        return torch.ones(3, 2)


@pytest.mark.parametrize(
    ("make", "named"),
    [
        (lambda: torch.nested.nested_tensor([torch.ones(2, 2), torch.ones(3, 2)]), "nested"),
        (lambda: torch.nested.nested_tensor([torch.ones(2, 2)], layout=torch.jagged), "nested"),
        (lambda: torch.quantize_per_tensor(torch.ones(2, 2), 0.1, 0, torch.qint8), "quantized"),
        (lambda: torch.eye(2).to_sparse_csr(), "sparse_csr"),
        (lambda: torch.eye(2).to_mkldnn(), "mkldnn"),
        (lambda: torch.eye(2).to(torch.float8_e4m3fn), "float8_e4m3fn"),
        (lambda: torch.empty(2, 2, dtype=torch.uint4), "uint4"),
        (lambda: torch.empty(2, 2, device="meta"), "meta"),
        (torch.nn.UninitializedParameter, "lazy"),
        (fake, "FakeTensor"),
        (lambda: torch.masked.masked_tensor(torch.eye(2), torch.eye(2) > 0), "MaskedTensor"),
        (lambda: [[1, 2], [3]], "not an array"),
        (lambda: np.array([["a"]]), "str"),
    ],
)
def test_what_is_no_plain_array_is_refused_by_name(either, make, named):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        value = make()
        for call in (either.orthogonalize, either.submit_retract):
            with pytest.raises(InvalidArgumentError, match=named):
                call(value)


@pytest.mark.parametrize("call", ["orthogonalize", "retract"])
def test_a_finished_call_holds_neither_its_input_nor_its_result(either, call):
    gc.disable()
    try:
        a = np.eye(300)
        held = [weakref.ref(a), weakref.ref(getattr(either, call)(a))]
        del a
        assert [each() is None for each in held] == [True, True]
    finally:
        gc.enable()

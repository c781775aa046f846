"""A fork at any moment leaves the parent's calls alone, and the child free."""

import os
import sys

import pytest

from support.certificates import issue, make_authority
from support.programs import ROOT, Server, run, run_python

ORDERS = ["grpc torch cans_client", "cans_client grpc torch", "torch cans_client"]


def stress(server, forks, order, env=None):
    arguments = [server.address, forks, ORDERS.index(order), *order.split()]
    env = {"PYTHONPATH": f"{ROOT}/client/python/src:{ROOT}/tests", **(env or {})}
    done = run(sys.executable, "-m", "support.forks", *arguments, env=env, timeout=2 * forks + 100)
    assert done.stdout.startswith(f"{forks} forks")
    print(done.stdout)


def test_forks_at_random_moments(server):
    stress(server, 40, ORDERS[0])


@pytest.mark.slow
@pytest.mark.timeout(2400)
@pytest.mark.parametrize("order", ORDERS)
def test_a_thousand_forks(order, tmp_path):
    make_authority(tmp_path, "our")
    tls = order == ORDERS[1]
    with Server(*(issue(tmp_path, "our", "server") if tls else [])) as server:
        stress(server, 1000, order, {"CANS_TLS_CA": str(tmp_path / "our-ca.pem")} if tls else {})


def test_a_child_can_use_tls_while_its_parents_threads_begin_and_end(tmp_path):
    """OpenSSL takes a global lock when a thread first reads or writes, and when that one ends."""
    program = """
        import os, random, signal, sys, threading, time, cans_client
        client, done = cans_client.Client(sys.argv[1]), threading.Event()

        def call(client):
            assert client.orthogonalize([[3, 4]]).round(6).tolist() == [[0.6, 0.8]]

        def with_new_clients():
            while not done.is_set():
                with cans_client.Client(sys.argv[1]) as new:
                    call(new)

        def with_new_threads():
            while not done.is_set():
                (thread := threading.Thread(target=call, args=[client])).start()
                thread.join()

        call(client)
        threading.excepthook = lambda problem: os._exit(2)
        for work in [with_new_clients, with_new_threads] * 2:
            threading.Thread(target=work).start()
        choose, status = random.Random(0), 0
        for _ in range(300):
            time.sleep(choose.random() * 0.002)
            if (pid := os.fork()) == 0:
                signal.alarm(30)
                call(client)
                os._exit(0)
            if status := os.waitpid(pid, 0)[1]:
                break
        done.set()
        assert status == 0
    """
    make_authority(tmp_path, "our")
    with Server(*issue(tmp_path, "our", "server")) as server:
        run_python(program, server.address, env={"CANS_TLS_CA": str(tmp_path / "our-ca.pem")})


def test_a_fork_waits_for_a_thread_inside_a_library_but_other_threads_do_not():
    program = """
        import os, threading, time
        from cans_client._process import no_fork
        inside, left = threading.Barrier(3), []

        def visit():
            with no_fork():
                inside.wait(30)
                time.sleep(0.2)
                left.append(1)

        for _ in range(2):
            threading.Thread(target=visit).start()
        inside.wait(30)
        if os.fork() == 0:
            os._exit(len(left))
        assert os.waitstatus_to_exitcode(os.wait()[1]) == 2
    """
    run_python(program)


def test_a_fork_waits_while_a_library_cleans_up_after_a_thread():
    program = """
        import ctypes, os, threading
        from cans_client._process import no_fork
        libc, key = ctypes.CDLL(None), ctypes.c_uint()
        assert libc.pthread_key_create(ctypes.byref(key), libc.usleep) == 0

        def visit():
            with no_fork():
                libc.pthread_setspecific(key, ctypes.c_void_p(500_000))  # Its end sleeps that long.

        (thread := threading.Thread(target=visit)).start()
        thread.join()
        if os.fork() == 0:
            os._exit(0)
        assert str(thread.native_id) not in os.listdir("/proc/self/task")
    """
    run_python(program)


@pytest.mark.parametrize("first", ["grpc", "cans_client"])
def test_a_data_loader_beside_futures(server, first):
    program = f"""
        import {first}, sys, numpy, torch, cans_client
        from support.linalg import gaussian, is_polar_factor
        client, a = cans_client.Client(sys.argv[1]), gaussian(300, 300)
        for _ in range(3):
            futures = [client.submit_orthogonalize(a) for _ in range(40)]
            loader = torch.utils.data.DataLoader([1, 2], num_workers=1, timeout=20)
            assert [int(each) for each in loader] == [1, 2]
            results = [each.result(60).value for each in futures]
            assert is_polar_factor(results[0], a) and (numpy.array(results) == results[0]).all()
    """
    run_python(program, server.address)


def test_a_delayed_optimizer_beside_a_loader_that_forks_each_epoch(server):
    program = """
        import os, sys, torch
        from cans_client.torch import Muon
        from support.training import assert_same, train, weights
        params, control = weights((256, 192), (64, 64)), weights((256, 192), (64, 64))
        optimizer = Muon(params, server=sys.argv[1], delay=True)
        for epoch in range(100):
            for _ in torch.utils.data.DataLoader([1], num_workers=1, timeout=20):
                pass
            train(optimizer, params, [epoch])
        pid = os.fork()  # The child goes on from the step that its parent has in flight.
        torch.set_num_threads(1)
        optimizer.flush()
        train(plain := Muon(control, delay=True), control, range(100))
        plain.flush()
        assert_same(params, control)
        sys.exit(pid and os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
    """
    run_python(program, server.address)


def test_a_child_that_first_imports_the_package_after_its_parent_used_openmp():
    program = """
        import os, signal, sys, torch
        a = torch.randn(600, 500)
        (a @ a.T).sum()
        if os.fork() == 0:
            signal.alarm(30)
            import cans_client
            for view in (a, a.T):  # The second must be copied, and PyTorch's copy would hang.
                q = cans_client.Client().orthogonalize(view, timeout=20).numpy()
                assert abs((q * q).sum(dtype=float) - 500) < 1e-2
            sys.exit()
        sys.exit(os.waitstatus_to_exitcode(os.wait()[1]))
    """
    run_python(program, env={"OMP_NUM_THREADS": "2"})


def test_a_child_does_not_keep_its_parents_calls_alive():
    program = """
        import os, sys, time, cans_client
        from support.linalg import gaussian
        slow = {"preset": "classic", "steps": 64, "precision": "f64"}
        cans_client.Client(sys.argv[1]).submit_orthogonalize(gaussian(2500, 2500), **slow)
        time.sleep(1)
        if os.fork() == 0:
            os.close(1), os.close(2)
            os.read(int(sys.argv[2]), 1)
        os._exit(0)
    """
    with Server() as server:
        reader, writer = os.pipe()
        with open(reader), open(writer, "w"):
            run_python(program, server.address, reader, pass_fds=[reader])
            server.wait_idle()
            assert server.metric("cans_requests_total", operation="orthogonalize", code="CANCELLED")


def test_a_child_can_step_while_its_parent_is_planning_a_step():
    """Before Python 3.12, `functools.cached_property` holds one lock for all of its instances."""
    run_python("""
        import os, signal, threading
        from cans_client.torch import Muon
        from cans_client.torch._optimizers import plan
        from support.training import train, weights

        def step():
            train(Muon(params := weights((4, 4))), params, [0])

        def stall(*arguments):
            inside.set()
            threading.Event().wait()

        step()
        inside, cut, plan.cut = threading.Event(), plan.cut, stall
        threading.Thread(target=step, daemon=True).start()
        inside.wait()
        plan.cut = cut
        if (pid := os.fork()) == 0:
            signal.alarm(20)
            step()
            os._exit(0)
        os._exit(os.waitpid(pid, 0)[1] != 0)
    """)

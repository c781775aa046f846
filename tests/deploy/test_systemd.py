"""The package's unit under a real systemd, in a container with no network."""

import os
import re
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path

import pytest

from support.certificates import issue, make_authority
from support.programs import BUILD, ROOT, run, wait_until

BASE = os.environ.get("SYSTEMD_ROOT")
SECTION = re.search(r"\n## systemd\n(.*?)\n## ", (ROOT / "docs/deployment.md").read_text(), re.S)[1]
START, TOKENS, MUTUAL, SOCKET = re.findall(r"```sh\n(.*?)```", SECTION, re.S)
INFO = "cans info --retry-for=0 --server"
SECURE = f"{INFO} localhost:50051 --tls-ca our-ca.pem"


@pytest.fixture(scope="module")
def booted():
    """Yield what runs a script in there, and returns all that it printed."""
    if not BASE:
        pytest.skip("systemd was not run: it needs root, debootstrap and systemd-nspawn")
    with tempfile.TemporaryDirectory(dir=Path(BASE).parent) as folder:
        run("cp", "-a", BASE, root := Path(folder) / "root")
        shutil.copy(max(BUILD.glob("cans_*.deb"), key=os.path.getmtime), root / "cans.deb")
        run("chroot", root, "dpkg", "-i", "/cans.deb")
        (root / "etc/hosts").write_text("127.0.0.1 localhost\n")
        make_authority(home := root / "root", "our")
        for name in ("server", "client"):
            issue(home, "our", name)
        shutil.copy(home / "server.pem", home / "server.crt")
        shutil.copy(home / "our-ca.pem", home / "clients.crt")
        (home / "tokens").write_text("secret\n")
        flags = ["--boot", "--private-network", "--register=no", "--keep-unit", "--console=pipe"]
        command = ["systemd-nspawn", "-q", "-D", root, *flags]
        with tempfile.TemporaryFile("w+") as log:
            nspawn = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
            try:
                wait_until(lambda: nspawn.poll() is not None or _init_of(nspawn))
                if nspawn.poll() is not None:
                    log.seek(0)
                    pytest.skip(f"systemd was not run: this machine cannot boot it: {log.read()}")
                enter = ["nsenter", "-a", "-t", _init_of(nspawn), "env", "-i", "-C", "/root"]

                def shell(script, status=0):
                    done = run(
                        *enter, "PATH=/usr/bin:/usr/sbin", "sh", "-ec", script, status=status
                    )
                    return done.stdout + done.stderr

                state = "systemctl is-system-running || true"
                wait_until(lambda: re.match("running|degraded", shell(state)))
                yield shell
            finally:
                nspawn.send_signal(signal.SIGTERM)
                nspawn.wait(120)


def _init_of(nspawn):
    for child in Path(f"/proc/{nspawn.pid}/task/{nspawn.pid}/children").read_text().split():
        if Path(f"/proc/{child}/root/run/systemd/private").exists():
            return child
    return None


@pytest.fixture
def shell(booted):
    yield booted
    booted("systemctl stop cansd; systemctl reset-failed; rm -rf /etc/default/cansd /etc/credstore")


def test_a_start_means_that_the_port_is_open_and_a_reload_may_follow_at_once(shell):
    shell(f"{START}\nsystemctl reload cansd\n{INFO} localhost:50051")
    assert "Serving 127.0.0.1:50051 with no TLS, no tokens" in shell("systemctl status cansd")
    shown = shell("systemctl stop cansd; systemctl show cansd -p Result,NRestarts")
    assert set(shown.split()) == {"Result=success", "NRestarts=0"}


def test_a_bad_setting_fails_the_start(shell):
    shell("echo CANSD_THREADS=abc >/etc/default/cansd; systemctl start cansd", status=1)
    assert "CANSD_THREADS" in shell("journalctl --sync; journalctl -u cansd -n 9")


def test_the_recipes_for_tokens_and_for_clients_certificates(shell):
    shell(TOKENS)
    assert "with TLS, tokens" in shell("systemctl status cansd")
    assert "needs a bearer token" in shell(SECURE, status=4)
    shell(f"{INFO} localhost:50051 --token-file tokens", status=4)
    shell(f"{SECURE} --token-file tokens")
    shell(MUTUAL)
    shell(f"{SECURE} --token-file tokens", status=4)
    shell(f"{SECURE} --tls-cert client.pem --tls-key client.key", status=4)
    shell(f"{SECURE} --tls-cert client.pem --tls-key client.key --token-file tokens")


def test_the_recipe_for_a_socket_serves_real_work_to_any_user(shell):
    shell(SOCKET)
    load = "--shape=512x256 --duration=1s --warmup=0"
    shell(f"runuser -u nobody -- cans bench --server unix:/run/cans/socket {load}")


def test_it_is_hardened_and_may_open_any_device(shell):
    exposure = re.search(r"cansd.service: ([\d.]+)", shell("systemd-analyze security cansd"))[1]
    assert float(exposure) < 3
    shown = shell("systemctl show cansd -p DevicePolicy,DeviceAllow,PrivateDevices")
    assert set(shown.split()) == {"DevicePolicy=auto", "PrivateDevices=no"}

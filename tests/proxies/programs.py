"""Each proxy on loopback. Those of deploy/proxies run from their own files, at other ports."""

import os
import signal
import socket
import subprocess

from support.programs import ROOT, run, wait_until


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as unused:
        return unused.getsockname()[1]


class Proxy:
    """The folder has server.pem and server.key. `changes` are to the text of its config."""

    ends_tls, reload_signal = True, signal.SIGHUP

    def __init__(self, folder, backend, secure, changes=None):
        self.folder, self.backend, self.secure, self.port = folder, backend, secure, free_port()
        self.target, self.env = f"localhost:{self.port}", {}
        self.file = folder / "config"
        self.file.write_text(_replaced(self.config(), changes or {}))
        self._own = {name: str(folder) for name in ("HOME", "XDG_CONFIG_HOME", "XDG_DATA_HOME")}
        with (folder / "log").open("w") as log:
            self.process = subprocess.Popen(
                self.command(), env=os.environ | self._own, stdout=log, stderr=log
            )
        wait_until(self._listens)

    def reload(self):
        assert self.process.poll() is None
        self.process.send_signal(self.reload_signal)

    def _listens(self):
        assert self.process.poll() is None, (self.folder / "log").read_text()
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.process.terminate()
        self.process.wait()


class Nginx(Proxy):
    def config(self):
        changes = {
            "127.0.0.1:50051": f"127.0.0.1:{self.backend}",
            "listen 127.0.0.1:50443 ssl": f"listen 127.0.0.1:{self.port}" + " ssl" * self.secure,
            "/etc/cans/server.crt": f"{self.folder}/server.pem",
            "/etc/cans/server.key": f"{self.folder}/server.key",
        }
        kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
        temporary = "".join(f"{kind}_temp_path {self.folder}/{kind};" for kind in kinds)
        ours = _replaced((ROOT / "deploy/proxies/nginx.conf").read_text(), changes)
        main = f"daemon off; pid {self.folder}/pid; error_log stderr; events {{}}"
        return f"{main} http {{ access_log off; {temporary}\n{ours} }}"

    def command(self):
        return ["nginx", "-e", "stderr", "-c", self.file]


class Haproxy(Proxy):
    reload_signal = signal.SIGUSR2

    def config(self):
        parts = [(self.folder / name).read_text() for name in ("server.pem", "server.key")]
        (self.folder / "both.pem").write_text("".join(parts))
        how = f"ssl crt {self.folder}/both.pem alpn h2" if self.secure else "proto h2"
        changes = {
            "127.0.0.1:50051": f"127.0.0.1:{self.backend}",
            "127.0.0.1:50443 ssl crt /etc/cans/server.pem alpn h2": f"127.0.0.1:{self.port} {how}",
        }
        return _replaced((ROOT / "deploy/proxies/haproxy.cfg").read_text(), changes)

    def command(self):
        return ["haproxy", "-W", "-db", "-f", self.file]


class Caddy(Proxy):
    def config(self):
        tls = f"tls {self.folder}/server.pem {self.folder}/server.key" * self.secure
        return f"""{{
            admin unix/{self.folder}/admin
            auto_https off
            ocsp_stapling off
            servers {{
                protocols h1 h2 h2c
            }}
        }}
        {"https" if self.secure else "http"}://:{self.port} {{
            bind 127.0.0.1
            {tls}
            reverse_proxy h2c://127.0.0.1:{self.backend}
        }}"""

    def command(self, verb="run"):
        return ["caddy", verb, "--adapter", "caddyfile", "--config", self.file]

    def reload(self):
        run(*self.command("reload"), "--force", env=self._own)


class Tinyproxy(Proxy):
    """It takes CONNECT. 0.0.0.0 reaches this machine, and is no loopback address by name."""

    ends_tls, reload_signal = False, signal.SIGUSR1

    def config(self):
        self.target = f"0.0.0.0:{self.backend}"
        self.env = {"grpc_proxy": f"http://127.0.0.1:{self.port}", "no_proxy": "", "NO_PROXY": ""}
        return f"Port {self.port}\nListen 127.0.0.1\nConnectPort {self.backend}\nTimeout 600\n"

    def command(self):
        return ["tinyproxy", "-d", "-c", self.file]


def _replaced(text, changes):
    for old, new in changes.items():
        assert text.count(old) == 1, old
        text = text.replace(old, new)
    return text

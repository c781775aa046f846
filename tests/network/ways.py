"""What may stand between a client and a server: a CONNECT proxy, a name server, certificates."""

import contextlib
import os
import select
import socket
import struct
import threading

from network.peer import Listener
from support.certificates import issue, make_authority
from support.programs import run


class ConnectProxy(Listener):
    """Whatever host it is asked for, it connects to that port on loopback."""

    def __init__(self, reply="200 Connection established", login=None):
        self.requests, self._reply, self._login = [], reply, login
        super().__init__(self._tunnel)
        self.url = f"http://{self.address}"

    def _tunnel(self, client):
        request = b""
        while not request.endswith(b"\r\n\r\n") and (byte := client.recv(1)):
            request += byte
        self.requests.append(text := request.decode())
        refused = self._login and f"Basic {self._login}\r\n" not in text
        reply = "407 Proxy Authentication Required" if refused else self._reply
        client.sendall(f"HTTP/1.1 {reply}\r\n\r\n".encode())
        if not reply.startswith("200"):
            return
        port = int(text.split()[1].rpartition(":")[2])
        with socket.create_connection(("127.0.0.1", port)) as server:
            other = {client: server, server: client}
            while data := (ready := select.select(other, [], [])[0][0]).recv(1 << 16):
                other[ready].sendall(data)


@contextlib.contextmanager
def name_server():
    """Yield the address of one that gives 127.0.0.1 for every name."""

    def answer():
        while (question := endpoint.recvfrom(512))[0]:
            data, asker = question
            end = data.index(b"\0", 12) + 5
            found = data[end - 4 : end - 2] == b"\0\1"
            record = struct.pack(">HHHIH4B", 0xC00C, 1, 1, 60, 4, 127, 0, 0, 1) * found
            head = data[:2] + struct.pack(">5H", 0x8580, 1, found, 0, 0)
            endpoint.sendto(head + data[12:end] + record, asker)

    with socket.socket(type=socket.SOCK_DGRAM) as endpoint:
        endpoint.bind(("127.0.0.1", 0))
        (thread := threading.Thread(target=answer, daemon=True)).start()
        yield f"127.0.0.1:{endpoint.getsockname()[1]}"
        endpoint.sendto(b"", endpoint.getsockname())
        thread.join()


def pipe_of(path, folder):
    """Return a FIFO that gives the file's bytes once."""
    os.mkfifo(fifo := folder / f"{path.name}.fifo")
    threading.Thread(target=fifo.write_bytes, args=[path.read_bytes()], daemon=True).start()
    return fifo


def make_certificates(folder):
    """A root signs a middle authority, which signs the server's and the client's certificates."""
    for name in ("root", "other"):
        make_authority(folder, name)
    issue(folder, "root", "middle-ca", extension="basicConstraints=critical,CA:TRUE")
    names = "DNS:localhost,IP:127.0.0.1,IP:::1,DNS:*.x.test,DNS:*.test,DNS:f*.y.test,DNS:Upper.test"
    issue(folder, "middle", "server", names + ",DNS:a_b.z.test,DNS:10.1.2.3")
    issue(folder, "middle", "client")
    issue(folder, "middle", "sibling")
    issue(folder, "root", "expired", days=0)
    issue(folder, "root", "common.test", extension="keyUsage=digitalSignature")
    issue(folder, "root", "hidden.test", "DNS:localhost")
    issue(folder, "client", "forged", signer=("client.pem", "client.key"))
    for name, parts in {
        "server-chain": ["server", "middle-ca"],
        "client-chain": ["client", "middle-ca"],
        "forged-chain": ["forged", "client", "middle-ca"],
        "bundle": ["other-ca", "root-ca"],
    }.items():
        (folder / f"{name}.pem").write_text(
            "".join((folder / f"{p}.pem").read_text() for p in parts)
        )
    trust = ["-trustout", "-addtrust", "serverAuth"]
    run("openssl", "x509", "-in", "root-ca.pem", *trust, "-out", "trusted.pem", cwd=folder)

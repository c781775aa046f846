"""A link to a server on loopback, with a delay or a limited rate."""

import subprocess

from support.programs import BUILD


class Relay:
    def __init__(self, address, round_trip=0, bits_per_second=0):
        host, _, port = address.rpartition(":")
        assert host == "127.0.0.1"
        command = [BUILD / "bin/relay", port, str(round_trip), str(bits_per_second / 8)]
        self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self.address = f"127.0.0.1:{int(self._process.stdout.readline())}"

    def carried(self):
        """Return the bytes so far, up and down."""
        self._process.stdin.write(b"\n")
        self._process.stdin.flush()
        return tuple(map(int, self._process.stdout.readline().split()))

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        with self._process:
            self._process.kill()

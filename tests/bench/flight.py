"""Arrow Flight, as the transport's peer. Run as a program, it is a server that echoes."""

import contextlib
import subprocess
import sys
import threading

import pyarrow as pa
from pyarrow import flight


class _Echo(flight.FlightServerBase):
    def do_exchange(self, context, descriptor, reader, writer):
        writer.begin(reader.schema)
        for chunk in reader:
            writer.write_batch(chunk.data)


@contextlib.contextmanager
def server():
    """Yield the address of one in a process of its own."""
    command = [sys.executable, __file__]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        yield f"127.0.0.1:{int(process.stdout.readline())}"


def echo(address, values, message_bytes, count):
    """Return a function that sends an array so many times, and keeps what comes back."""
    client = flight.connect(f"grpc://{address}")
    whole = pa.record_batch([pa.array(values.reshape(-1))], ["values"])
    rows = message_bytes // values.itemsize
    batches = [whole.slice(at, rows) for at in range(0, len(whole), rows)] * count

    def run():
        writer, reader = client.do_exchange(flight.FlightDescriptor.for_command(b"echo"))

        def write():
            writer.begin(whole.schema)
            for batch in batches:
                writer.write_batch(batch)
            writer.done_writing()

        (sender := threading.Thread(target=write)).start()
        back = [chunk.data for chunk in reader]
        sender.join()
        writer.close()
        assert len(back) == len(batches)

    return run


if __name__ == "__main__":
    with _Echo("grpc://127.0.0.1:0") as running:
        print(running.port, flush=True)
        sys.stdin.read()

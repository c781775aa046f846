"""The backend on servers.

It speaks gRPC over Python's own sockets. grpcio keeps threads and locks that belong to the whole
process, so a fork beside its calls crashes or hangs the child, whatever its settings. Here a
connection is only a socket, which one thread uses at a time.
"""

from .servers import Servers

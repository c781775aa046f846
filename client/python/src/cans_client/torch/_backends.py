"""Chooses, once, where an optimizer's matrices are orthogonalized."""

import copy
import functools
import time
import warnings
from collections.abc import Callable, Sequence

from cans_client import _engine, _errors
from cans_client._client import Client, Server, service_of
from cans_client._errors import DeadlineExceededError, InvalidArgumentError, UnavailableError
from cans_client._jobs import Deadline, Job, messages, wrap
from cans_client._proto import constants
from cans_client._rpc import Servers
from cans_client._rpc.call import RemoteCall
from cans_client.torch import _device, _tasks
from cans_client.torch._tasks import Backend, Task

SendAhead = Callable[[Sequence[Task]], None]  # Starts tasks that the backend will be given later.

_CONVERGED = messages.REPORT_FIELDS.index("converged")
_PROBE_SECONDS = 30  # Between tries of a lost server, once the steps have gone local.


def as_client(server: Server) -> Client:
    """Return the client that an optimizer's `server` argument stands for."""
    return server if isinstance(server, Client) else Client(server)


def choose(
    client: Client, compute: str = "auto", fallback: bool = False
) -> tuple[Backend, SendAhead | None]:
    """Return the backend, and if it is on servers, a way to send ahead. See `Muon`."""
    if compute not in ("auto", "server", "local"):
        raise ValueError(f"compute {compute!r} is not 'auto', 'server' or 'local'")
    servers = service if isinstance(service := service_of(client), Servers) else None
    if compute == "server" and servers is None:
        raise ValueError("compute='server' needs a server; give server=, or set CANS_SERVER")
    here: Backend
    if _engine.AVAILABLE:
        source = servers if servers and compute == "local" else _engine.Engine()
        device = _device.Device(source.schedule)
        here = _either(_tasks.suits_the_engine, _in_the_engine, device)
    else:
        ask = servers.schedule if servers else None
        here = device = _device.Device(functools.partial(_device.shipped, ask))
    if compute == "local" or servers is None:
        return here, None
    remote = _OnServers(servers)
    there = _Fallback(remote, here, device) if fallback else remote
    return _either(_tasks.is_servable, there, device), remote.send_ahead


def _either(suits_first: Callable[[Task], bool], first: Backend, second: Backend) -> Backend:
    def backend(tasks: Sequence[Task], deadline: Deadline) -> None:
        if chosen := list(filter(suits_first, tasks)):
            first(chosen, deadline)
        if len(chosen) < len(tasks):
            second([task for task in tasks if task.converged is None], deadline)

    return backend


def _in_the_engine(tasks: Sequence[Task], deadline: Deadline) -> None:
    dense = [task.matrices.contiguous() for task in tasks]
    tensors = [
        (task.options, _tasks.TYPES[each.dtype], each.shape, at := each.data_ptr(), None, at, None)
        for task, each in zip(tasks, dense, strict=True)
    ]
    for task, each, answer in zip(tasks, dense, _engine.run(tensors, deadline), strict=True):
        if isinstance(answer, Exception):
            raise _errors.named(task.name, answer)
        task.converged = answer[_CONVERGED]
        if each is not task.matrices:
            task.matrices.copy_(each)


class _OnServers:
    """Given coefficients ask for bf16, as in PyTorch. A server that lacks it may then choose."""

    def __init__(self, servers: Servers) -> None:
        self.servers, self.lost = servers, False
        self._lacks_bf16 = False

    def send_ahead(self, tasks: Sequence[Task]) -> None:
        if (servable := list(filter(_tasks.is_servable, tasks))) and not self.lost:
            self._submit(servable)[0].start()

    def __call__(self, tasks: Sequence[Task], deadline: Deadline) -> None:
        call, _ = tasks[0].sent or self._submit(tasks)
        try:
            call.wait(deadline)
            return
        except InvalidArgumentError as error:
            if error.reason != constants.REASON_PRECISION or self._lacks_bf16:
                raise
            self._lacks_bf16 = True
        finally:
            for task in tasks:
                report, task.sent = task.sent and task.sent[1].report, None
                task.converged = report.converged if report else None
        self([task for task in tasks if task.converged is None], deadline)

    def _submit(self, tasks: Sequence[Task]) -> tuple[RemoteCall, Job]:
        jobs = [Job(task.name, task.options, a := wrap(task.matrices), a) for task in tasks]
        for job in jobs if self._lacks_bf16 else ():
            job.options = copy.copy(job.options)
            job.options.ClearField("precision")
        call = RemoteCall(self.servers.without_retries() if self.lost else self.servers, jobs)
        for task, job in zip(tasks, jobs, strict=True):
            task.sent = call, job
        return call, jobs[0]


class _Fallback:
    """The servers, or another backend while they are lost or late."""

    def __init__(self, remote: _OnServers, here: Backend, device: _device.Device) -> None:
        self._remote, self._here, self._device, self._next_probe = remote, here, device, 0.0

    def __call__(self, tasks: Sequence[Task], deadline: Deadline) -> None:
        if time.monotonic() < self._next_probe:
            self._here(tasks, deadline)
            return
        try:
            if not _engine.AVAILABLE:  # Its schedules may have to come from the servers.
                self._device.look_up(tasks, deadline)
            self._remote(tasks, deadline)
            self._remote.lost = False
        except (UnavailableError, DeadlineExceededError) as error:
            cancel(tasks)
            if not self._remote.lost:
                message = f"{error}; computing on this device until it is back"
                warnings.warn(message, RuntimeWarning, stacklevel=2)
            self._remote.lost, self._next_probe = True, time.monotonic() + _PROBE_SECONDS
            self._here([task for task in tasks if task.converged is None], Deadline(None))


def cancel(tasks: Sequence[Task]) -> None:
    """Give up whatever was sent ahead. Nothing touches the tasks after that."""
    for task in tasks:
        if task.sent:
            task.sent[0].cancel()

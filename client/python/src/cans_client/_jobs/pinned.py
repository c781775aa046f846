"""A CUDA tensor's way to a server and back, through page-locked memory."""

from typing import Any


class Pinned:
    """Neither copy makes the caller wait, so one tensor is sent while the next is being copied.

    PyTorch keeps such buffers for reuse, and holds one back while a copy still reads it.
    """

    def __init__(self, torch: Any, tensor: Any) -> None:  # noqa: ANN401 (torch is optional)
        """Queue the copy to the host, behind the work of the calling thread's stream."""
        self._tensor, self._cuda = tensor.detach(), torch.cuda
        self._host = torch.empty(tensor.shape, dtype=tensor.dtype, device="cpu", pin_memory=True)
        self._host.copy_(self._tensor, non_blocking=True)
        self._copied = torch.cuda.Event(blocking=True)
        self._copied.record(torch.cuda.current_stream(tensor.device))

    def wait(self) -> Any:  # noqa: ANN401
        """Return the buffer once it holds the values. Any thread may call it."""
        # A new thread is on GPU 0, where the wait would open a context.
        with self._cuda.device(self._tensor.device):
            self._copied.synchronize()
        return self._host

    def store(self) -> None:
        """Queue the copy back, ahead of whatever the calling thread does next."""
        self._tensor.copy_(self._host, non_blocking=True)

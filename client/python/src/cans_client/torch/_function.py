"""A Muon update's direction, for other people's optimizers."""

import functools

import torch
from torch import Tensor

from cans_client._client import Client, shared_client
from cans_client._errors import InvalidArgumentError
from cans_client._jobs import Deadline, check_dense, no_gradient
from cans_client.torch import _backends
from cans_client.torch._operators import plain_arithmetic
from cans_client.torch._optimizers.directions import budget
from cans_client.torch._optimizers.finite import Checks, or_polynomials
from cans_client.torch._tasks import TYPES, Backend, Task


def orthogonalize(
    x: Tensor, epsilon: float | Tensor = 1e-7, *, ns_steps: int = 5, delta: float = 0.1
) -> Tensor:
    """Return `x` with the singular values of each matrix moved to within `delta` of 1.

    That holds for the values that `ns_steps` polynomials would reach, as in `Muon`.

    The result has the shape, type and device of `x`, and no derivative. Leading dimensions are a
    batch. A matrix far smaller than `epsilon` fades out, as with `Muon`'s `eps`. It
    runs where `Muon` would by default: on CANS_SERVER if that is set, and otherwise here.
    """
    check_dense(x)
    if x.ndim < 2 or x.dtype not in TYPES:
        raise InvalidArgumentError(f"x is {x.dtype} {list(x.shape)}, not a real matrix")
    result: Tensor = _operator(x, torch.as_tensor(epsilon, dtype=torch.float64), ns_steps, delta)
    return result


# As an operator, it can stand inside a function that torch.compile takes whole. It waits to learn
# whether its input was finite, so the tag keeps it out of CUDA graphs.
@torch.library.custom_op("cans::orthogonalize", mutates_args=(), tags=[torch.Tag.cudagraph_unsafe])
def _operator(x: Tensor, epsilon: Tensor, ns_steps: int = 5, delta: float = 0.1) -> Tensor:
    eps = float(epsilon)
    if not 0 <= eps < float("inf"):
        raise InvalidArgumentError(f"epsilon {eps} needs to be finite and not negative")
    if not (ns_steps > 0 and 0 < delta < 1):
        raise InvalidArgumentError(
            f"ns_steps {ns_steps} needs to be above 0, and delta {delta} between 0 and 1"
        )

    def attempt(method: str) -> Tensor:
        with plain_arithmetic():
            result = x.detach().clone(memory_format=torch.contiguous_format)
        if result.numel() > 0:
            task, checks = Task("x", result, budget(eps, ns_steps, delta, method=method)), Checks()
            checks.add(["x"], result[None], "it")
            _backend(shared_client(None))([task], Deadline(None))
            for norms, bound in task.norms:
                checks.add_norms(["x"], norms, bound)
            checks.settle()
        return result

    return or_polynomials(attempt, "fastest")


_operator.register_autograd(no_gradient.refuse)


@_operator.register_fake
def _(x: Tensor, epsilon: Tensor, ns_steps: int = 5, delta: float = 0.1) -> Tensor:
    return x.new_empty(x.shape)


@functools.lru_cache(1)
def _backend(client: Client) -> Backend:
    return _backends.choose(client)[0]

"""PyTorch's ways to orthogonalize, and our options for the same work."""

import functools
import inspect
import time

import torch
from torch.optim import _muon

MUON = (3.4445, -4.7750, 2.0315)
PRETRAINED = "distilbert/distilgpt2"
FASTEST = {"steps": 5, "method": "fastest"}


@functools.cache
def torch_iteration(dtype):
    """The installed PyTorch's own function. For f32, its one cast is changed."""
    source = inspect.getsource(_muon._zeropower_via_newtonschulz)
    if dtype == torch.float32:
        source = source.replace("bfloat16()", "float().clone()").replace("bfloat16", "float32")
    scope = dict(vars(_muon))
    exec(source, scope)
    return lambda x: scope["_zeropower_via_newtonschulz"](x, MUON, 5, 1e-7)


@functools.cache
def torch_dtype():
    """The faster of its two. Without native bf16, the slower would take minutes at full size."""

    def seconds(dtype):
        x = torch.randn(256, 256, dtype=dtype)
        torch_iteration(dtype)(x)
        start = time.perf_counter()
        torch_iteration(dtype)(x)
        return time.perf_counter() - start

    return min(torch.bfloat16, torch.float32, key=lambda d: min(seconds(d) for _ in range(3)))


def batched_iteration(x):
    x = x / torch.linalg.vector_norm(x, dim=(1, 2), keepdim=True)
    for _ in range(5):
        gram = x @ x.mT
        update = torch.baddbmm(gram, gram, gram, beta=MUON[1], alpha=MUON[2])
        x = torch.baddbmm(x, update, x, beta=MUON[0])
    return x


def gram_iteration(x):
    """Gram Newton-Schulz as published: it restarts after two steps, and is not used on a square."""
    if x.shape[0] == x.shape[1]:
        return torch_iteration(x.dtype)(x)
    tall = x.shape[0] > x.shape[1]
    x = x.T if tall else x
    x = x / x.norm()
    a, b, c = MUON
    for steps in (2, 3):
        gram, q = x @ x.T, None
        for left in reversed(range(steps)):
            z = torch.addmm(gram, gram, gram, beta=b, alpha=c)
            q = z + a * torch.eye(len(z), dtype=z.dtype) if q is None else q.addmm(q, z, beta=a)
            if left:
                half = torch.addmm(gram, gram, z, beta=a)
                gram = torch.addmm(half, z, half, beta=a)
        x = q @ x
    return x.T if tall else x


def svd_polar(x):
    u, _, vt = torch.linalg.svd(x, full_matrices=False)
    return u @ vt


def pretrained():
    import transformers  # noqa: PLC0415 (slow to import)

    return transformers.AutoModelForCausalLM.from_pretrained(PRETRAINED)

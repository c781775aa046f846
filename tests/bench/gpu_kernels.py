"""Each Triton kernel beside PyTorch's operations, at the sizes around the rule that chooses it."""

import statistics

import torch

from cans_client.torch._device import kernels, products
from cans_client.torch._device.kernels import choice, operators
from stopwatch import label, markdown

HEADER = ["Work", "Stack", "Lower tiles", "The rule takes", "PyTorch", "Kernel", "Ratio"]
LEGEND = """\
The median of {rounds} rounds of {calls} calls, in turns, without the host's time. Products are in
f16, beside cuBLAS. The rule should take the kernel wherever the ratio is above 1."""
# The count and the side of a stack. Each side has about half, one and two times the rule's tiles.
STACKS = [
    *((count, 256) for count in (21, 43, 86)),
    *((count, 384) for count in (11, 22, 43)),
    *((count, 768) for count in (3, 6, 12)),
    *((count, 1024) for count in (1, 2, 4, 8)),
    *((1, side) for side in (1536, 2048, 3072, 4096, 8192)),
]

_CALLS = 4


def _contenders(device, count, side):
    """Yield each work's name, the rule's choice, and a function of whether to use the kernel."""
    tall = torch.randn(count, 4 * side, side, device=device, dtype=torch.float16) / side
    wide, gram = tall.mT.contiguous(), products.gram(tall, False)
    b, scale = gram.half(), gram.new_ones(count, 1, 1)
    rounded, unrounded = products.Terms(b, None, 0.5, 1), products.Terms(gram, scale, 0.5, 1)
    chosen = kernels.can_multiply(b, b.dtype)
    yield "XᵀX, tall", chosen, lambda ours: products.gram(tall, ours)
    yield "XᵀX, wide", chosen, lambda ours: products.gram(wide.mT, ours)
    yield "A product", chosen, lambda ours: products.quick_product(b, b, 2, rounded, ours)
    yield "With an f32 addend", chosen, lambda ours: products.product(b, b, unrounded, ours)

    weights, updates, factors = list(gram), list(b.bfloat16()), scale.flatten()

    def blend(ours):
        if ours:
            return kernels.blend(weights, updates, factors, factors, [])
        return [w.mul_(1.0).add_(u, alpha=0.5) for w, u in zip(weights, updates, strict=True)]

    yield "f32 weights' update", kernels.can_blend(weights, updates, False), blend


def _seconds(device, function, ours, calls):
    def repeat():
        for _ in range(calls):
            function(ours)

    return device.seconds_behind_work(repeat) / calls


def times(device, stacks, rounds, calls=_CALLS):
    """Return the report's text, and whether the kernels passed their trials."""
    probe = torch.empty((), device=device.name).expand(choice.MIN_TILES, *[choice.MIN_SIDE] * 2)
    if not kernels.can_multiply(probe, torch.float16):
        failed = bool(choice._failed)
        return (
            "A kernel failed its trial." if failed else "They are off, or not for it.",
            not failed,
        )
    rows = []
    for count, side in stacks:
        for name, chosen, function in _contenders(device.name, count, side):
            turns = [
                [_seconds(device, function, ours, calls) for ours in (False, True)]
                for _ in range(1 + rounds)
            ]
            peer, ours = map(statistics.median, zip(*turns[1:], strict=True))
            rule = count * operators.lower_tiles(side), "the kernel" if chosen else "PyTorch"
            figures = f"{peer * 1e6:.4g} µs", f"{ours * 1e6:.4g} µs", f"{peer / ours:.2f}×"
            rows.append([name, label((count, side, side)), *rule, *figures])
    legend = LEGEND.format(rounds=rounds, calls=calls)
    return f"{legend}\n\n{markdown(HEADER, rows)}", not choice._failed

"""Muon."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.optim.optimizer import ParamsT

from cans_client.torch import _layout
from cans_client.torch._base import Item, Part, RemoteOptimizer, Server
from cans_client.torch._orthogonalizer import Orthogonalizer, explicit_steps

_TORCH_COEFFICIENTS = (3.4445, -4.7750, 2.0315)
_QUINTIC_TERMS = 3

_LR_RATIOS: dict[str | None, Callable[[int, int], float]] = {
    None: lambda rows, cols: math.sqrt(max(1, rows / cols)),
    "original": lambda rows, cols: math.sqrt(max(1, rows / cols)),
    "match_rms_adamw": lambda rows, cols: 0.2 * math.sqrt(max(rows, cols)),
    "spectral_unclamped": lambda rows, cols: math.sqrt(rows / cols),
}


class Muon(RemoteOptimizer):
    """A drop-in for `torch.optim.Muon`, with the same arguments, update rule and checkpoints.

    A parameter group may also have `layout` ("conv" or "experts"; a 3-D weight needs one) and
    `splits` (the row counts of the matrices in a fused weight).
    """

    _non_negative = ("lr", "weight_decay", "momentum")

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        weight_decay: float = 0.1,
        momentum: float = 0.95,
        nesterov: bool = True,
        ns_coefficients: Sequence[float] | Sequence[Sequence[float]] | None = None,
        eps: float = 1e-7,
        ns_steps: int = 5,
        adjust_lr_fn: str | None = None,
        *,
        server: Server = None,
        delta: float = 0.1,
        degree: int | Sequence[int] = 5,
        compute: str = "server",
        fallback: bool = False,
        process_group: dist.ProcessGroup | bool = True,
    ) -> None:
        """Take the arguments of `torch.optim.Muon`, and these.

        Args:
            ns_coefficients: By default the steps come from CANS. Three numbers, or three for each
                step, are run exactly as PyTorch runs them. `eps` applies only then.
            server: A target or a `Client`. By default, as for `Client`.
            delta: How far from 1 the update's singular values may end.
            degree: Of the polynomials: one for all steps, or one for each.
            compute: "local" looks the schedule up once, and iterates on each weight's own device.
            fallback: Compute locally, with a warning, while the server is lost.
            process_group: The ranks that share the work, and have the same gradients. True is all
                of them, if torch.distributed is initialized. False is none.
        """
        defaults = {
            "lr": lr,
            "weight_decay": weight_decay,
            "momentum": momentum,
            "nesterov": nesterov,
            "ns_coefficients": ns_coefficients,
            "eps": eps,
            "ns_steps": ns_steps,
            "adjust_lr_fn": adjust_lr_fn,
            "delta": delta,
            "degree": degree,
        }
        super().__init__(params, defaults, server, process_group)
        self._orthogonalize = Orthogonalizer(self._client, compute, fallback)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load our checkpoint, or PyTorch's, which goes on with the coefficients that it holds."""
        groups = [{"use_cans": False, **group} for group in state_dict["param_groups"]]
        super().load_state_dict({**state_dict, "param_groups": groups})

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_orthogonalize": self._orthogonalize}

    def _check_group(self, number: int) -> None:
        super()._check_group(number)
        group = self.param_groups[number]
        group.setdefault("use_cans", group["ns_coefficients"] is None)
        if group["ns_coefficients"] is None:  # So that PyTorch can load our checkpoints too.
            group["ns_coefficients"] = _TORCH_COEFFICIENTS
        if group["adjust_lr_fn"] not in _LR_RATIOS:
            raise ValueError(
                f"adjust_lr_fn {group['adjust_lr_fn']!r} is not one of {list(_LR_RATIOS)}"
            )
        if not 0 < group["delta"] < 1:
            raise ValueError(f"delta {group['delta']} is not between 0 and 1")
        steps = explicit_steps(group)
        if not steps or any(len(step) != _QUINTIC_TERMS for step in steps):
            raise ValueError("ns_steps must be 1 or more, and ns_coefficients three for each step")

    def _step(self, items: list[Item]) -> None:
        updates = self._transform(items, [_direction(item) for item in items], self._compute)
        for item, update in zip(items, updates, strict=True):
            group, state = item.group, self.state[item.weight]
            if "momentum_buffer" not in state:
                state["momentum_buffer"] = torch.zeros_like(item.grad)
            state["momentum_buffer"].lerp_(item.grad, 1 - group["momentum"])
            lr = float(group["lr"])
            if group["weight_decay"] != 0:
                item.weight.mul_(1 - lr * group["weight_decay"])
            item.weight.add_(update, alpha=-lr * _largest_ratio(item))

    def _compute(self, parts: list[Part]) -> list[Tensor]:
        """Orthogonalize, and scale each part of a fused weight relative to its largest rate."""
        updates = self._orthogonalize([Part(part.item, part.matrix.bfloat16()) for part in parts])
        return [
            update.float() * (_ratio(part.item, update) / _largest_ratio(part.item))
            if part.item.group["splits"]
            else update
            for part, update in zip(parts, updates, strict=True)
        ]


def _direction(item: Item) -> Tensor:
    """Return what is to be orthogonalized, without touching the momentum buffer."""
    momentum = item.group["momentum"]
    buffer = item.state.get("momentum_buffer")
    average = (torch.zeros_like(item.grad) if buffer is None else buffer).lerp(
        item.grad, 1 - momentum
    )
    if item.group["nesterov"]:
        torch.lerp(item.grad, average, momentum, out=average)
    # The result comes back in this type. A fused weight's is scaled, which bf16 would round.
    return average.float() if item.group["splits"] else average.bfloat16()


def _ratio(item: Item, matrix: Tensor) -> float:
    return _LR_RATIOS[item.group["adjust_lr_fn"]](matrix.shape[-2], matrix.shape[-1])


def _largest_ratio(item: Item) -> float:
    outline = torch.empty(item.weight.shape, device="meta")
    return max(_ratio(item, matrix) for matrix in _layout.split(outline, item.group))

"""Muon."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from cans_client._signals import uninterrupted
from cans_client.torch import _delay, _update
from cans_client.torch._base import BaseOptimizer
from cans_client.torch._compute import Server
from cans_client.torch._delay import Delayed
from cans_client.torch._orthogonalizer import Orthogonalizer
from cans_client.torch._ranks import ProcessGroup
from cans_client.torch._recipe import explicit_steps
from cans_client.torch._step import Input, Item, Step, by_group, check_finite, local_grads

_TORCH_COEFFICIENTS = (3.4445, -4.7750, 2.0315)
_QUINTIC_TERMS = 3
_MAX_STEPS = 99  # As in PyTorch.


class Muon(BaseOptimizer):
    """A drop-in for `torch.optim.Muon`, with the same arguments, update rule and checkpoints.

    A parameter group may also have `splits`, the output counts of the matrices in a fused weight,
    and a `layout`, which a 3-D weight needs: "conv" for [out, in, ...], "transposed" for
    [in, out, ...], "experts" for [..., out, in], or "experts_transposed" for [..., in, out].
    """

    _non_negative = ("lr", "weight_decay", "momentum", "eps")
    _own_type = _delay.TENSORS
    _kept = (*BaseOptimizer._kept, "_orthogonalize", "_method", "_delays")
    # For an optimizer that an earlier release pickled.
    _method: str | None = None
    _delays = False

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        weight_decay: float = 0.1,
        momentum: float = 0.95,
        nesterov: bool = True,
        ns_coefficients: Sequence[float] | Sequence[Sequence[float]] | Tensor | None = None,
        eps: float = 1e-7,
        ns_steps: int = 5,
        adjust_lr_fn: str | None = None,
        *,
        server: Server = None,
        delta: float = 0.1,
        degree: int | Sequence[int] = 5,
        method: str | None = None,
        compute: str = "auto",
        fallback: bool = False,
        delay: bool = False,
        timeout: float | None = None,
        process_group: ProcessGroup = None,
    ) -> None:
        """Take the arguments of `torch.optim.Muon`, and these.

        Args:
            ns_coefficients: By default the steps come from CANS. Three numbers, or three for each
                step, are run exactly as PyTorch runs them.
            server: A target or a `Client`. By default, CANS_SERVER if that is set.
            delta: How far from 1 the update's singular values may end.
            degree: Of the polynomials: one for all steps, or one for each.
            method: "fastest", the default, keeps the promise of `ns_steps` polynomials with the
                least work. "polynomial" runs them.
            compute: "server", "local", or "auto" for the server if one is named.
            fallback: Compute locally, with a warning, while the server is lost or late.
            delay: Apply each update one step late, so that a server can compute it meanwhile.
                See `flush`.
            timeout: Seconds for one step.
            process_group: The ranks that have the same plain tensors and gradients, and share their
                work. True is all, and False none. By default, all if a server computes, and
                otherwise none. A DTensor is always shared within its own mesh.
        """
        if method not in (None, "fastest", "polynomial"):
            raise ValueError(f"method {method!r} is not 'fastest' or 'polynomial'")
        self._method, self._delays = method, delay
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
        super().__init__(params, defaults, server, compute, process_group, timeout)
        self._orthogonalize = Orthogonalizer(
            self._client, self._local, fallback, method or "fastest"
        )

    @functools.cached_property
    def _delayed(self) -> Delayed:
        return Delayed(self._orthogonalize)

    def flush(self) -> None:
        """Wait for the delayed updates, and leave the weights at the plain sum of all updates.

        Every rank must call it. Training can go on after it. Without a delay it does nothing.
        """
        self._eagerly(self._flush)

    def _complete(self, loaded: dict[str, Any], groups_before: list[dict[str, Any]]) -> None:
        """PyTorch's checkpoint goes on with the coefficients that it holds."""
        self._delayed.cancel()
        for group in self.param_groups:
            group.setdefault("use_cans", False)
        super()._complete(loaded, groups_before)

    def _check_group(self, number: int) -> None:
        super()._check_group(number)
        group = self.param_groups[number]
        group.setdefault("use_cans", group["ns_coefficients"] is None)
        if group["ns_coefficients"] is None:  # So that PyTorch can load our checkpoints too.
            group["ns_coefficients"] = _TORCH_COEFFICIENTS
        if self._method == "fastest" and not group["use_cans"]:
            raise ValueError("ns_coefficients are run as given, so they cannot go with 'fastest'")
        if group["adjust_lr_fn"] not in _update.LR_RATIOS:
            raise ValueError(
                f"adjust_lr_fn {group['adjust_lr_fn']!r} is not one of {list(_update.LR_RATIOS)}"
            )
        if not 0 < group["delta"] < 1:
            raise ValueError(f"delta {group['delta']} is not between 0 and 1")
        if not 0 <= group["ns_steps"] <= _MAX_STEPS:
            raise ValueError(f"ns_steps {group['ns_steps']} is not from 0 to {_MAX_STEPS}")
        steps = explicit_steps(group)
        if len(group["ns_coefficients"]) == 0 or any(len(s) != _QUINTIC_TERMS for s in steps):
            raise ValueError("ns_coefficients must be three numbers, or three for each step")

    def _step(self, items: list[Item], step: Step) -> None:
        self._step_with(items, step, lambda: None, lambda: None)

    def _step_with(
        self, items: list[Item], step: Step, check: Callable[[], None], commit: Callable[[], None]
    ) -> None:
        """Take Muon's step. `check` may refuse it, and `commit` is done with it or not at all."""
        active = [item for item in items if item.weight.grad is not None]
        grads = local_grads(active)

        def check_all(inputs: list[Input]) -> None:
            check()
            if self._delays:  # By the time a server saw it, it would be in the state.
                check_finite([(each.item.name, each.shard) for each in inputs], "the update")

        room = dict(zip(grads, _update.make_room(list(grads.values())), strict=True))
        inputs = step.begin(
            active, lambda i: _update.direction(i, grads[i.place], room[i.place]), check_all
        )
        settle = self._delayed.collect(items, step, lead=self._delays)
        if not self._delays:
            step.transform(inputs, lambda parts: self._orthogonalize.run(parts, step.deadline))
        new_states = [(item.weight, new) for item in active if (new := self._missing_state(item))]

        def commit_all() -> None:
            for weight, new_state in new_states:
                self.state[weight].update(new_state)
            for members in by_group(active):
                buffers = [self.state[item.weight]["momentum_buffer"] for item in members]
                _update.advance(members, [grads[item.place] for item in members], buffers)
            settle()
            if self._delays:
                for each in inputs:
                    _delay.postpone(each, self.state[each.item.weight])
            else:
                for each in inputs:
                    lr = float(each.item.group["lr"])
                    _update.descend(each.item, each.spread, each.shard, lr)
            commit()

        uninterrupted(commit_all)
        if self._delays:
            self._delayed.launch(inputs, step)

    def _flush(self, items: list[Item], step: Step) -> None:
        uninterrupted(self._delayed.collect(items, step, lead=False))

    def _missing_state(self, item: Item) -> dict[str, Any]:
        state = _delay.new_state(item) if self._delays and "pending_lr" not in item.state else {}
        if "momentum_buffer" not in item.state:
            state["momentum_buffer"] = torch.zeros_like(item.weight)
        return state

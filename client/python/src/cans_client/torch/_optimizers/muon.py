"""Muon."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from cans_client import _process
from cans_client._client import Server
from cans_client._jobs import Deadline
from cans_client.torch._optimizers import adamw_rule, delay, muon_rule, normuon, statistics
from cans_client.torch._optimizers.base import BaseOptimizer
from cans_client.torch._optimizers.directions import Direction, Orthogonalize, for_muon
from cans_client.torch._optimizers.finite import Checks, or_polynomials
from cans_client.torch._optimizers.plan import LR_RATIOS, Group, Plan, is_elementwise
from cans_client.torch._optimizers.skipping import Skips
from cans_client.torch._optimizers.step import Step
from cans_client.torch._ranks import ProcessGroup, is_distributed
from cans_client.torch._routing import keys
from cans_client.torch._routing.groups import algorithm_of

_Move = Callable[[Sequence[Direction], Step, Orthogonalize], None]

_TORCH_COEFFICIENTS = (3.4445, -4.7750, 2.0315)
_MAX_STEPS = 99  # As in PyTorch.


class Muon(BaseOptimizer):
    """A drop-in for `torch.optim.Muon`, with the same arguments, update rule and checkpoints.

    A parameter group may also have `splits`, the output counts of the matrices in a fused weight,
    or `num_heads` for that many equal ones. A 3-D weight needs a `layout`: "conv" for [out, in,
    ...], "transposed" for [in, out, ...], "experts" for [..., out, in], or "experts_transposed" for
    [..., in, out].
    """

    _item_size = 2
    _skipped: Tensor | None
    _moves: list[statistics.Move]
    _left_over: bool  # Whether a delayed run's checkpoint is still to be flushed.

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
        normuon_beta: float | None = None,
        cautious_decay: bool = False,
        stochastic_rounding: bool = True,
        capturable: bool = False,
        compress: bool = False,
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
            normuon_beta: A number, such as 0.95, turns on NorMuon, which evens out the sizes of an
                update's rows.
            cautious_decay: Decay only the entries that the update also shrinks.
            stochastic_rounding: Round 16-bit weights up or down at random, so that small changes
                are kept on average. False rounds to nearest.
            capturable: Read nothing back from the device, so that a CUDA graph can record the step.
                A weight whose gradient is not finite is then skipped, and counted in `skipped`.
            compress: Matrices travel to and from a server in 8 bits, and not 16.
        """
        if method not in (None, "fastest", "polynomial"):
            raise ValueError(f"method {method!r} is not 'fastest' or 'polynomial'")
        super().__init__(params, locals())

    @property
    def skipped(self) -> Tensor:
        """How often `capturable` steps have skipped a weight. It is on the first one's device."""
        device = next(w.device for group in self.param_groups for w in group["params"])
        if self._skipped is None or self._skipped.device != device:
            self._skipped = torch.zeros((), dtype=torch.int64, device=device)
        return self._skipped

    def statistics(self) -> dict[str, float]:
        """Return these for each weight that Muon stepped in the last step, or in a later flush.

        - `update_rms/NAME`: the root mean square of the weight's change, without its decay.
        - `update_ratio/NAME`: that, over the root mean square of the weight as it is now.
        - `rank_share/NAME`: ‖O‖_F² over the shorter side. It is near 1 for an update of full rank.

        If weights are sharded, every rank must call it, and each gets the whole weights' figures.
        """
        return statistics.report(self.param_groups, self._moves)

    def flush(self) -> None:
        """Wait for the delayed updates, and leave the weights at the plain sum of all updates.

        Every rank must call it. Training can go on after it. Without a delay it does nothing.
        """
        if self._arguments["delay"] or self._left_over:
            self._eagerly(functools.partial(self._step, flush=True))

    def _step(self, deadline: Deadline, flush: bool = False) -> None:
        """A flush is a delayed step in which no weight has a gradient, and no update leads."""
        if self._left_over and not flush:
            self._step(deadline, flush=True)
        attempt = functools.partial(self._attempt, deadline)
        if flush or self._arguments["delay"]:
            attempt = functools.partial(self._attempt_delayed, deadline, flush)
        or_polynomials(attempt, self._arguments["method"] or "fastest")

    def _attempt(
        self, deadline: Deadline, method: str, plan: Plan | None = None, late: _Move | None = None
    ) -> None:
        plan, checks = plan or self._plan(), Skips() if self._arguments["capturable"] else Checks()
        step = Step(self.state, checks, self._backend, deadline)
        with step.preparing(plan):
            gradients = plan.gradients()
            directions = for_muon(plan.batches, method, self._arguments["compress"])
            momenta = [muon_rule.fill(each, gradients[each.batch], step) for each in directions]
            orthogonalize: Orthogonalize = step.orthogonalize
            if any(group.get("normuon_beta") is not None for group in self.param_groups):
                orthogonalize = functools.partial(normuon.evened_out, step)
            (late or _move_now)(directions, step, orthogonalize)
            for each, own in zip(directions, momenta, strict=True):
                muon_rule.move_momenta(each, own, step)
            for batch in plan.others:
                adamw_rule.move(batch, gradients[batch], step)
            if isinstance(checks, Skips):
                step.copy([self.skipped], [checks.added_to(self.skipped)])
        step.apply()
        self._moves = step.moves

    def _attempt_delayed(self, deadline: Deadline, flush: bool, method: str) -> None:
        plan, in_flight = self._plan((lambda _: False) if flush else None), self._in_flight.get()
        direct = functools.partial(for_muon, method=method, compress=self._arguments["compress"])
        late = functools.partial(delay.move_weights, self._plan, direct, in_flight, not flush)
        try:
            self._attempt(deadline, method, plan, late)
        except BaseException:
            in_flight.drop()
            raise
        self._left_over = False
        if flush:
            in_flight.drop()
        else:
            in_flight.send(plan, self._send_ahead)

    def _configure(self, arguments: dict[str, Any]) -> None:
        super()._configure(arguments)
        self._in_flight = _process.PerProcess(delay.InFlight)
        self._left_over, self._skipped, self._moves = False, None, []
        waiting = {
            "a server; pass compute='local'": self._send_ahead,
            "delay": arguments["delay"],
            "process_group": arguments["process_group"],
        }
        if arguments["capturable"] and (name := next(filter(waiting.get, waiting), None)):
            raise ValueError(f"a capturable step waits for nothing, so it cannot have {name}")

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._in_flight.get().drop()
        was_delayed = any("pending_lr" in each for each in self.state.values())
        self._left_over = was_delayed and not self._arguments["delay"]
        if self._arguments["capturable"]:
            self._skipped = self.skipped  # Made now, since a graph may be recorded next.

    def _state_type(self, weight: Tensor, key: str, stored: Tensor) -> torch.dtype:
        """Whoever saved it may have cast all of the state to one type."""
        if key == "step":
            return torch.float32 if stored.is_floating_point() else torch.int64
        if key == normuon.ROW_MOMENTS:
            return torch.float32
        if key in delay.TENSORS:
            return torch.bfloat16
        if key.startswith("exp_avg") and weight.dtype == torch.float16:
            return torch.float32
        gradient = getattr(weight, "grad_dtype", weight.dtype) or stored.dtype
        return torch.promote_types(weight.dtype, gradient)

    def _loaded_group(self, saved: Group, ours: Group) -> Group:
        """PyTorch's checkpoint goes on with the coefficients that it holds."""
        if "use_cans" not in saved:  # Another optimizer wrote it.
            keys.check_keys(saved, self._settings_of(ours), self.defaults)
        group = {"use_cans": False, **saved}
        if self._arguments["capturable"] and isinstance(group.get("lr"), Tensor) and ours["params"]:
            group["lr"] = group["lr"].to(ours["params"][0].device)
        return group

    def _is_outdated(self, group: Group, seen: Group) -> bool:
        """Other coefficients are meant to be run, unless `use_cans` was changed with them."""
        given, switched = group["ns_coefficients"], group.get("use_cans") != seen.get("use_cans")
        if given is seen["ns_coefficients"] or switched or is_elementwise(group):
            return switched
        before = group | {"ns_coefficients": seen["ns_coefficients"]}
        if given is None or keys.explicit_steps(group) != keys.explicit_steps(before):
            group["use_cans"] = given is None
        return True

    def _settings_of(self, group: Group) -> set[str]:
        if algorithm_of(group) not in (None, "muon"):
            raise ValueError("this group is not for Muon; MuonAdamW takes one that is for AdamW")
        return keys.MUON | keys.MARKS

    def _check_group(self, group: Group) -> None:
        group.setdefault("use_cans", group["ns_coefficients"] is None)
        if group["ns_coefficients"] is None:  # So that PyTorch can load our checkpoints too.
            group["ns_coefficients"] = _TORCH_COEFFICIENTS
        other = "compress" if self._arguments["compress"] else repr(self._arguments["method"])
        if other in ("compress", "'fastest'") and not group["use_cans"]:
            raise ValueError(f"ns_coefficients are run as given, so they cannot go with {other}")
        if (adjust := group["adjust_lr_fn"]) not in LR_RATIOS:
            raise ValueError(f"adjust_lr_fn {adjust!r} is not one of {list(LR_RATIOS)}")
        if not 0 < group["delta"] < 1:
            raise ValueError(f"delta {group['delta']} is not between 0 and 1")
        if not 0 <= group["ns_steps"] <= _MAX_STEPS:
            raise ValueError(f"ns_steps {group['ns_steps']} is not from 0 to {_MAX_STEPS}")
        steps = keys.explicit_steps(group)
        if len(group["ns_coefficients"]) == 0 or any(len(s) != 3 for s in steps):
            raise ValueError("ns_coefficients must be three numbers, or three for each step")
        self._check_variants(group)

    def _check_variants(self, group: Group) -> None:
        beta = group.get("normuon_beta")
        if beta is not None and (isinstance(beta, bool) or not 0 <= beta < 1):
            raise ValueError(f"normuon_beta {beta} is not None, or from 0 to below 1")
        if self._arguments["capturable"]:
            _check_capturable(group)
        for key, usual in keys.VARIANTS.items():
            if key not in self.defaults and group.get(key) is usual:
                group.pop(key, None)


def _move_now(directions: Sequence[Direction], step: Step, orthogonalize: Orthogonalize) -> None:
    orthogonalize(directions)
    for each in directions:
        muon_rule.move_weights(each.batch, [(each.batch.rate(), each.stack)], step, each.good)
        step.moves.append(statistics.of_a_direction(each))


def _check_capturable(group: Group) -> None:
    for weight in group["params"]:
        if is_distributed(weight):
            raise ValueError("a capturable step cannot have sharded weights, whose ranks must meet")
        if isinstance(lr := group["lr"], Tensor) and lr.device != weight.device:
            raise ValueError(
                f"a capturable step needs its tensor lr on {weight.device}, not on {lr.device}, "
                "where a graph would never read it again"
            )

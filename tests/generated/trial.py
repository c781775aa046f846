"""Runs one case, and compares every weight with the reference after every step."""

import contextlib
import random
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch.distributed.tensor import DTensor

import cans_client.torch as ours
from cans_client import InvalidArgumentError
from cans_client.torch._optimizers.plan import named_weights
from generated import checkpoints, collectives, faults, models, reference, statistics

STEPS = 5
_THAWED_AT = 3
_CONVERGENT = (15 / 8, -10 / 8, 3 / 8)
_ADAMW = {"betas": (0.8, 0.9), "eps": 1e-3, "weight_decay": 0.3}
_MUON = ("momentum", "nesterov", "weight_decay", "adjust_lr_fn", "normuon_beta", "cautious_decay")
_VARIANTS = ("normuon_beta", "cautious_decay")
_PACKAGE = "cans_client.torch"


def refusals(case, seed):
    """Return what an error may name, each with a change that makes the case work."""
    found, sharded = {}, case["sharing"] not in ("none", "ddp")
    if case["optimizer"].startswith("Stiefel") and sharded:
        found["sharded"] = {"sharing": "ddp"}
    if case.get("capturable") and (case["delay"] or case["where"] == "server" or sharded):
        keep = not sharded and seed % 4 == 0
        found["capturable"] = {"delay": False, "where": "device"} if keep else {"capturable": False}
    return found


def run(case, seed, server, folder, fault_count):
    """Steps are also made to fail, at `fault_count` places of each kind. None is everywhere."""
    if refused := refusals(case, seed):
        with pytest.raises(ValueError, match="|".join(refused)):
            _Trial(case, seed, server, folder)
        for change in refused.values():
            case = case | change
    with _circumstances(case):
        _Trial(case, seed, server, folder).run(fault_count)


@contextlib.contextmanager
def _circumstances(case):
    patches = {}
    if case["where"] == "device":
        patches["_tasks.suits_the_engine"] = lambda job: False
    if case["limits"] == "tiny":  # So that these small weights are cut up as large ones are.
        patches["_optimizers.slices._CPU_ELEMENTS"] = 20, 50
        patches["_optimizers.plan._CPU_ELEMENTS"] = 150
        patches["_optimizers.slices._DEVICE_ELEMENTS"] = 20, 50
        patches["_optimizers.plan._DEVICE_ELEMENTS"] = 150
        for threshold in (
            "SIDE",
            "TILES",
            "BLENDED",
            "WIDTH",
        ):  # And so that they take the kernels.
            patches[f"_device.kernels.choice.MIN_{threshold}"] = 1
        patches["_ranks.owners.BUCKET_BYTES"] = 400
    with contextlib.ExitStack() as stack:
        for name, value in patches.items():
            stack.enter_context(mock.patch(f"{_PACKAGE}.{name}", value))
        yield


def whole(tensor):
    tensor = tensor.full_tensor() if isinstance(tensor, DTensor) else tensor
    return tensor.detach().to("cpu", copy=True)


class _Trial:
    def __init__(self, case, seed, server, folder):
        self.case, self.seed, self.server, self.folder = case, seed, server, folder
        self.choose, self.generator = random.Random(seed), torch.Generator().manual_seed(seed)
        self.frozen = case["frozen"]
        self.model, self.optimizer, self.weights, hows = self._start(fresh=True)
        self.rules = list(map(self._rule, hows))
        self.now = list(map(whole, self.weights))

    def run(self, fault_count):
        saved_at, earlier = self.choose.randrange(1, STEPS), None
        for step in range(STEPS):
            if step == saved_at and self.case["checkpoint"] != "none":
                self._resume()
                earlier = None  # A checkpoint may have rounded the state.
            if step == _THAWED_AT:
                self.frozen = 0
                self._freeze(self.weights)
            gradients, rates = self._give_gradients(step), self._set_rates(step)
            if step == self.seed % 2 and fault_count != 0:
                arguments = earlier, fault_count, self.seed, self.shared
                faults.exhaust(self.optimizer, self.weights, *arguments)
            earlier = faults.Moment(self.optimizer, self.weights) if step == 0 else None
            if self.case["gradients"] == "one NaN" and step == saved_at:
                self._spoil_one(gradients)
            with collectives.held_to_nccls_rules():
                self.optimizer.step()
            if self.case.get("capturable") and self.case["checkpoint"] == "none":
                spoilt = self.case["gradients"] == "one NaN" and step >= saved_at
                assert self.optimizer.skipped == spoilt
            before, given = self.now, zip(self.rules, self.now, gradients, rates, strict=True)
            self._compare([rule.step(w.double(), g, lr) for rule, w, g, lr in given], step)
            self._check_statistics(before)
        if hasattr(self.optimizer, "flush"):
            with collectives.held_to_nccls_rules():
                self.optimizer.flush()
        before, pairs = self.now, zip(self.rules, self.now, strict=True)
        self._compare([rule.flush(w.double()) for rule, w in pairs], "the flush")
        if self.case.get("delay"):
            self._check_statistics(before)
        if dist.is_initialized():
            mine = torch.cat([each.double().flatten() for each in self.now]).to(self.case["device"])
            dist.broadcast(first := mine.clone(), 0)
            assert torch.equal(mine, first), "the copies of a weight have drifted apart"

    def _start(self, fresh):
        case = self.case
        model, found = models.build(case, self.seed + fresh, random.Random(self.seed))
        if case["optimizer"] != "MuonAdamW":
            for weight, how in found:
                weight.requires_grad_(how is not None)
            found = [(weight, how) for weight, how in found if how is not None]
        if case["gradient type"] is not None:
            for weight, _ in found:
                is_free = isinstance(weight, DTensor) or not checkpoints.KNOW_GRAD_DTYPE
                weight.grad_dtype = None if is_free else case["gradient type"]
        self._freeze([weight for weight, _ in found])
        return model, self._optimizer(model, found, fresh), *zip(*found, strict=True)

    def _freeze(self, weights):
        choose = random.Random(self.seed)
        spared = choose.randrange(len(weights))
        for number, weight in enumerate(weights):
            weight.requires_grad_(choose.random() >= self.frozen or number == spared)

    def _optimizer(self, model, found, fresh):
        case = self.case
        settings = {
            "lr": torch.tensor(1.0, device=case["device"]) if case["rate"] == "tensor" else 1.0
        }
        if not case["stochastic_rounding"] and (fresh or case["checkpoint"] != "state dict"):
            settings["stochastic_rounding"] = False
        if case["where"] == "server":
            settings["server"] = self.server
        elif case["sharing"] == "ddp" and not case.get("capturable"):
            settings["process_group"] = self.seed % 2 == 0
        asked = bool(settings.get("server") or settings.get("process_group"))
        self.shared = asked if case["sharing"] == "ddp" else case["sharing"] != "none"
        by_how = {}
        for weight, how in found:
            by_how.setdefault(repr(how), (how, []))[1].append(weight)
        groups = [
            {"params": listed, "layout": how[0], "splits": how[1]}
            for how, listed in by_how.values()
            if how is not None
        ]
        if case["optimizer"].startswith("Stiefel"):
            return getattr(ours, case["optimizer"])(groups, **settings, **self._stiefel())
        settings |= {key: case[key] for key in (*_MUON, "delay", "capturable")}
        settings |= {"delta": reference.DELTA, "ns_steps": 12}
        if case["method"] == "coefficients":
            settings["ns_coefficients"] = _CONVERGENT
        else:
            settings["method"] = case["method"]
        if not fresh:  # The checkpoint must restore these. A sharded one only has known keys read.
            settings |= {"momentum": 0.5, "weight_decay": 7}
            for key in _VARIANTS if case["checkpoint"] == "state dict" else ():
                del settings[key]
        if case["optimizer"] == "Muon":
            return ours.Muon(groups, **settings)
        adamw = {f"adamw_{key}": value for key, value in _ADAMW.items()}
        return ours.MuonAdamW(model, overrides=models.OVERRIDES, **adamw, **settings)

    def _stiefel(self):
        if self.case["optimizer"] == "StiefelSGD":
            return {"momentum": self.case["momentum"]}
        return {"betas": (self.case["momentum"], 0.9), "eps": 1e-3}

    def _rule(self, how):
        case = self.case
        if case["optimizer"].startswith("Stiefel"):
            return reference.Stiefel(*how, **self._stiefel())
        if how is None:
            noise = reference.BF16 if case["dtype"] == torch.bfloat16 else 1e-6
            return reference.AdamW(**_ADAMW, noise=noise)
        noise = reference.BF16 * (4 if case["method"] == "coefficients" else 1)
        return reference.Muon(*how, delay=case["delay"], noise=noise, **{k: case[k] for k in _MUON})

    def _give_gradients(self, step):
        """All have one at first, since torch.distributed.checkpoint needs a state for each."""
        gradients = []
        for weight in self.weights:
            dtype = self.case["gradient type"] or weight.dtype
            g = torch.randn(weight.shape, generator=self.generator).to(dtype)
            missing = {"some missing": self.choose.random() < 0.4, "a step without": step == 2}
            is_first = step == 0 or (step == _THAWED_AT and self.case["frozen"])
            if not weight.requires_grad or (not is_first and missing.get(self.case["gradients"])):
                weight.grad = g = None
            elif isinstance(weight, DTensor):
                weight.grad = models.spread(g, weight.device_mesh, weight.placements)
            else:
                weight.grad = g.to(weight.device, copy=True)
            gradients.append(None if g is None else g.double())
        return gradients

    def _set_rates(self, step):
        scale = [0, 1, 0.25, 0, 2][step] if self.case["rate"] == "scheduled" else 1
        rates = {}
        for group in self.optimizer.param_groups:
            rate = scale * (0.01 if group.get("algorithm") == "adamw" else 0.02)
            if isinstance(group["lr"], torch.Tensor):
                group["lr"] = group["lr"].new_tensor(rate, dtype=torch.float64)
            else:
                group["lr"] = rate
        for weight, rule in zip(self.weights, self.rules, strict=True):
            rates[id(weight)] = scale * (0.01 if isinstance(rule, reference.AdamW) else 0.02)
        return list(rates.values())

    def _spoil_one(self, gradients):
        """The steps that follow show whether any state has changed."""
        number = self.choose.choice([i for i, each in enumerate(gradients) if each is not None])
        weight = self.weights[number]
        good, weight.grad = weight.grad, weight.grad * self.choose.choice([torch.nan, torch.inf])
        if self.case.get("capturable"):
            gradients[number] = None
            return
        with collectives.held_to_nccls_rules(), pytest.raises(InvalidArgumentError, match="NaN"):
            self.optimizer.step()
        weight.grad = good
        assert all(map(torch.equal, map(whole, self.weights), self.now))

    def _resume(self):
        if self.case["checkpoint"] == "pickle":
            both = checkpoints.through_a_file((self.optimizer, self.weights), weights_only=False)
            self.optimizer, self.weights = both
            for weight in self.weights:
                weight.grad_dtype = None
            return
        model, optimizer, weights, _ = self._start(fresh=False)
        with torch.no_grad():
            for new, old in zip(weights, self.weights, strict=True):
                new.copy_(old)
        pairs, form = ((self.model, self.optimizer), (model, optimizer)), self.case["checkpoint"]
        if self.case["sharing"] == "strided placements" and form in ("sharded", "flattened"):
            form = "state dict"  # torch.distributed.checkpoint cannot save such a tensor.
        checkpoints.transfer(form, *pairs, self.folder)
        self.model, self.optimizer, self.weights = model, optimizer, weights
        assert all(map(torch.equal, map(whole, weights), self.now)), "loading has moved a weight"

    def _check_statistics(self, before):
        if not hasattr(self.optimizer, "statistics"):
            return
        with collectives.held_to_nccls_rules():
            found = self.optimizer.statistics()
        names = {id(w): name for _, name, w, _ in named_weights(self.optimizer.param_groups)}
        for rule, weight, old, new in zip(self.rules, self.weights, before, self.now, strict=True):
            if isinstance(rule, reference.Muon):
                statistics.check(found, names[id(weight)], rule, old, new)
        assert not found, "these are for no weight of Muon's"

    def _compare(self, expected, step):
        self.now = list(map(whole, self.weights))
        for number, (actual, (exact, slack)) in enumerate(zip(self.now, expected, strict=True)):
            info = torch.finfo(actual.dtype)
            size = torch.maximum(exact.abs(), actual.double().abs()).clamp(min=info.tiny)
            last_place = info.eps * size.log2().floor().exp2()
            at_random = self.case["stochastic_rounding"] and actual.dtype.itemsize == 2
            allowed = slack + last_place * (1 if at_random else 0.5) + 4e-7 * (size + 0.1)
            excess = ((actual.double() - exact).abs() / allowed).max()
            assert excess <= 1, (
                f"step {step}: weight {number}, {list(actual.shape)}, is {excess:.3g} times as far "
                f"from {type(self.rules[number]).__name__}'s result as it may be"
            )

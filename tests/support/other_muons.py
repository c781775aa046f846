"""Plain restatements of other people's Muons, with the forms of their checkpoints.

Each takes the iteration as an argument, so that it can also stand for a call that uses ours.
"""

import dataclasses

import torch

USUAL = [(3.4445, -4.7750, 2.0315)] * 5
POLAR_EXPRESS = [
    (8.156554524902461, -22.48329292557795, 15.878769915207462),
    (4.042929935166739, -2.808917465908714, 0.5000178451051316),
    (3.8916678022926607, -2.772484153217685, 0.5060648178503393),
    (3.285753657755655, -2.3681294933425376, 0.46449024233003106),
    (2.3465413258596377, -1.7097828382687081, 0.42323551169305323),
]


def quintics(steps, safety=1.0):
    """Return the iteration in exact arithmetic, from what it does to the singular values."""

    def iterate(m):
        u, s, vt = torch.linalg.svd(m.double(), full_matrices=False)
        s = s / (safety * s.norm(dim=-1, keepdim=True))
        for a, b, c in steps:
            s = a * s + b * s**3 + c * s**5
        return (u * s[..., None, :] @ vt).float()

    return iterate


def _averaged(state, g, beta=0.95):
    """Nesterov's direction, from a momentum that is an average."""
    m = state["momentum_buffer"] = beta * state.get("momentum_buffer", 0) + (1 - beta) * g
    return beta * m + (1 - beta) * g


def _tallness(w):
    return max(1, w.shape[-2] / w.shape[-1]) ** 0.5


def _moments(state, g, first, second):
    state["step"] = state.get("step", 0) + 1
    state[first] = 0.9 * state.get(first, 0) + 0.1 * g
    state[second] = 0.95 * state.get(second, 0) + 0.05 * g * g
    return state[first], state[second], 1 - 0.9 ** state["step"], 1 - 0.95 ** state["step"]


class Restated:
    """`scale` is the schedule's factor for the rates."""

    def __init__(self, matrices, others, iterate):
        self.matrices, self.others, self.iterate = matrices, others, iterate
        self.state = [{} for _ in (*matrices, *others)]

    @torch.no_grad()
    def step(self, scale):
        for i, w in enumerate([*self.matrices, *self.others]):
            (self.muon if i < len(self.matrices) else self.adam)(w, self.state[i], scale)


class PyTorch(Restated):
    def muon(self, w, state, scale):
        w -= 0.02 * scale * (0.1 * w + _tallness(w) * self.iterate(_averaged(state, w.grad)))

    def saved(self):
        theirs = torch.optim.Muon(self.matrices, lr=0.02)
        theirs.state.update(zip(self.matrices, self.state, strict=True))
        return theirs.state_dict()


class KellerJordan(Restated):
    def muon(self, w, state, scale):
        w -= 0.02 * scale * _tallness(w) * self.iterate(_averaged(state, w.grad))

    def adam(self, w, state, scale):
        m, v, first, second = _moments(state, w.grad, "exp_avg", "exp_avg_sq")
        w -= 3e-4 * scale * (m / first) / ((v / second).sqrt() + 1e-10)

    def saved(self):
        """Two ranks take Muon's weights in turn."""
        count, ids = len(self.matrices), list(range(len(self.state)))
        muon = {"params": ids[:count], "use_muon": True, "lr": 0.02, "momentum": 0.95}
        adam = {"params": ids[count:], "use_muon": False, "lr": 3e-4, "betas": (0.9, 0.95)}
        groups = [muon | {"weight_decay": 0}, adam | {"eps": 1e-10, "weight_decay": 0}]
        owned = [ids[rank:count:2] + ids[count:] for rank in range(2)]
        return [{"state": {i: self.state[i] for i in own}, "param_groups": groups} for own in owned]


class Moonlight(Restated):
    def muon(self, w, state, scale):
        m = state["momentum_buffer"] = 0.95 * state.get("momentum_buffer", 0) + w.grad
        w -= 1e-3 * scale * (0.1 * w + 0.2 * max(w.shape) ** 0.5 * self.iterate(w.grad + 0.95 * m))

    def adam(self, w, state, scale):
        m, v, first, second = _moments(state, w.grad, "moment1", "moment2")
        w -= 1e-3 * scale * (0.1 * w + second**0.5 / first * m / (1e-8 + v.sqrt()))

    def saved(self):
        state = {i: s | {"use_muon": i < len(self.matrices)} for i, s in enumerate(self.state)}
        group = {"params": list(state), "lr": 1e-3, "wd": 0.1, "momentum": 0.95}
        return {"state": state, "param_groups": [group]}


@dataclasses.dataclass
class _Config:
    label: str


class ModdedNanogpt(Restated):
    """Its matrices are the attention's bank, and the two halves of the perceptrons'."""

    def muon(self, w, state, scale):
        is_attention, lr = w is self.matrices[0], 0.023 * scale
        shape = (-1, w.shape[-1] if is_attention else w.shape[-2], w.shape[-1])
        stack = w.view(shape)
        o = self.iterate(_averaged(state, w.grad.view(shape)))
        v = 0.95 * state.get("second_momentum_buffer", 0) + 0.05 * o.square().mean(-1, True)
        state["second_momentum_buffer"], even = v, o / v.clamp(min=1e-10).sqrt()
        o = even * o.norm(dim=(1, 2), keepdim=True) / even.norm(dim=(1, 2), keepdim=True)
        own_lr = lr * _tallness(stack) * (2 if w is self.matrices[2] else 1)
        stack -= own_lr * (1.2 * lr * stack * (stack * o >= 0) + o)

    def saved(self):
        attention, fc, projection = self.state
        both = {key: torch.stack([fc[key], projection[key]], 1).flatten(0, 1) for key in fc}
        banks = {140001: ("attn", attention), 140002: ("mlp", both)}  # By the weights' addresses.
        return [
            {
                "param_cfgs": {i + rank: _Config(label) for i, (label, _) in banks.items()},
                "param_states": {
                    i + rank: {key: value.chunk(2)[rank] for key, value in state.items()}
                    for i, (_, state) in banks.items()
                },
            }
            for rank in range(2)
        ]

"""Each rule in f64, on one whole weight, with an SVD for the orthogonalization.

A step returns the new weight, and how far from it each entry may be before it is rounded.
"""

import math

import torch

DELTA = 0.004  # The optimizers under test are asked for this, so that the SVD can judge them.
BF16 = 2**-8

RATIOS = {
    None: lambda rows, cols: math.sqrt(max(1, rows / cols)),
    "match_rms_adamw": lambda rows, cols: 0.2 * math.sqrt(max(rows, cols)),
    "spectral_unclamped": lambda rows, cols: math.sqrt(rows / cols),
}


def each_matrix(function, layout, splits, *tensors):
    """Call function(number, *matrices) with outputs as rows, and put its results in place."""
    axis = {"transposed": 1, "experts": -2, "experts_transposed": -1}.get(layout, 0)
    result = torch.empty_like(tensors[0])
    views = [
        t.movedim(axis, -2) if axis < 0 else t.movedim(axis, 0)[None] for t in (result, *tensors)
    ]
    parts = [[p for m in view for p in m.split(splits or len(m))] for view in views]
    for number, (out, *given) in enumerate(zip(*parts, strict=True)):
        out.copy_(function(number, *(each.flatten(1) for each in given)).view(out.shape))
    return result


def polar(a):
    u, _, vt = torch.linalg.svd(a, full_matrices=False)
    return u @ vt


class Muon:
    def __init__(self, layout=None, splits=None, *, delay, noise, **settings):
        """`noise` is the relative error of the arithmetic inside the orthogonalization."""
        self.shape, self.delay, self.noise, self.s = (layout, splits), delay, noise, settings
        self.momentum, self.rows, self.pending, self.leading = 0, {}, None, None

    def step(self, w, g, lr):
        now = None if g is None else (lr, self._direction(g))
        if not self.delay:
            return self._move(w, lr * (g is not None), [(1, self._update(now))])
        arrived, self.pending = self._update(self.pending), now if lr else None
        terms, self.leading = [(2, arrived), (-1, self.leading)], arrived
        return self._move(w, lr * (g is not None), terms)

    def flush(self, w):
        terms = [(1, self._update(self.pending)), (-1, self.leading)]
        self.pending = self.leading = None
        return self._move(w, 0, terms)

    def _direction(self, g):
        beta = self.s["momentum"]
        self.momentum = beta * self.momentum + (1 - beta) * g
        return beta * self.momentum + (1 - beta) * g if self.s["nesterov"] else self.momentum

    def _update(self, pending):
        """Return η·s·O, and the slack of its entries."""
        if pending is None:
            return None
        lr, direction = pending
        ratio = RATIOS[self.s["adjust_lr_fn"]]

        def update(number, a):
            o = polar(a)
            if (beta := self.s["normuon_beta"]) is not None:
                v = beta * self.rows.get(number, 0) + (1 - beta) * o.square().mean(1, True)
                self.rows[number], even = v, o / (v.sqrt() + 1e-8)
                o = even * o.norm() / even.norm()
            return lr * ratio(*a.shape) * o

        def slack(number, a):
            error = (2 * DELTA + self.noise * torch.linalg.cond(a)) * torch.ones_like(a)
            if number in self.rows:  # A small row is enlarged, and its error with it.
                error *= 2 * (self.rows[number].mean() / self.rows[number]).sqrt().clamp(min=1)
            return lr * ratio(*a.shape) * error

        return [each_matrix(f, *self.shape, direction) for f in (update, slack)]

    def _move(self, w, decay_lr, terms):
        decay, slack, newest = decay_lr * self.s["weight_decay"] * w, 0, terms[0][1]
        if self.s["cautious_decay"] and newest is not None:
            slack = decay.abs() * (newest[0].abs() <= newest[1])  # Its sign may be either.
            decay = decay * (w * newest[0] >= 0)
        self.decayed, self.decay_slack, self.has_a_new_update = decay, slack, newest is not None
        for times, update in terms:
            if update is not None:
                w, slack = w - times * update[0], slack + abs(times) * update[1]
        return w - decay, slack


class AdamW:
    def __init__(self, betas, eps, weight_decay, noise):
        """`noise` is the relative error of a stored moment."""
        self.betas, self.eps, self.decay, self.noise = betas, eps, weight_decay, noise
        self.t, self.m, self.v, self.size = 0, 0, 0, 0

    def step(self, w, g, lr):
        if g is None:
            return w, 0
        (b1, b2), self.t = self.betas, self.t + 1
        self.m, self.v = b1 * self.m + (1 - b1) * g, b2 * self.v + (1 - b2) * g * g
        self.size = b1 * self.size + (1 - b1) * g.abs()
        rate = lr / (1 - b1**self.t) / ((self.v / (1 - b2**self.t)).sqrt() + self.eps)
        return w * (1 - lr * self.decay) - rate * self.m, 2 * self.t * self.noise * rate * self.size

    def flush(self, w):
        return w, 0


class Stiefel:
    """SGD with `momentum`, or else Adam with `betas`."""

    def __init__(self, layout=None, splits=None, *, momentum=None, betas=None, eps=0):
        self.shape, self.momentum, self.betas, self.eps = (layout, splits), momentum, betas, eps
        self.t, self.m, self.v, self.placed = 0, {}, {}, False

    def step(self, w, g, lr):
        if g is None:
            return w, 0
        if lr and not self.placed:
            w, self.placed = each_matrix(lambda _, x: polar(x), *self.shape, w), True
        self.t += 1
        return each_matrix(lambda *a: self._matrix(*a, lr), *self.shape, w, g), 2e-4 * (lr > 0)

    def flush(self, w):
        return w, 0

    def _matrix(self, i, x, g, lr):
        if self.betas is None:
            m, scale = self.momentum * self.m.get(i, 0) + g, 1
        else:
            b1, b2 = self.betas
            m = b1 * self.m.get(i, 0) + (1 - b1) * g
            self.v[i] = b2 * self.v.get(i, 0) + (1 - b2) * g.square().sum()
            scale = (1 - b1**self.t) * (self.v[i] / (1 - b2**self.t) + self.eps).sqrt()
        if lr and len(x) >= len(x.T):
            m = m - x @ (x.T @ m + m.T @ x) / 2
        elif lr:
            m = m - (m @ x.T + x @ m.T) @ x / 2
        self.m[i] = m
        return polar(x - lr * m / scale) if lr else x

"""The page's recipes, and what every one of them is held to."""

import contextlib
import re
from unittest import mock

import torch

from cans_client.torch._tasks import Task
from support.programs import ROOT
from support.training import randn

STEPS, SAVED_AT, LR = 12, 6, 0.01


def recipes():
    text = (ROOT / "docs/frameworks.md").read_text()
    return dict(re.findall(r"^## (.*)\n\n```py\n((?s:.*?))```", text, re.MULTILINE))


def follow(title, **names):
    """Run a recipe, given the names that are the reader's own. Return all of its names."""
    names.setdefault("lr", LR)
    exec(recipes()[title], names)
    return names


@contextlib.contextmanager
def our_work():
    """Fail unless one of our backends is given a matrix meanwhile."""
    with mock.patch.object(Task, "__init__", autospec=True, side_effect=Task.__init__) as given:
        yield
    assert given.called, "our code did none of the orthogonalizing"


def perceptron():
    torch.manual_seed(0)
    layers = [torch.nn.Linear(16, 32), torch.nn.Linear(32, 32), torch.nn.Linear(32, 4)]
    return torch.nn.Sequential(layers[0], torch.nn.Tanh(), layers[1], torch.nn.Tanh(), layers[2])


def examples():
    x = randn(64, 16, seed=0)
    return x, (x @ randn(16, 4, seed=1)).tanh()


def assert_trained(losses, weights, resumed_weights):
    assert losses[-1] < 0.9 * losses[0], losses
    torch.testing.assert_close(resumed_weights, weights, rtol=0, atol=0)

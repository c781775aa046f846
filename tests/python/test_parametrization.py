"""`cans_client.torch.orthogonal`, beside SciPy and PyTorch's own."""

import copy

import pytest
import scipy.linalg
import torch
from torch import nn
from torch.nn.utils import parametrize

from cans_client import InvalidArgumentError
from cans_client.torch import orthogonal
from support.training import randn

LAYERS = {
    "tall": lambda: nn.Linear(5, 30),
    "wide": lambda: nn.Linear(30, 5),
    "a kernel": lambda: nn.Conv2d(3, 8, 3).to(memory_format=torch.channels_last),
    "a 1 × 1 kernel": lambda: nn.Conv2d(6, 4, 1),
}


def nearest(weight):
    u = scipy.linalg.polar(weight.detach().flatten(1).double().numpy())[0]
    return torch.from_numpy(u).to(weight).reshape(weight.shape)


@pytest.mark.parametrize("kind", LAYERS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_layers_whole_life(kind, dtype):
    torch.manual_seed(0)
    layer = LAYERS[kind]().to(dtype)
    before = nearest(layer.weight)
    assert orthogonal(layer) is layer
    close = {"atol": 1e-5 if dtype == torch.float32 else 0.01, "rtol": 0}
    torch.testing.assert_close(layer.weight, before, **close)

    target = nearest(before + 0.1 * randn(*before.shape, seed=1).to(dtype))
    optimizer = torch.optim.SGD(layer.parameters(), lr=0.25)
    for _ in range(30):
        optimizer.zero_grad()
        (layer.weight - target).square().sum().backward()
        optimizer.step()
    torch.testing.assert_close(layer.weight, target, **close)

    resumed = orthogonal(LAYERS[kind]().to(dtype))
    resumed.load_state_dict(layer.state_dict())
    assert torch.equal(resumed.weight, copy.deepcopy(layer).weight)
    layer.weight = 3 * before
    torch.testing.assert_close(layer.weight, before, **close)
    parametrize.remove_parametrizations(layer, "weight")
    assert isinstance(layer.weight, nn.Parameter)
    torch.testing.assert_close(layer.weight, before, **close)


@pytest.mark.parametrize("dtype", [torch.float64, torch.cdouble])
def test_a_stack_is_read_as_pytorch_reads_it(dtype):
    experts = nn.ParameterDict({"stack": randn(4, 6, 3, seed=0).to(dtype)})
    value = nn.utils.parametrizations.orthogonal(copy.deepcopy(experts), "stack").stack.detach()
    orthogonal(experts, "stack").stack = value
    torch.testing.assert_close(experts.stack, value)


@pytest.mark.parametrize("name", ["bias", "wieght"])
def test_only_a_matrix_is_taken(name):
    with pytest.raises(InvalidArgumentError, match=f"Linear has no matrix named '{name}'"):
        orthogonal(nn.Linear(3, 3), name)

"""One rank of DeepSpeed's recipe. Argument: a folder for its checkpoint."""

import sys

import deepspeed
import pytest
import torch

from cans_client.torch import MuonAdamW
from frameworks import page

CONFIG = {
    "train_micro_batch_size_per_gpu": 32,
    "zero_optimization": {"stage": 2},
}

deepspeed.init_distributed("gloo")
x, y = (each.chunk(2)[torch.distributed.get_rank()] for each in page.examples())


def step(engine):
    """Return the mean of the ranks' losses."""
    engine.backward(loss := torch.nn.functional.mse_loss(engine(x), y))
    engine.step()
    torch.distributed.all_reduce(total := loss.detach().clone())
    return total.item() / 2


whole, resumed = (
    page.follow("DeepSpeed", model=page.perceptron(), config=CONFIG)["engine"] for _ in range(2)
)
start = (first := whole.module[0].weight).detach().clone()
with page.our_work():
    losses = [step(whole)]
    size = (first - start).square().mean().sqrt().item()
    assert size == pytest.approx(0.2 * page.LR, rel=0.1), "it is not on AdamW's scale"
    losses += [step(whole) for _ in range(1, page.SAVED_AT)]
whole.save_checkpoint(sys.argv[1])
resumed.load_checkpoint(sys.argv[1])
for _ in range(page.SAVED_AT, page.STEPS):
    losses.append(step(whole))
    step(resumed)
page.assert_trained(losses, list(whole.parameters()), list(resumed.parameters()))

model, untested = page.perceptron(), {"zero_allow_untested_optimizer": True}
flattened, *_ = deepspeed.initialize(
    model=model, optimizer=MuonAdamW(model), config=CONFIG | untested
)
with pytest.raises(ValueError, match=r"ZeRO.*frameworks\.md"):
    step(flattened)

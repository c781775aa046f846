"""One rank under Accelerate's FSDP2, which swaps the optimizer's parameters for sharded ones."""

import accelerate
import torch
from torch.nn.functional import mse_loss

from cans_client.torch import MuonAdamW
from frameworks import page

plugin = accelerate.FullyShardedDataParallelPlugin(fsdp_version=2)
accelerator = accelerate.Accelerator(cpu=True)
accelerator.state.fsdp_plugin = plugin
accelerator.state.distributed_type = accelerate.DistributedType.FSDP
x, y = page.examples()


def fit(prepare):
    model = page.perceptron()
    model[2].requires_grad_(False)
    model, optimizer = prepare(model, MuonAdamW(model, 0.02))
    for step in range(4):
        model[2].requires_grad_(step >= 2)
        optimizer.zero_grad()
        mse_loss(model(x), y).backward()
        optimizer.step()
    return list(model.parameters())


sharded, plain = fit(accelerator.prepare), fit(lambda *both: both)
assert (plain[2] - page.perceptron()[2].weight).abs().max() > 5e-3
torch.testing.assert_close([each.full_tensor() for each in sharded], plain, atol=1e-3, rtol=0)
torch.distributed.destroy_process_group()

"""A model with one of each kind of weight, what each is for, and the things that wrap it."""

import functools

import peft
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.algorithms._checkpoint.checkpoint_wrapper import checkpoint_wrapper
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor import Replicate, Shard, distribute_tensor
from torch.distributed.tensor.placement_types import _StridedShard
from torch.nn.utils import parametrize
from transformers.pytorch_utils import Conv1D

SPLITS = [16, 2, 2]
OVERRIDES = {"blocks.*.qkv.weight": {"splits": SPLITS}}
# Muon's weights, with their layouts and splits. The rest are AdamW's.
MATRICES = {
    "qkv.weight": (None, SPLITS),
    "down.weight": ("transposed", None),
    "conv.weight": ("conv", None),
    "deconv.weight": ("transposed", None),
    "experts.up": ("experts", None),
    "more_experts.up": ("experts_transposed", None),
}
WRAPPERS = [
    "none",
    "checkpointed block",
    "checkpointed layers",
    "checkpointed root",
    "compiled block",
    "compiled root",
    "parametrized",
    "lora",
]
SHARINGS = ["ddp", "fsdp", "hsdp", "placements"]
if not torch.__version__.startswith("2.11."):  # That one cannot gather such a tensor.
    SHARINGS.append("strided placements")


class Experts(nn.Module):
    def __init__(self, *shape, is_transposed):
        super().__init__()
        self.up, self.is_transposed = nn.Parameter(torch.empty(shape)), is_transposed


class Block(nn.Module):
    def __init__(self):
        super().__init__()
        self.norm = nn.LayerNorm(6)
        self.qkv = nn.Linear(6, sum(SPLITS), bias=False)
        self.conv = nn.Conv2d(5, 6, (2, 2), bias=False)
        self.deconv = nn.ConvTranspose1d(6, 5, 3, bias=False)
        self.experts = Experts(4, 12, 3, is_transposed=False)
        self.more_experts = Experts(3, 4, 14, is_transposed=True)
        self.down = Conv1D(6, 20)


class Model(nn.Module):
    def __init__(self):
        super().__init__()
        self.tokens = nn.Embedding(101, 6)
        self.blocks = nn.ModuleList([Block(), Block()])
        self.out = nn.Linear(6, 11)


def build(case, seed, choose):
    """Return the wrapped model, and for each weight its layout and splits, or None for AdamW."""
    model = Model()
    homes = [
        (module, attribute, MATRICES.get(f"{path.rpartition('.')[2]}.{attribute}"))
        for path, module in model.named_modules()
        for attribute, _ in module.named_parameters(recurse=False)
    ]
    blocks = list(model.blocks)
    wrapped = _wrap(model, case["wrapper"], homes)
    generator = torch.Generator().manual_seed(seed)
    wrapped.to(case["device"], case["dtype"])
    for weight in wrapped.parameters():
        values = torch.randn(weight.shape, generator=generator).to(weight)
        # FSDP2 takes only contiguous weights.
        if case["strides"] == "reversed" and case["sharing"] in ("none", "ddp"):
            axes = list(reversed(range(weight.ndim)))
            values = values.permute(axes).contiguous().permute(axes)
        weight.requires_grad_().data = values
    wrapped = _share(wrapped, blocks, case["sharing"], case["device"], choose)
    found = [(_stored(module, attribute), how) for module, attribute, how in homes]
    assert {id(weight) for weight, _ in found} == set(map(id, wrapped.parameters()))
    return wrapped, found


@functools.cache
def mesh(*shape, device="cpu"):
    return init_device_mesh(device, shape, mesh_dim_names=("a", "b")[: len(shape)])


def _stored(module, attribute):
    if parametrize.is_parametrized(module, attribute):
        return module.parametrizations[attribute].original
    return module._parameters[attribute]


def _wrap(model, wrapper, homes):
    kind, _, where = wrapper.partition(" ")
    wrap = {"checkpointed": checkpoint_wrapper, "compiled": torch.compile}.get(kind)
    if where == "root":
        return wrap(model)
    if where == "block":
        model.blocks[1] = wrap(model.blocks[1])
    if where == "layers":
        for holder in (model.blocks[0], model):
            for name, child in list(holder.named_children()):
                if child is not model.blocks:
                    setattr(holder, name, wrap(child))
    if kind == "parametrized":
        for module, attribute, _ in homes[: len(homes) // 2]:
            parametrize.register_parametrization(module, attribute, nn.Identity())
    if kind == "lora":
        model = peft.get_peft_model(model, peft.LoraConfig(r=2, target_modules=["tokens", "out"]))
        peft.inject_adapter_in_model(
            peft.LoraConfig(r=2, target_modules=["down"], fan_in_fan_out=True), model.blocks[0]
        )
        for path, module in model.named_modules():
            for attribute, _ in module.named_parameters(recurse=False):
                if "lora_" in path:
                    homes.append((module, attribute, (None, None) if "down" in path else None))
    return model


def _share(model, blocks, sharing, device, choose):
    here = functools.partial(mesh, device=device)
    if sharing == "ddp":
        return nn.parallel.DistributedDataParallel(model)
    if sharing in ("fsdp", "hsdp"):
        over = here(dist.get_world_size()) if sharing == "fsdp" else here(2, 2)
        for module in [blocks[1].down, blocks[1].experts, blocks[0], model]:
            fully_shard(module, mesh=over)
    if sharing.endswith("placements"):
        meshes = [here(4), here(2, 2), here(2, 2)["a"], here(2, 2)["b"]]
        for module in model.modules():
            for name, weight in list(module.named_parameters(recurse=False)):
                over = choose.choice(meshes)
                placements = _placements(weight.shape, over, sharing != "placements", choose)
                module._parameters[name] = nn.Parameter(spread(weight, over, placements))
    return model


def _placements(shape, over, strided, choose):
    options = [Replicate(), *map(Shard, range(len(shape)))]
    placements = [choose.choice(options) for _ in range(over.ndim)]
    even = [dim for dim, length in enumerate(shape) if length % (2 * over.size(0)) == 0]
    if strided and even:
        placements[0] = _StridedShard(choose.choice(even), split_factor=2)
    return placements


def spread(tensor, over, placements):
    return distribute_tensor(tensor.detach().clone(), over, placements, src_data_rank=None)

"""Routing depends on the model, and never on what wraps it."""

import peft
import pytest
import torch
import transformers as hf
from torch import nn
from torch.distributed.algorithms._checkpoint.checkpoint_wrapper import checkpoint_wrapper
from transformers.models.auto import modeling_auto

from cans_client.torch import MuonAdamW


class Block(nn.Module):
    def __init__(self):
        super().__init__()
        self.qkv, self.project = nn.Linear(8, 24, bias=False), nn.Linear(8, 8, bias=False)


def make_model():
    model = nn.Module()
    model.tokens, model.blocks = nn.Embedding(9, 8), nn.ModuleList([Block(), Block()])
    model.out = nn.Linear(8, 9, bias=False)
    return model


def routing(model, **settings):
    groups = MuonAdamW(model, **settings).param_groups
    return {
        name: (group["algorithm"], group["splits"])
        for group in groups
        for name in group["param_names"]
    }


def in_order(model, **settings):
    found = routing(model, **settings)
    return [found[name] for name, _ in model.named_parameters()]


@pytest.mark.parametrize("wrap", [checkpoint_wrapper, torch.compile, nn.DataParallel])
@pytest.mark.parametrize("path", ["", "blocks.1", "blocks.1.qkv", "out", "tokens"])
@pytest.mark.parametrize("pattern", ["*.qkv.weight", "blocks.1.qkv.weight"])
def test_a_wrapper_changes_nothing(wrap, path, pattern):
    model, overrides = make_model(), {pattern: {"splits": [8, 8, 8]}}
    expected = in_order(model, overrides=overrides)
    assert expected[3:] == [("muon", [8, 8, 8]), ("muon", None), ("adamw", None)]
    if path:
        model.set_submodule(path, wrap(model.get_submodule(path)))
    assert in_order(model if path else wrap(model), overrides=overrides) == expected


@pytest.mark.parametrize(
    "config",
    [
        peft.LoraConfig(r=2, target_modules=["tokens", "qkv", "out"]),
        peft.LoraConfig(r=2, target_modules=["tokens", "qkv", "out"], use_dora=True),
        peft.LoraConfig(r=2, target_modules=["qkv"], modules_to_save=["tokens", "out", "project"]),
        peft.LoraConfig(r=2, target_modules=["qkv"], trainable_token_indices={"tokens": [1, 2]}),
        peft.LoHaConfig(r=2, target_modules=["qkv", "out"]),
    ],
)
def test_an_adapter_goes_where_what_it_adapts_does(config):
    found = routing(peft.get_peft_model(make_model(), config))
    assert {algorithm for algorithm, _ in found.values()} == {"muon", "adamw"}
    for name, (algorithm, _) in found.items():
        hidden = ".blocks." in name and "magnitude" not in name
        assert algorithm == ("muon" if hidden else "adamw"), name


def test_a_lazy_module_is_refused_by_name():
    with pytest.raises(ValueError, match=r"0\.weight is lazy"):
        MuonAdamW(nn.Sequential(nn.LazyLinear(4)))


def test_both_of_detrs_output_layers_go_to_adamw():
    with torch.device("meta"):
        found = routing(hf.DetrForObjectDetection(hf.DetrConfig(num_labels=91)))
    outside = {name for name, (how, _) in found.items() if how == "muon" and name[:6] != "model."}
    assert outside == {"bbox_predictor.layers.0.weight", "bbox_predictor.layers.1.weight"}


LABELS = 37  # No model has such a width by chance.
TASK_MODELS = sorted(
    {
        name
        for table, names in vars(modeling_auto).items()
        if table.startswith("MODEL_FOR_") and table.endswith("_NAMES")
        for each in names.values()
        for name in ([each] if isinstance(each, str) else each)
    }
)


def misrouted(name):
    """Return Muon's weights that have a row for each label or token. None: it cannot be built."""
    try:
        with torch.device("meta"):
            kind = getattr(hf, name)
            config = kind.config_class()
            config.num_labels = LABELS
            model = kind(config)
    except Exception:  # It needs another library, or has no default configuration.
        return None
    sizes = {LABELS, LABELS + 1}
    if (tokens := getattr(config, "vocab_size", None)) and tokens % 64:
        sizes.add(tokens)
    wrong = []
    for group in MuonAdamW(model).param_groups:
        axis = {"transposed": 1, "experts": -2, "experts_transposed": -1}.get(group["layout"], 0)
        pairs = zip(group["param_names"], group["params"], strict=True)
        wrong += [n for n, w in pairs if group["algorithm"] == "muon" and w.shape[axis] in sizes]
    return wrong


@pytest.mark.timeout(1800)
@pytest.mark.parametrize("every", [60, pytest.param(1, marks=pytest.mark.slow)])
def test_no_task_model_of_transformers_has_an_output_layer_in_muon(every):
    found = {name: misrouted(name) for name in TASK_MODELS[::every]}
    built = sum(wrong is not None for wrong in found.values())
    print(f"{built} of {len(found)} were built")
    assert built > 0.8 * len(found)
    assert {name: wrong for name, wrong in found.items() if wrong} == {}

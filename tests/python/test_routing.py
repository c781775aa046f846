"""Which parameters go to Muon, on small modules and on architectures from transformers."""

import re
import warnings

import pytest
import torch
import transformers as hf
from torch import nn

from cans_client.torch import Muon, MuonAdamW, split_parameters


def routed(model, **options):
    groups, rest = split_parameters(model, by="role", **options)
    found = {name: group["layout"] for group in groups for name, _ in group["params"]}
    assert len(found) + len(rest) == sum(w.requires_grad for w in model.parameters())
    halves = [{"params": list(model.parameters())[start::2]} for start in (0, 1)]
    whole, given = MuonAdamW(model, **options), MuonAdamW(halves, roles_from=model, **options)
    assert routes(whole) == {
        name: how for name, how in routes(given).items() if model.get_parameter(name).requires_grad
    }
    return found


def routes(optimizer):
    groups = optimizer.param_groups
    return {name: (g["algorithm"], g["layout"]) for g in groups for name in g["param_names"]}


def module(**members):
    made = nn.Module()
    for name, member in members.items():
        setattr(made, name, nn.Parameter(member) if isinstance(member, torch.Tensor) else member)
    return made


def block():
    return nn.Sequential(nn.Linear(8, 32), nn.GELU(), nn.Linear(32, 8))


def test_the_groups_have_their_layouts_and_no_frozen_parameter():
    model = module(
        tokens=nn.Embedding(9, 4),
        conv=nn.Conv1d(4, 4, 3),
        lm_head=nn.Linear(4, 9),
        hidden=nn.Linear(4, 4),
        moe=nn.ParameterList([torch.ones(2, 4, 4)]),
        frozen=nn.Linear(4, 4).requires_grad_(False),
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        groups, rest = split_parameters(model, experts=[model.moe])
    found = {group["layout"]: group["param_names"] for group in Muon(groups).param_groups}
    assert found == {"conv": ["conv.weight"], None: ["hidden.weight"], "experts": ["moe.0"]}
    assert len(rest) == 5
    model.embedding_model = nn.Sequential(nn.Linear(4, 16), nn.Linear(16, 4))
    assert len(split_parameters(model, experts=[model.moe])[1]) == 7


def test_hidden_layers_go_to_muon_whatever_they_are_called():
    named = module(embedding_model=nn.Sequential(nn.Embedding(9, 8), block()), out=nn.Linear(8, 3))
    assert list(routed(named)) == ["embedding_model.1.0.weight", "embedding_model.1.2.weight"]
    assert len(routed(nn.Sequential(block(), block()))) == 4
    assert (
        len(
            routed(nn.TransformerEncoder(nn.TransformerEncoderLayer(8, 2, 16, batch_first=True), 1))
        )
        == 4
    )
    assert list(routed(nn.Linear(8, 4))) == ["weight"]
    assert list(routed(block(), heads=[])) == ["0.weight", "2.weight"]


def test_output_layers_go_to_adamw():
    convolutions = [nn.Conv2d(3, 8, 3), nn.ConvTranspose2d(8, 8, 3), nn.Conv2d(8, 3, 3)]
    assert routed(nn.Sequential(*convolutions)) == {"0.weight": "conv", "1.weight": "transposed"}
    two = module(body=block(), policy=nn.Linear(8, 5), value=nn.Linear(8, 2))
    assert list(routed(two)) == ["body.0.weight", "body.2.weight"]


def test_what_is_no_matrix_goes_to_adamw():
    model = module(
        where=torch.ones(1, 16, 8),
        attention=module(offsets=torch.ones(49, 2), qkv=nn.Linear(8, 24)),
        relative=module(relative_position_bias_table=torch.ones(49, 2)),
        mixture=module(w=torch.ones(4, 16, 8), b=torch.ones(4, 16)),
        depthwise=nn.Conv2d(8, 8, 3, groups=8),
        norm=nn.LayerNorm([4, 8]),
        complex=nn.Linear(8, 8, dtype=torch.complex64),
        normed=nn.utils.parametrizations.weight_norm(nn.Conv1d(8, 8, 3)),
        out=nn.Linear(8, 3),
    )
    assert routed(model) == {
        "attention.qkv.weight": None,
        "mixture.w": "experts",
        "normed.parametrizations.weight.original1": "conv",
    }


TEXT = {
    "vocab_size": 50,
    "hidden_size": 16,
    "num_hidden_layers": 2,
    "num_attention_heads": 2,
    "intermediate_size": 24,
    "pad_token_id": 0,
    "bos_token_id": 1,
    "eos_token_id": 2,
}
DECODER = {**TEXT, "num_key_value_heads": 1, "head_dim": 8}
IMAGE = {"image_size": 16, "patch_size": 4, "num_labels": 3}
PROJECTIONS = r"(q|k|v|o|gate|up|down|qkv|gate_up)_proj\.weight"
STACKS = r"experts\.(gate_up|down)_proj"

# The class, its settings, and for each layout the parameters that should have it.
ARCHITECTURES = {
    "GPT2LMHeadModel": (
        {"vocab_size": 50, "n_embd": 16, "n_layer": 2, "n_head": 2},
        {"transposed": r"c_(attn|proj|fc)\.weight"},
    ),
    "LlamaForCausalLM": (DECODER, {None: PROJECTIONS}),
    "LlamaModel": (DECODER, {None: PROJECTIONS}),
    "Qwen3ForSequenceClassification": ({**DECODER, "num_labels": 3}, {None: PROJECTIONS}),
    "Phi3ForCausalLM": (DECODER, {None: PROJECTIONS}),
    "GPTNeoXForCausalLM": (TEXT, {None: r"(query_key_value|dense\w*)\.weight"}),
    "MixtralForCausalLM": (
        {**DECODER, "num_local_experts": 4},
        {None: PROJECTIONS, "experts": STACKS},
    ),
    "Qwen3MoeForCausalLM": (
        {**DECODER, "num_experts": 4, "num_experts_per_tok": 2, "moe_intermediate_size": 12},
        {None: PROJECTIONS, "experts": STACKS},
    ),
    "GptOssForCausalLM": (
        {**DECODER, "num_local_experts": 4, "num_experts_per_tok": 2},
        {None: PROJECTIONS, "experts_transposed": STACKS},
    ),
    "Llama4ForCausalLM": (
        {**DECODER, "num_local_experts": 4, "intermediate_size_mlp": 24},
        {None: PROJECTIONS, "experts_transposed": STACKS},
    ),
    "MambaForCausalLM": (
        {"vocab_size": 50, "hidden_size": 16, "num_hidden_layers": 2, "time_step_rank": 2},
        {None: r"_proj\.weight"},
    ),
    "BertForMaskedLM": (TEXT, {None: r"(query|key|value|dense)\.weight"}),
    "RobertaForSequenceClassification": (
        {**TEXT, "num_labels": 3},
        {None: r"(query|key|value|dense)\.weight"},
    ),
    "T5ForConditionalGeneration": (
        {
            "vocab_size": 50,
            "d_model": 16,
            "d_kv": 8,
            "d_ff": 24,
            "num_layers": 2,
            "num_heads": 2,
            "decoder_start_token_id": 0,
        },
        {None: r"\.(q|k|v|o|wi|wo)\.weight"},
    ),
    "ViTForImageClassification": (
        {**TEXT, **IMAGE},
        {None: r"layers?\..*(query|key|value|dense|_proj|fc\d)\.weight"},
    ),
    "SwinForImageClassification": (
        {**IMAGE, "embed_dim": 8, "depths": [1, 1], "num_heads": [2, 2], "window_size": 2},
        {None: r"layers\..*(query|key|value|dense|_proj|fc\d|reduction)\.weight"},
    ),
    "ConvNextForImageClassification": (
        {**IMAGE, "num_stages": 2, "hidden_sizes": [8, 16], "depths": [1, 1]},
        {None: r"pwconv\d\.weight", "conv": r"downsampling_layer\.1\.weight"},
    ),
    "ResNetForImageClassification": (
        {"num_labels": 3, "embedding_size": 8, "hidden_sizes": [8, 16], "depths": [1, 1]},
        {"conv": r"convolution\.weight"},
    ),
}


@pytest.mark.parametrize("name", ARCHITECTURES)
def test_an_architecture_is_routed_and_steps(name):
    settings, layouts = ARCHITECTURES[name]
    kind = getattr(hf, name)
    model = kind(kind.config_class(**settings))
    expected = {
        parameter: layout
        for layout, pattern in layouts.items()
        for parameter, _ in model.named_parameters()
        if re.search(pattern + "$", parameter)
    }
    assert set(expected.values()) == set(layouts)
    assert routed(model) == expected

    optimizer, before = MuonAdamW(model), [w.detach().clone() for w in model.parameters()]
    for weight in model.parameters():
        weight.grad = torch.randn_like(weight)
    optimizer.step()
    assert not any(map(torch.equal, before, model.parameters()))

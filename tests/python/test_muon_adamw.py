import copy

import pytest
import torch
import torch.distributed.checkpoint as dcp
import transformers as hf
from torch import nn
from torch.distributed.checkpoint.state_dict import (
    get_optimizer_state_dict,
    set_optimizer_state_dict,
)

from cans_client import InvalidArgumentError
from cans_client.torch import Muon, MuonAdamW, MuonAdamWFactory, split_parameters
from support.training import assert_same, snapshot, train


def make_model():
    torch.manual_seed(0)
    return nn.Sequential(
        nn.Embedding(20, 8), nn.Linear(8, 24), nn.ReLU(), nn.Linear(24, 8), nn.Linear(8, 20)
    )


def parameters(model):
    return list(model.parameters())


@pytest.mark.parametrize("cyclic", [False, True])
def test_it_is_muon_and_torchs_adamw_under_a_scheduler(cyclic):
    ours, theirs = make_model(), make_model()
    matrices, rest = split_parameters(theirs, by="role")
    optimizers = [
        MuonAdamW(ours, 0.02, 0.003),
        Muon(matrices, 0.02),
        torch.optim.AdamW(rest, 0.003),
    ]
    schedulers = [
        torch.optim.lr_scheduler.OneCycleLR(o, [g["lr"] for g in o.param_groups], total_steps=8)
        if cyclic
        else torch.optim.lr_scheduler.CosineAnnealingLR(o, 8)
        for o in optimizers
    ]
    for step in range(6):
        for optimizer, scheduler, model in zip(
            optimizers, schedulers, (ours, theirs, theirs), strict=True
        ):
            train(optimizer, parameters(model), [step])
            scheduler.step()
    assert_same(parameters(ours), parameters(theirs))


def test_a_grad_scaler_unscales_and_skips():
    scaled, plain, tokens = make_model(), make_model(), torch.arange(20)
    optimizer, scaler = MuonAdamW(scaled), torch.amp.GradScaler("cpu")
    for factor in (torch.inf, 1):
        optimizer.zero_grad()
        scaler.scale(factor * scaled(tokens).square().mean()).backward()
        scaler.step(optimizer)
        scaler.update()
    plain(tokens).square().mean().backward()
    MuonAdamW(plain).step()
    assert_same(parameters(scaled), parameters(plain))


@pytest.mark.parametrize("name", ["0.weight", "1.weight"])
def test_nan_in_either_half_changes_nothing(name):
    model = make_model()
    optimizer = MuonAdamW(model)
    train(optimizer, parameters(model), range(2))
    before = snapshot(optimizer)
    model.get_parameter(name).grad[1, 1] = torch.nan
    with pytest.raises(InvalidArgumentError, match=f"^{name}: "):
        optimizer.step()
    assert_same(snapshot(optimizer), before)


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("delay", [False, True])
def test_every_kind_of_checkpoint_continues(tmp_path, delay):
    model = make_model()
    optimizer = MuonAdamW(model, delay=delay)
    train(optimizer, parameters(model), range(3))
    torch.save(optimizer.state_dict(), tmp_path / "state.pt")
    dcp.save(get_optimizer_state_dict(model, optimizer), checkpoint_id=tmp_path / "sharded")
    models = [copy.deepcopy(model) for _ in range(2)]
    resumed = [MuonAdamW(each, 1, 1, delay=delay) for each in models]
    resumed[0].load_state_dict(torch.load(tmp_path / "state.pt", weights_only=True))
    state = get_optimizer_state_dict(models[1], resumed[1])
    dcp.load(state, checkpoint_id=tmp_path / "sharded")
    set_optimizer_state_dict(models[1], resumed[1], state)
    pairs = [
        (model, optimizer),
        *zip(models, resumed, strict=True),
        copy.deepcopy((model, optimizer)),
    ]
    for each, stepper in pairs:
        train(stepper, parameters(each), range(3, 6))
        assert_same(parameters(each), parameters(model))


def test_overrides_and_the_description():
    overrides = {
        "1.weight": {"splits": [16, 8]},
        "3.*": {"algorithm": "adamw", "lr": 0.5},
        "4.weight": "muon",
    }
    optimizer = MuonAdamW(make_model(), overrides=overrides)
    rows = {
        line.split()[0]: " ".join(line.split()[1:]) for line in optimizer.describe().splitlines()
    }
    assert rows["0.weight"] == "20 x 8 adamw an embedding"
    assert rows["1.weight"] == "24 x 8 muon splits=[16, 8] the override '1.weight'"
    assert rows["4.weight"].startswith("20 x 8 muon")
    assert [g["lr"] for g in optimizer.param_groups if "3.weight" in g["param_names"]] == [0.5]
    for wrong, cause in [
        ({"nothing.*": "muon"}, "matches no"),
        ({"1.weight": "sgd"}, "'sgd' is not"),
        ({"1.bias": "muon"}, "not a real matrix"),
        ({"0.weight": {"splits": [10, 10]}}, "no 'splits'"),
    ]:
        with pytest.raises(ValueError, match=cause):
            MuonAdamW(make_model(), overrides=wrong)


@pytest.mark.parametrize("by_factory", [False, True])
def test_the_hugging_face_trainer_trains_and_resumes(tmp_path, by_factory):
    def fit(folder, resume=None):
        torch.manual_seed(0)
        sizes = {
            "hidden_size": 16,
            "intermediate_size": 24,
            "num_hidden_layers": 1,
            "num_attention_heads": 2,
        }
        text = [
            {"input_ids": list(range(i, i + 8)), "labels": list(range(i, i + 8))} for i in range(8)
        ]
        arguments = hf.TrainingArguments(
            str(tmp_path / folder),
            max_steps=12,
            save_steps=6,
            logging_steps=1,
            use_cpu=True,
            report_to=[],
            disable_tqdm=True,
        )
        config = hf.LlamaConfig(vocab_size=20, **sizes)
        if by_factory:
            pair = MuonAdamWFactory, {"lr": 0.02, "adamw_lr": 0.02}
            given = {
                "model_init": lambda: hf.LlamaForCausalLM(config),
                "optimizer_cls_and_kwargs": pair,
            }
        else:
            model = hf.LlamaForCausalLM(config)
            given = {"model": model, "optimizers": (MuonAdamW(model, 0.02, 0.02), None)}
        trainer = hf.Trainer(args=arguments, train_dataset=text, **given)
        trainer.train(resume_from_checkpoint=resume)
        return parameters(trainer.model), [
            entry["loss"] for entry in trainer.state.log_history[:-1]
        ]

    whole, losses = fit("first")
    assert losses[-1] < 0.7 * losses[0]
    assert_same(fit("second", str(tmp_path / "first/checkpoint-6"))[0], whole)

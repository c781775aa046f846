"""Each recipe trains with our code, its loss falls, and a resumed run ends as an unbroken one."""

import copy
import importlib
import os
import socket
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.nn.functional import cross_entropy, mse_loss

from cans_client.torch import MuonAdamW
from frameworks import page
from frameworks.page import SAVED_AT, STEPS
from support.programs import run
from support.training import randn

load = importlib.import_module  # Each library is slow to import, and one has its own environment.


def by_hand(start, loss_of):
    """`start` returns a model, its optimizer, and what to call with each step's number."""

    def fit(model, optimizer, before, steps):
        for step in steps:
            before(step)
            optimizer.zero_grad()
            (loss := loss_of(model)).backward()
            optimizer.step()
            yield loss.item()

    whole, resumed = start(), start()
    with page.our_work():
        losses = list(fit(*whole, range(SAVED_AT)))
    for new, old in zip(resumed[:2], whole[:2], strict=True):
        new.load_state_dict(copy.deepcopy(old.state_dict()))
    losses += fit(*whole, range(SAVED_AT, STEPS))
    list(fit(*resumed, range(SAVED_AT, STEPS)))
    page.assert_trained(losses, list(whole[0].parameters()), list(resumed[0].parameters()))


def test_trl(tmp_path):
    texts = load("datasets").Dataset.from_dict({"text": ["Polar factors are orthonormal."] * 16})

    def fit(folder, resume=None):
        settings = {
            "learning_rate": 2e-4,
            "max_steps": 4,
            "save_steps": 2,
            "logging_steps": 1,
            "use_cpu": True,
            "bf16": False,
        }
        args = load("trl").SFTConfig(str(tmp_path / folder), report_to=[], **settings)
        trainer = page.follow("Hugging Face Trainer and TRL", args=args, texts=texts)["trainer"]
        with page.our_work():
            trainer.train(resume)
        losses = [entry["loss"] for entry in trainer.state.log_history[:-1]]
        return losses, list(trainer.model.parameters())

    page.assert_trained(*fit("whole"), fit("resumed", str(tmp_path / "whole/checkpoint-2"))[1])


@pytest.mark.parametrize("through_a_server", [False, True])
def test_timm(through_a_server, server, monkeypatch):
    if through_a_server:
        monkeypatch.setenv("CANS_SERVER", server.address)
    images, labels, before = (
        randn(8, 3, 32, 32, seed=0),
        torch.arange(8),
        server.metric("cans_flops_total"),
    )

    def start():
        torch.manual_seed(0)
        sizes = {"img_size": 32, "depth": 2, "embed_dim": 48, "num_classes": 8}
        model = load("timm").create_model("vit_tiny_patch16_224", **sizes)
        optimizer = page.follow("timm", model=model, lr=2e-3)["optimizer"]
        scheduler = load("timm.scheduler").CosineLRScheduler(
            optimizer, 2 * STEPS, t_in_epochs=False
        )
        scheduler.step_update(0)
        rates = {
            (g["algorithm"], round(g["lr"] / g["lr_scale"], 9)) for g in optimizer.param_groups
        }
        assert rates == {("muon", 2e-3), ("adamw", 2e-3)}
        assert len({group["lr_scale"] for group in optimizer.param_groups}) > 2
        assert {group["weight_decay"] for group in optimizer.param_groups} == {0, 0.05}
        return model, optimizer, scheduler.step_update

    by_hand(start, lambda model: cross_entropy(model(images), labels))
    assert (server.metric("cans_flops_total") > before) == through_a_server


def test_lightning(tmp_path):
    lightning, losses = load("lightning"), []

    class YourModule(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.layers = page.perceptron()

        def training_step(self, batch):
            losses.append((loss := mse_loss(self.layers(batch[0]), batch[1])).item())
            return loss

    def fit(epochs, resume=None):
        module = page.follow("Lightning", YourModule=YourModule)["Trained"]()
        quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
        trainer = lightning.Trainer(max_epochs=epochs, accelerator="cpu", **quiet)
        with page.our_work():
            trainer.fit(
                module, torch.utils.data.DataLoader([page.examples()], None), ckpt_path=resume
            )
        trainer.save_checkpoint(tmp_path / f"{epochs}.ckpt")
        return list(module.parameters())

    fit(SAVED_AT)
    page.assert_trained(losses, fit(STEPS), fit(STEPS, tmp_path / f"{SAVED_AT}.ckpt"))


def test_lightnings_backbone_finetuning_gives_adamws_rates(tmp_path):
    lightning, rates = load("lightning"), []

    class Finetuned(lightning.LightningModule):
        def __init__(self, make):
            super().__init__()
            layers, self.make = page.perceptron(), make
            self.backbone, self.head = layers[:4], layers[4]

        def training_step(self, batch):
            return mse_loss(self.head(self.backbone(batch[0])), batch[1])

        def on_train_start(self):  # Lightning freezes it again when it resumes, with any optimizer.
            self.backbone.requires_grad_(self.current_epoch > 2)

        def on_train_batch_end(self, *_):
            groups = self.trainer.optimizers[0].param_groups
            by_weight = {weight: group["lr"] for group in groups for weight in group["params"]}
            rates.append([by_weight.get(weight) for weight in self.parameters()])

        def configure_optimizers(self):
            optimizer = self.make([w for w in self.parameters() if w.requires_grad], self)
            return [optimizer], [torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.9)]

    def fit(make, epochs, resume=None):
        quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
        callback = lightning.pytorch.callbacks.BackboneFinetuning(2)
        trainer = lightning.Trainer(
            max_epochs=epochs, accelerator="cpu", callbacks=callback, **quiet
        )
        batches = torch.utils.data.DataLoader([page.examples()], None)
        trainer.fit(module := Finetuned(make), batches, ckpt_path=resume)
        trainer.save_checkpoint(tmp_path / f"{epochs}.ckpt")
        return list(module.parameters())

    def ours(weights, module):
        return MuonAdamW(weights, 0.01, 0.01, roles_from=module, adjust_lr_fn="match_rms_adamw")

    fit(lambda weights, _: torch.optim.AdamW(weights, 0.01), 7)
    unbroken = fit(ours, 7)
    assert rates[7:] == rates[:7]
    fit(ours, 4)
    torch.testing.assert_close(fit(ours, 7, tmp_path / "4.ckpt"), unbroken, rtol=0, atol=0)


@pytest.mark.parametrize("name", ["deepspeed_rank.py", "accelerate_rank.py"])
def test_on_two_ranks(name, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    launcher = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"  # DeepSpeed compiles with ninja.
    env = {"DS_ACCELERATOR": "cpu", "GLOO_SOCKET_IFNAME": "lo", "PATH": path}
    program = [f"--master-port={port}", Path(__file__).with_name(name), tmp_path]
    run(sys.executable, *launcher, *program, env=env, timeout=900)


def test_emerging_optimizers():
    x, y = page.examples()

    def start():
        model = page.perceptron()
        matrices = [weight for weight in model.parameters() if weight.ndim == 2]
        return model, page.follow("Emerging-Optimizers", matrices=matrices)["optimizer"], int

    by_hand(start, lambda model: mse_loss(model(x), y))


def test_optax(server, monkeypatch):
    monkeypatch.setenv("CANS_SERVER", server.address)
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    jax, optax, optimizer = load("jax"), load("optax"), page.follow("optax")["optimizer"]
    assert server.metric("cans_requests_total", operation="schedule") > 0
    x, y = (each.numpy() for each in page.examples())
    start = [0.3 * randn(*shape, seed=2).numpy() for shape in [(16, 16), (16, 4)]]
    gradient = jax.value_and_grad(lambda w: ((jax.numpy.tanh(x @ w[0]) @ w[1] - y) ** 2).mean())

    size = page.LR * 0.2 * 16**0.5

    def fit(weights, state, steps, losses):
        for _ in range(steps):
            loss, gradients = gradient(weights)
            updates, state = optimizer.update(gradients, state, weights)
            weights = optax.apply_updates(weights, updates)
            losses.append(float(loss))
            # The usual coefficients leave some singular values near 0.7.
            assert np.abs(np.linalg.svd(updates[1], compute_uv=False) / size - 1).max() <= 0.1
        return weights, state

    half = fit(start, optimizer.init(start), SAVED_AT, losses := [])
    ends = [fit(*each, STEPS - SAVED_AT, losses)[0] for each in (half, jax.device_get(half))]
    page.assert_trained(losses, *([np.array(w) for w in each] for each in ends))


def test_keras(tmp_path, monkeypatch):
    monkeypatch.setenv("KERAS_BACKEND", "torch")
    muon, keras = page.follow("Keras")["Muon"], load("keras")
    keras.utils.set_random_seed(0)
    model = keras.Sequential(
        [keras.Input([16]), keras.layers.Dense(32, "tanh"), keras.layers.Dense(4)]
    )
    model.compile(muon(0.02), "mse")

    def fit(each, epochs):
        with page.our_work():
            done = each.fit(*page.examples(), 64, epochs, verbose=0, shuffle=False)
        return done.history["loss"]

    losses = fit(model, SAVED_AT)
    model.save(tmp_path / "model.keras")
    resumed = keras.saving.load_model(tmp_path / "model.keras", custom_objects={"Muon": muon})
    losses += fit(model, STEPS - SAVED_AT)
    fit(resumed, STEPS - SAVED_AT)
    page.assert_trained(losses, model.get_weights(), resumed.get_weights())

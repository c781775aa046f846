"""The manual's recipe for the Hugging Face Trainer, on a model that arrives in bf16."""

import sys
import tempfile

import torch
import transformers as hf

from cans_client.torch import MuonAdamWFactory
from stopwatch import table
from support.programs import ROOT

sys.path.append(str(ROOT / "examples"))
from corpus import reference_manual
from finetune import BATCH, VALIDATION_WINDOWS, windows

MODEL, STEPS = "HuggingFaceTB/SmolLM2-135M-Instruct", 40


def _fine_tune(dtype, **settings):
    """Return the validation losses before and after, both in f32, and the share that moved."""
    tokenizer = hf.AutoTokenizer.from_pretrained(MODEL)
    model = hf.AutoModelForCausalLM.from_pretrained(MODEL, dtype=dtype)
    training, validation = (
        windows(tokenizer(text, verbose=False)["input_ids"]) for text in reference_manual()
    )
    held_out = torch.tensor([each["input_ids"] for each in validation[:VALIDATION_WINDOWS]])
    start = hf.AutoModelForCausalLM.from_pretrained(MODEL, dtype=torch.float32)
    with tempfile.TemporaryDirectory() as folder:
        quiet = {"save_strategy": "no", "disable_tqdm": True, "dataloader_pin_memory": False}
        arguments = hf.TrainingArguments(folder, BATCH, max_steps=STEPS, report_to=[], **quiet)
        rates = {"lr": 1e-4, "adamw_lr": 1e-4, "adjust_lr_fn": "match_rms_adamw"}
        ours = MuonAdamWFactory, {**rates, "weight_decay": arguments.weight_decay, **settings}
        trainer = hf.Trainer(
            model, arguments, train_dataset=training, optimizer_cls_and_kwargs=ours
        )
        trainer.remove_callback(hf.PrinterCallback)
        trainer.train()
    with torch.no_grad():
        losses = [float(m.eval()(held_out, labels=held_out).loss) for m in (start, model.float())]
    pairs = zip(model.parameters(), start.parameters(), strict=True)
    return *losses, sum(int((a != b).sum()) for a, b in pairs) / model.num_parameters()


def pretrained():
    runs = {
        "Converted to f32": _fine_tune(torch.float32),
        "As it comes, in bf16": _fine_tune("auto"),
        "The same, with `stochastic_rounding=False`": _fine_tune("auto", stochastic_rounding=False),
    }
    before, best, _ = runs["Converted to f32"]
    rows = (
        (name, f"{after:.4f}", f"{(before - after) / (before - best):.1%}", f"{moved:.0%}")
        for name, (_, after, moved) in runs.items()
    )
    header = ["Weights", "Validation loss", "Share of f32's gain", "Entries that moved"]
    table(f"Fine-tuning {MODEL}, from a loss of {before:.4f}", header, rows)

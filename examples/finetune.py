"""Fine-tunes a pretrained language model with the Hugging Face Trainer, through cansd.

    ./run python examples/finetune.py

Stop it whenever you like. The same command then goes on from the last checkpoint.
"""

import argparse
import contextlib
import os
from pathlib import Path
from typing import Any

import transformers as hf

from cans_client.torch import MuonAdamW
from corpus import reference_manual
from local_server import local_server

CONTEXT, BATCH, VALIDATION_WINDOWS = 64, 4, 32


class Flush(hf.TrainerCallback):
    """Applies the delayed update before the weights are evaluated, and after the last step."""

    def on_step_end(
        self,
        args: hf.TrainingArguments,
        state: hf.TrainerState,
        control: hf.TrainerControl,
        **objects: Any,  # noqa: ANN401
    ) -> None:
        """The Trainer has wrapped our optimizer in one of its own."""
        if control.should_evaluate or control.should_training_stop:
            objects["optimizer"].optimizer.flush()


def windows(tokens: list[int]) -> Any:  # noqa: ANN401 (a list serves as a data set)
    """Cut a text into examples."""
    cut = [tokens[at : at + CONTEXT] for at in range(0, len(tokens) - CONTEXT, CONTEXT)]
    return [{"input_ids": each, "labels": each} for each in cut]


def last_checkpoint(folder: Path) -> str | None:
    """Return the newest that is whole. The Trainer writes this file last."""
    whole = [each.parent for each in folder.glob("checkpoint-*/trainer_state.json")]
    return max(map(str, whole), key=lambda path: int(path.rpartition("-")[2]), default=None)


def fine_tune(name: str, server: str, folder: Path, steps: int, every: int) -> None:
    """Print the validation loss before and after."""
    tokenizer = hf.AutoTokenizer.from_pretrained(name)
    model = hf.AutoModelForCausalLM.from_pretrained(name)
    training, validation = (
        windows(tokenizer(text, verbose=False)["input_ids"]) for text in reference_manual()
    )
    arguments = hf.TrainingArguments(
        str(folder),
        max_steps=steps,
        per_device_train_batch_size=BATCH,
        dataloader_num_workers=2,
        dataloader_pin_memory=False,
        eval_strategy="steps",
        eval_steps=2 * every,
        save_steps=every,
        save_total_limit=2,
        disable_tqdm=True,
        report_to=[],
    )
    rates = {"lr": 2e-4, "adamw_lr": 2e-4, "adjust_lr_fn": "match_rms_adamw"}
    settings = {"model": model, **rates, "server": server, "delay": True}
    trainer = hf.Trainer(
        model,
        arguments,
        train_dataset=training,
        eval_dataset=validation[:VALIDATION_WINDOWS],
        optimizer_cls_and_kwargs=(MuonAdamW, settings),
        callbacks=[Flush()],
    )
    before = trainer.evaluate()["eval_loss"]
    if checkpoint := last_checkpoint(folder):
        print(f"resuming from {checkpoint}", flush=True)
    trainer.train(resume_from_checkpoint=checkpoint)
    print(f"validation loss: {before:.6f} before, {trainer.evaluate()['eval_loss']:.6f} after")


def main() -> None:
    """Find or start a server, and train."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--model", default="distilbert/distilgpt2")
    parser.add_argument("--server", default=os.environ.get("CANS_SERVER"))
    parser.add_argument("--output", type=Path, default=Path("build/finetune"))
    parser.add_argument("--steps", type=int, default=40)
    parser.add_argument("--save-every", type=int, default=10)
    options = parser.parse_args()
    with contextlib.ExitStack() as stack:
        server = options.server or stack.enter_context(local_server(os.cpu_count() or 1))
        fine_tune(options.model, server, options.output, options.steps, options.save_every)


if __name__ == "__main__":
    main()

"""Fine-tunes distilgpt2 on the lines of a text, without and with TSABatchCallback.

    pip install transformers
    python examples/finetune_distilgpt2.py my_text.txt

The model (350 MB) is downloaded from Hugging Face. The defaults take a few minutes on a CPU.
"""

import argparse
import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pytorch_lightning as pl
import torch
import transformers
from torch.utils.data import DataLoader

from tsa import TSABatchCallback

MODEL = "distilbert/distilgpt2"
VALIDATION_LINES = 256


class LanguageModel(pl.LightningModule):
    """An everyday module, which knows nothing of the callback."""

    def __init__(self, blocks: int, rate: float) -> None:
        super().__init__()
        self.rate = rate
        self.model = transformers.AutoModelForCausalLM.from_pretrained(MODEL).train()
        self.model.requires_grad_(False)
        self.model.transformer.h[-blocks:].requires_grad_(True)

    def training_step(self, batch, index):
        return self.model(**batch).loss

    def validation_step(self, batch, index):
        tokens = int((batch["labels"][:, 1:] != -100).sum())
        self.log("val_loss", self.model(**batch).loss, batch_size=tokens)

    def configure_optimizers(self):
        optimizer = torch.optim.AdamW((p for p in self.parameters() if p.requires_grad), self.rate)
        steps = self.trainer.estimated_stepping_batches
        rates = transformers.get_linear_schedule_with_warmup(optimizer, steps // 20, steps)
        return [optimizer], [{"scheduler": rates, "interval": "step"}]


def loaders(path: Path, batch_size: int) -> tuple[DataLoader, DataLoader]:
    """Each batch is padded to its longest line. The last lines are held out."""
    tokenizer = transformers.AutoTokenizer.from_pretrained(MODEL)
    tokenizer.pad_token = tokenizer.eos_token
    lines = path.read_text("utf-8", errors="replace").splitlines()
    lines = [line.strip() for line in lines if len(line.split()) > 3]
    if len(lines) < 2 * VALIDATION_LINES:
        sys.exit(f"{path} has {len(lines)} lines of four words or more, and that is too few.")
    samples = [
        {"input_ids": ids} for ids in tokenizer(lines, truncation=True, max_length=64).input_ids
    ]
    pad = transformers.DataCollatorForLanguageModeling(tokenizer, mlm=False)
    return (
        DataLoader(samples[:-VALIDATION_LINES], batch_size, shuffle=True, collate_fn=pad),
        DataLoader(samples[-VALIDATION_LINES:], 16, collate_fn=pad),
    )


def fine_tune(options: argparse.Namespace, with_tsa: bool) -> str:
    pl.seed_everything(options.seed, verbose=False)
    train, validation = loaders(options.text, options.batch_size)
    module = LanguageModel(options.blocks, options.rate)
    callbacks = [TSABatchCallback(keep_recipe=True, micro_batch="auto")] if with_tsa else []
    trainer = pl.Trainer(
        max_steps=options.steps,
        gradient_clip_val=1.0,
        callbacks=callbacks,
        devices=1,
        logger=False,
        enable_checkpointing=False,
        enable_model_summary=False,
    )
    started, cpu_started = time.perf_counter(), time.process_time()
    trainer.fit(module, train)
    seconds, cpu_seconds = time.perf_counter() - started, time.process_time() - cpu_started
    peak = peak_bytes(trainer.strategy.root_device)
    updates = callbacks[0].updates if with_tsa else trainer.global_step
    (scores,) = trainer.validate(module, validation, verbose=False)
    return (
        f"| {'with' if with_tsa else 'without'} the callback | {scores['val_loss']:.3f} "
        f"| {updates} | {seconds:.0f} | {cpu_seconds:.0f} | {peak / 1e6:,.0f} MB |"
    )


def peak_bytes(device: torch.device) -> int:
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("text", type=Path)
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--batch-size", type=int, default=2)
    parser.add_argument("--rate", type=float, default=2e-4)
    parser.add_argument("--blocks", type=int, default=2, choices=range(1, 7), help="that train")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    if not options.text.is_file():
        parser.error(f"{options.text} is not a file")
    rows = []
    for with_tsa in (False, True):
        # A process each, so that each has its own peak of memory.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            rows.append(pool.submit(fine_tune, options, with_tsa).result())
    print("| run | validation loss | updates | seconds | CPU seconds | peak memory |")
    print("|---|--:|--:|--:|--:|--:|", *rows, sep="\n")


if __name__ == "__main__":
    main()

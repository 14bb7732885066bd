"""Fine-tunes distilgpt2 on the paragraphs of a text, with TSABatchCallback or without.

    pip install transformers
    python examples/finetune_distilgpt2.py my_text.txt --plain
    python examples/finetune_distilgpt2.py my_text.txt

The model (350 MB) is downloaded from Hugging Face. The defaults take a few minutes on a CPU.
"""

import argparse
import json
import random
import re
import sys
import time
from pathlib import Path

import pytorch_lightning as pl
import torch
import transformers
from torch.utils.data import DataLoader

from tsa import TSABatchCallback

MODEL = "distilbert/distilgpt2"
HELD_OUT = 256


class LanguageModel(pl.LightningModule):
    """An everyday module, which knows nothing of the callback."""

    def __init__(self, blocks: int, lr: float) -> None:
        super().__init__()
        self.lr = lr
        self.model = transformers.AutoModelForCausalLM.from_pretrained(MODEL).train()
        self.model.requires_grad_(False)
        self.model.transformer.h[-blocks:].requires_grad_(True)

    def training_step(self, batch, index):
        return self.model(**batch).loss

    def validation_step(self, batch, index):
        tokens = int((batch["labels"][:, 1:] != -100).sum())
        self.log("val_loss", self.model(**batch).loss, batch_size=tokens)

    def configure_optimizers(self):
        optimizer = torch.optim.AdamW((p for p in self.parameters() if p.requires_grad), self.lr)
        steps = self.trainer.estimated_stepping_batches
        rates = transformers.get_linear_schedule_with_warmup(optimizer, steps // 20, steps)
        return [optimizer], [{"scheduler": rates, "interval": "step"}]


def loaders(path: Path, batch_size: int, max_length: int) -> tuple[DataLoader, DataLoader]:
    """An empty line ends a paragraph. Each batch is padded to its longest."""
    tokenizer = transformers.AutoTokenizer.from_pretrained(MODEL)
    tokenizer.pad_token = tokenizer.eos_token
    text = path.read_text("utf-8", errors="replace")
    paragraphs = [each.strip() for each in re.split(r"\n\s*\n", text) if len(each.split()) > 1]
    if len(paragraphs) < 2 * HELD_OUT:
        sys.exit(f"{path} has {len(paragraphs)} paragraphs, and {2 * HELD_OUT} are needed.")
    random.Random(0).shuffle(paragraphs)
    tokens = tokenizer(paragraphs, truncation=True, max_length=max_length).input_ids
    train, held_out = tokens[HELD_OUT:], sorted(tokens[:HELD_OUT], key=len)
    pad = transformers.DataCollatorForLanguageModeling(tokenizer, mlm=False)
    return (
        DataLoader([{"input_ids": ids} for ids in train], batch_size, True, collate_fn=pad),
        DataLoader([{"input_ids": ids} for ids in held_out], batch_size, collate_fn=pad),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("text", type=Path)
    parser.add_argument("--plain", action="store_true", help="train without the callback")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--lr", "--rate", type=float, default=1.6e-3)
    parser.add_argument("--blocks", type=int, default=2, choices=range(1, 7), help="that train")
    parser.add_argument("--steps", type=int, default=100)
    parser.add_argument("--batch-size", type=int, default=8)
    parser.add_argument("--max-length", type=int, default=128)
    parser.add_argument("--precision", default="bf16-mixed", help="32 if bfloat16 is slow")
    options = parser.parse_args()
    if not options.text.is_file():
        parser.error(f"{options.text} is not a file")

    pl.seed_everything(options.seed, verbose=False)
    train, validation = loaders(options.text, options.batch_size, options.max_length)
    module = LanguageModel(options.blocks, options.lr)
    callback = TSABatchCallback(keep_recipe=True, micro_batch="auto")
    trainer = pl.Trainer(
        callbacks=[] if options.plain else [callback],
        max_steps=options.steps,
        gradient_clip_val=1.0,
        precision=options.precision,
        devices=1,
        logger=False,
        enable_checkpointing=False,
        enable_model_summary=False,
    )
    started = time.perf_counter()
    trainer.fit(module, train)
    seconds = time.perf_counter() - started
    (scores,) = trainer.validate(module, validation, verbose=False)
    updates = trainer.global_step if options.plain else callback.updates
    print(json.dumps({"loss": scores["val_loss"], "updates": updates, "seconds": seconds}))


if __name__ == "__main__":
    main()

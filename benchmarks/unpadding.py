"""Measure the time and the peak memory of unpadding, against the same run without it.

    python benchmarks/unpadding.py [NAME ...]

It needs `TSA_DATA_DIR` with Tiny Shakespeare and WikiText-2 under text/, two downloads and Linux.
Each run has a process of its own. The two take steps in turn on one core, to meet the same load.
"""

import gc
import multiprocessing
import os
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import peft
import torch
import transformers as hf
import trl
from datasets import Dataset

import tsa
from tsa.integrations.transformers import TSATrainer

MINILM, DISTILGPT2 = "sentence-transformers/all-MiniLM-L6-v2", "distilbert/distilgpt2"
SENTENCES, SPEECHES = "wikitext2-valid", "tinyshakespeare"
OPTIONS = {"use_cpu": True, "bf16": False, "save_strategy": "no", "logging_strategy": "no"}
Step = Callable[[], None]


def texts(tokenizer: Any, source: str) -> list[list[int]]:
    """Return every tenth of WikiText's sentences or of Shakespeare's speeches, as tokens."""
    text = Path(os.environ["TSA_DATA_DIR"], "text", f"{source}.txt").read_text(encoding="utf-8")
    parts = text.split("\n\n" if source == SPEECHES else " . ")
    return tokenizer(parts[::10], truncation=True, max_length=128)["input_ids"]


def fine_tune(
    name: str, source: str, is_sft: bool, unpads: bool, end_step: Step
) -> tsa.UnpaddingSummary:
    """Train in a Trainer, with AdamW and the model's own dropout, and always the user's batch."""

    class Turns(hf.TrainerCallback):
        def on_step_end(self, *_: Any, **__: Any) -> None:
            end_step()

    tokenizer = hf.AutoTokenizer.from_pretrained(name)
    if name == MINILM:
        model = hf.AutoModelForSequenceClassification.from_pretrained(name)
        rows = [{"input_ids": ids, "labels": len(ids) % 2} for ids in texts(tokenizer, source)]
        collator, sizes = hf.DataCollatorWithPadding(tokenizer), (16, 12)
    else:
        tokenizer.pad_token = tokenizer.eos_token
        lora = peft.LoraConfig(task_type="CAUSAL_LM", fan_in_fan_out=True)
        model = peft.get_peft_model(hf.AutoModelForCausalLM.from_pretrained(name), lora)
        rows = [{"input_ids": ids, "labels": ids} for ids in texts(tokenizer, source)]
        collator, sizes = hf.DataCollatorForSeq2Seq(tokenizer), (8, 5)
    options = dict(zip(("per_device_train_batch_size", "max_steps"), sizes, strict=True)) | OPTIONS
    common = {"train_dataset": Dataset.from_list(rows), "callbacks": [Turns()]}
    unpadding = tsa.unpad(model) if unpads else None
    with tempfile.TemporaryDirectory() as folder:
        if is_sft:
            args = trl.SFTConfig(folder, disable_tqdm=True, **options)
            trainer = trl.SFTTrainer(model, args, processing_class=tokenizer, **common)
        else:
            ours = partial(TSATrainer, schedule=tsa.schedules.RecipeTSA(haste=0))
            args = hf.TrainingArguments(folder, disable_tqdm=True, **options)
            trainer = (ours if unpads else hf.Trainer)(model, args, collator, **common)
        trainer.train()
    return unpadding.summary if unpadding else tsa.UnpaddingSummary()


def passes(kind: str, width: int, real: float, unpads: bool, end_step: Step) -> Any:
    """Run both passes of a language model of four layers, on 16 rows of 64 random tokens."""
    sizes = {"hidden_size": width, "intermediate_size": 4 * width, "num_attention_heads": 4}
    config = hf.AutoConfig.for_model(kind, num_hidden_layers=4, vocab_size=1000, **sizes)
    head = hf.AutoModelForMaskedLM if kind == "bert" else hf.AutoModelForCausalLM
    model = head.from_config(config)
    unpadding = tsa.unpad(model) if unpads else None
    for _ in range(9 if width > 64 else 100):
        ids, spread = (
            torch.randint(1, 1000, (16, 64)),
            min(real, 1 - real) * (2 * torch.rand(16, 1) - 1),
        )
        mask = torch.arange(64) < (64 * (real + spread)).round().clamp(min=2)
        model.zero_grad()
        model(ids, attention_mask=mask, labels=ids.where(mask, -100)).loss.backward()
        end_step()
    return unpadding.summary if unpadding else tsa.UnpaddingSummary()


RUNS = {
    "minilm": partial(fine_tune, MINILM, SENTENCES, False),
    "minilm_speeches": partial(fine_tune, MINILM, SPEECHES, False),
    "distilgpt2_lora": partial(fine_tune, DISTILGPT2, SPEECHES, False),
    "distilgpt2_lora_sft": partial(fine_tune, DISTILGPT2, SPEECHES, True),
    "bert_384": partial(passes, "bert", 384, 0.45),
    "llama_512": partial(passes, "llama", 512, 0.45),
    "no_padding": partial(passes, "bert", 384, 1.0),
    "standing_aside": partial(passes, "bert", 32, 0.45),
}


def child(name: str, unpads: bool, turns: Any, results: Any) -> None:
    def end_step() -> None:
        times.append(time.process_time())
        turns[not unpads].release()
        turns[unpads].acquire()

    times: list[float] = []
    sys.stdout = sys.stderr
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    torch.set_num_threads(1)
    torch.manual_seed(0)
    turns[unpads].acquire()
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    summary = RUNS[name](unpads, end_step)
    turns[not unpads].release()
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    # The first step is left out: it pays for imports and for first allocations.
    results.put((unpads, times[-1] - times[0], memory, summary))


def measure(name: str) -> str:
    """Return the run's row of the table."""
    # One full collection of the imported modules would outweigh a small run's difference.
    gc.freeze()
    context = multiprocessing.get_context("fork")
    turns, results = (context.Semaphore(1), context.Semaphore(0)), context.SimpleQueue()
    children = [
        context.Process(target=child, args=(name, unpads, turns, results), daemon=True)
        for unpads in (False, True)
    ]
    for each in children:
        each.start()
    while any(each.is_alive() for each in children) and not any(x.exitcode for x in children):
        time.sleep(0.5)
    if any(each.exitcode for each in children):
        sys.exit(f"The run {name} failed.")
    (_, seconds, memory, _), (_, ours, our_memory, summary) = sorted(
        results.get() for _ in children
    )
    cells = (1 - summary.padding, ours / seconds, 1 - summary.time_saved, our_memory / memory)
    return f"| {name} | {summary.level} | " + " | ".join(f"{each:.2f}" for each in cells) + " |"


if __name__ == "__main__":
    print("| run | level | real positions | time | estimated time | peak memory |", flush=True)
    for chosen in sys.argv[1:] or RUNS:
        print(measure(chosen), flush=True)

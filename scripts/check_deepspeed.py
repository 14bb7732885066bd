#!/usr/bin/env python
"""Check TSATrainer under DeepSpeed's ZeRO-1 and ZeRO-2, on two CPU processes.

DeepSpeed is no dependency of tsa, so install it in an environment of its own:

    DS_BUILD_OPS=0 pip install deepspeed ".[transformers]"
    scripts/check_deepspeed.py

The first run compiles for some minutes, which needs g++. It exits with 1 if a check fails.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import warnings
from importlib.util import find_spec
from pathlib import Path

STEPS = 12


def train(trainer_class, stage, folder, resume=None):
    """Train a small GPT-2 on padded batches, and return the trainer and the last weights."""
    import torch
    import transformers as hf

    hf.set_seed(0)
    rows = [{"input_ids": torch.randint(3, 259, (4 + i * i % 61,)).tolist()} for i in range(200)]
    config = hf.GPT2Config(
        vocab_size=384, n_embd=256, n_layer=1, n_head=2, bos_token_id=1, eos_token_id=1
    )
    batch_keys = ("train_micro_batch_size_per_gpu", "gradient_accumulation_steps")
    args = hf.TrainingArguments(
        str(folder),
        use_cpu=True,
        max_steps=STEPS,
        save_steps=STEPS // 2,
        learning_rate=1e-3,
        gradient_accumulation_steps=2,
        report_to="none",
        disable_tqdm=True,
        deepspeed={
            "zero_optimization": {"stage": stage},
            **dict.fromkeys((*batch_keys, "gradient_clipping"), "auto"),
        },
    )
    collator = hf.DataCollatorForLanguageModeling(hf.ByT5Tokenizer(), mlm=False)
    model = hf.GPT2LMHeadModel(config)
    start = torch.nn.utils.parameters_to_vector(model.parameters()).detach()
    trainer = trainer_class(model=model, args=args, train_dataset=rows, data_collator=collator)
    trainer.train(resume_from_checkpoint=resume)
    return trainer, torch.nn.utils.parameters_to_vector(model.parameters()).detach() - start


def check_as_rank(stage, folder):
    """Return True if every check holds on this rank."""
    from transformers import Trainer

    from tsa.integrations.transformers import TSATrainer

    _, plain = train(Trainer, stage, folder / "plain")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        trainer, ours = train(TSATrainer, stage, folder / "tsa")
    checkpoint = str(folder / f"tsa/checkpoint-{STEPS // 2}")
    _, resumed = train(TSATrainer, stage, folder / "resumed", checkpoint)
    notices = sum("not support DeepSpeed" in str(each.message) for each in caught)
    error = float((ours - plain).norm() / plain.norm())
    checks = {
        "DeepSpeed makes an update at every step": trainer.deepspeed.global_steps == STEPS,
        "rank 0 warns once that the batch stays": notices == trainer.is_world_process_zero(),
        f"the weights move as the plain Trainer's do (relative error {error:.1e})": error < 1e-3,
        "a resumed run ends with the same bits": resumed.equal(ours),
    }
    for claim, holds in checks.items():
        if not holds or trainer.is_world_process_zero():
            print(f"{'ok' if holds else 'FAILED'} ZeRO-{stage}: {claim}", flush=True)
    return all(checks.values())


def launch(stage):
    """Run this script on two ranks, and return True if both succeed."""
    from tsa.launch.processes import free_port

    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    torchrun += ["--master-addr=127.0.0.1", f"--master-port={free_port()}"]
    with tempfile.TemporaryDirectory() as folder:
        command = [*torchrun, __file__, f"--stages={stage}", f"--rank-folder={folder}"]
        return subprocess.call(command, env={**os.environ, "DS_ACCELERATOR": "cpu"}) == 0


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--stages", nargs="+", type=int, choices=(1, 2), default=[1, 2])
    parser.add_argument("--rank-folder", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.rank_folder:
        sys.exit(not check_as_rank(*options.stages, options.rank_folder))
    if find_spec("deepspeed") is None:
        parser.error("DeepSpeed is not installed. Run: DS_BUILD_OPS=0 pip install deepspeed")
    results = [launch(stage) for stage in options.stages]
    sys.exit(not all(results))


if __name__ == "__main__":
    main()

"""Runs under torchrun, and saves what test_transformers.py compares."""

import gc
import sys
from pathlib import Path

import torch
import transformers as hf
import trl
from accelerate import DistributedType, FullyShardedDataParallelPlugin
from datasets import Dataset
from loops import GivenSteps
from tiny_transformers import N, arguments, rows_for, sgd, tokenizer, trained, weights
from torch.distributed.algorithms.ddp_comm_hooks.default_hooks import allreduce_hook

from tsa import InputError
from tsa.integrations.transformers import TSATrainer
from tsa.integrations.trl import TSASFTTrainer
from tsa.schedules import Constant, RecipeTSA


class Reductions(hf.TrainerCallback):
    count = 0

    def on_train_begin(self, *_, **__):
        def hook(state, bucket):
            self.count += 1
            return allreduce_hook(state, bucket)

        self.trainer.model_wrapped.register_comm_hook(None, hook)


class Sharding:
    """Accelerate turns FSDP on only on an accelerator, so its state is set by hand."""

    def create_accelerator_and_postprocess(self):
        super().create_accelerator_and_postprocess()
        state, self.is_fsdp_enabled = self.accelerator.state, True
        state.distributed_type = DistributedType.FSDP
        state.fsdp_plugin = FullyShardedDataParallelPlugin(
            fsdp_version=2, auto_wrap_policy="transformer_based_wrap"
        )


class Sharded(Sharding, TSATrainer): ...


class PlainSharded(Sharding, hf.Trainer): ...


def sharded(folder):
    def run(kind=Sharded, dropout=0.0, settings=None, task="causal", **options):
        settings = {"ddp_backend": "gloo", **(settings or {})}
        trainer = trained(folder, task, kind, dropout, settings, **options)
        return torch.cat([p.detach().full_tensor().flatten() for p in trainer.model.parameters()])

    four, saving = {"schedule": Constant(8 * N)}, {"save_strategy": "steps", "save_steps": 2}
    found = {
        "k=1": (run(dropout=0.1, schedule=Constant()), run(PlainSharded, 0.1)),
        "k=4": (run(settings=sgd(), **four), run(PlainSharded, settings=sgd(4))),
    }
    inside = {"settings": sgd() | {"gradient_accumulation_steps": 2}, "schedule": Constant(2 * N)}
    halved = sgd() | {"learning_rate": 0.01}
    found["inside"] = run(task="classes", **inside), run(PlainSharded, 0, halved, "classes")
    for name, options in (("default", {"schedule": GivenSteps(4)}), ("resumed", four)):
        whole = run(dropout=0.1, settings=saving, **options)
        found[name] = run(dropout=0.1, resume=folder / "checkpoint-6", **options), whole
    found["unsaved"] = run(dropout=0.1, **four), whole
    for step in (4, 6):
        # As if four processes had saved it.
        path = folder / f"checkpoint-{step}/tsa_state_{torch.distributed.get_rank()}.pt"
        torch.save(torch.load(path) | {"process_count": 4}, path)
        try:
            found[step] = run(dropout=0.1, resume=path.parent, **four)
        except InputError as error:
            found[step] = str(error)
    return found


def main(folder):
    # Each `train` begins with a full collection.
    gc.freeze()
    found = {}

    def run(name, *args, settings, **options):
        settings = {"ddp_backend": "gloo", "ddp_find_unused_parameters": False, **settings}
        if "processing_class" in options:
            options["args"] = arguments(folder / name, trl.SFTConfig, bf16=False, **settings)
        trainer = trained(folder / name, *args, settings=settings, **options)
        found[name] = {"weights": weights(trainer)}
        found[name]["summary"] = str(getattr(trainer, "summary", ""))

    four = {"schedule": Constant(8 * N)}
    for task in ("causal", "sentences"):
        run(f"{task} large", task, hf.Trainer, settings=sgd(4))
        run(task, task, settings=sgd(), **four)
    accumulating = sgd() | {"gradient_accumulation_steps": 2}
    run("inside", "classes", settings=accumulating, schedule=Constant(2 * N))
    run("inside large", "classes", hf.Trainer, settings=sgd() | {"learning_rate": 0.01})
    run("starts small", settings=accumulating, schedule=RecipeTSA(1e-3))
    apart = {"average_tokens_across_devices": False}
    run("apart", settings=sgd() | apart | {"max_grad_norm": 0.1}, **four)
    run("plain", "causal", hf.Trainer, 0.1, settings={})
    run("k=1", "causal", dropout=0.1, settings={}, schedule=Constant())

    run("clipped", settings=sgd() | {"max_grad_norm": 0.1}, **four)

    saving = {"save_strategy": "steps", "save_steps": 6, "num_train_epochs": 2}
    run("whole", dropout=0.1, settings=saving, **four)
    run("resumed", dropout=0.1, settings=saving, resume=folder / "whole/checkpoint-6", **four)

    reductions = Reductions()

    def counted(**options):
        reductions.trainer = TSATrainer(**options, callbacks=[reductions])
        return reductions.trainer

    run("counted", "causal", counted, settings={"num_train_epochs": 3}, **four)
    found["reductions"] = reductions.count
    # With so large an ε, Adam's step shows the size of the gradient too.
    adam = {"optim": "adamw_torch", "adam_epsilon": 1.0, "learning_rate": 0.1}
    run("unreduced", settings=sgd() | adam, carry_over=lambda group, k: {}, **four)
    run("unreduced large", "causal", hf.Trainer, settings=sgd(4) | adam)

    rows = Dataset.from_list([{"input_ids": row["input_ids"]} for row in rows_for("causal")])
    text = {"train_dataset": rows, "processing_class": tokenizer(), "data_collator": None}
    run("sft large", "causal", trl.SFTTrainer, settings=sgd(4), **text)
    run("sft", "causal", TSASFTTrainer, settings=sgd(), **text, **four)
    # FSDP2 needs CUDA in torch 2.5.
    found["sharded"] = torch.__version__ >= "2.6" and sharded(folder / "sharded")
    torch.save(found, folder / f"{torch.distributed.get_rank()}.pt")


if __name__ == "__main__":
    main(Path(sys.argv[1]))

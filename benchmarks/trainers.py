"""One run of a recipe, in each trainer. Seconds are those of training, without validation."""

import contextlib
import io
import logging
import math
import multiprocessing
import os
import resource
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Callable
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any
from unittest import mock

import pytorch_lightning as pl
import torch
import transformers
from hydra.utils import instantiate
from methods import Node, node
from padded_problems import IGNORED
from recipes import Recipe, loss_of
from results import Run
from torch import distributed
from torch.utils.data import DataLoader

from tsa import TSABatchCallback, TSAOptimizer
from tsa.cli import train
from tsa.integrations.transformers import TSATrainer
from tsa.runs import reader

QUIET = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")


class Module(pl.LightningModule):
    def __init__(self, recipe: Recipe, model: torch.nn.Module | None = None) -> None:
        super().__init__()
        self.recipe, self.model = recipe, recipe.model() if model is None else model

    def training_step(self, batch: Any, batch_idx: int) -> torch.Tensor:
        self.log("loss", loss := loss_of(self.model, batch))
        return loss

    def configure_optimizers(self) -> Any:
        optimizer, rates = self.recipe.optimizers(self.model)
        return [optimizer], [{"scheduler": rates, "interval": "step"}]


def silence() -> None:
    """And take one thread."""
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    logging.disable(logging.INFO)
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()


def quiet_trainer(device: str, *callbacks: pl.Callback | None, **options: Any) -> pl.Trainer:
    settings = {"accelerator": device, "devices": 1, **dict.fromkeys(QUIET, False), **options}
    return pl.Trainer(callbacks=[*filter(None, callbacks)], **settings)


class Recorder(pl.Callback, transformers.TrainerCallback):
    """Makes the model, and notes its validation loss by steps and seconds, in any trainer."""

    def __init__(self, recipe: Recipe, seed: int, device: str = "cpu") -> None:
        transformers.set_seed(seed)
        self.recipe, self.model, self.device = recipe, recipe.model(), device
        size, own = 16 if recipe.collate else 500, torch.Generator()
        held_out = DataLoader(recipe.data()[1], size, collate_fn=recipe.collate, generator=own)
        self.batches, self.curve = [*held_out], []
        self.done = self.positions = self.real = self.seconds = 0
        self.memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        if recipe.collate:
            self.model.register_forward_pre_hook(self.count_padding, with_kwargs=True)

    def clock(self) -> float:
        if self.device == "cuda":
            torch.cuda.synchronize()
        is_alone = self.device == "cpu" and not distributed.is_initialized()
        return time.process_time() if is_alone else time.perf_counter()

    def count_padding(self, model: Any, _args: Any, batch: dict[str, Any]) -> None:
        if model.training and "attention_mask" in batch:
            masks = [batch["attention_mask"]]
            masks += [batch["labels"] != IGNORED] if model.config.is_encoder_decoder else []
            self.positions += sum(mask.numel() for mask in masks)
            self.real += sum(mask.sum() for mask in masks)

    def on_train_start(self, *_: Any, **__: Any) -> None:
        self.started = self.clock()

    def on_train_batch_end(self, trainer: Any, *_: Any) -> None:
        if trainer.global_step > self.done:
            self.on_step_end()

    def on_step_end(self, *_: Any, **__: Any) -> None:
        self.done += 1
        steps, count = self.recipe.steps, self.recipe.validations
        if self.done < steps and self.done % math.ceil(steps / count) == 0:
            self.validate()

    on_train_begin = on_train_start

    def on_train_end(self, *_: Any, **__: Any) -> None:
        """The two trainers give this hook other arguments."""

    @torch.no_grad()
    def validate(self) -> None:
        self.seconds += self.clock() - self.started
        total = count = 0.0
        for batch in self.batches:
            batch = pl.utilities.move_data_to_device(batch, next(self.model.parameters()).device)
            terms = int((batch["labels" if self.recipe.collate else 1] != IGNORED).sum())
            total, count = total + terms * float(loss_of(self.model.eval(), batch)), count + terms
        self.model.train()
        self.curve.append((self.done, self.seconds, total / count if total == total else math.inf))
        self.started = self.clock()

    def finish(self, summary: Any) -> Run:
        self.validate()
        losses = [loss for *_, loss in self.curve]
        return {
            "loss": min(losses) if self.recipe.overfits else losses[-1],
            "seconds": self.seconds,
            "updates": summary.updates if summary else self.done,
            "memory": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - self.memory,
            "real": int(self.real) / (self.positions or 1),
            "curve": self.curve,
        }


def in_lightning(
    recipe: Recipe, schedule: Node | None, seed: int, *others: Any, device: str = "cpu", **more: Any
) -> Run:
    """A recipe that accumulates is not unpadded, so that its gain is that of the batch alone."""
    recorder, is_alone = Recorder(recipe, seed, device), "devices" not in more
    micro_batch = "auto" if recipe.micro_batches == 1 and is_alone else None
    ours = schedule and TSABatchCallback(instantiate(schedule), None, micro_batch, keep_recipe=True)
    more |= {"gradient_clip_val": recipe.clip, "accumulate_grad_batches": recipe.micro_batches}
    trainer = quiet_trainer(device, ours, recorder, *others, max_steps=recipe.steps, **more)
    trainer.fit(Module(recipe, recorder.model), recipe.loader())
    return recorder.finish(ours and ours.summary)


def in_own_loop(recipe: Recipe, schedule: Node | None, seed: int) -> Run:
    """Under tsa it steps after each micro-batch, and accumulates nothing itself."""
    recorder, loader = Recorder(recipe, seed), recipe.loader()
    model, calls, loss_fn = recorder.model, recipe.micro_batches, partial(loss_of, recorder.model)
    optimizer, rates = recipe.optimizers(model)
    if schedule:
        optimizer = TSAOptimizer(optimizer, instantiate(schedule), accumulate=calls, verbose=False)
    summed, done = 1 if schedule else calls, 0
    recorder.on_train_start()
    while left := calls * recipe.steps - done:
        for batch in islice(optimizer.batches(loader, loss_fn) if schedule else loader, left):
            (loss_fn(batch) / summed).backward()
            if (done := done + 1) % summed == 0:
                torch.nn.utils.clip_grad_norm_(model.parameters(), recipe.clip or math.inf)
                optimizer.step()
                optimizer.zero_grad()
            if done % calls == 0:
                rates.step()
                recorder.on_step_end()
    if schedule:
        optimizer.flush()
    return recorder.finish(schedule and optimizer.summary)


def in_transformers(
    recipe: Recipe, schedule: Node | None, seed: int, sampling: str = "random", flattens: Any = None
) -> Run:
    recorder = Recorder(recipe, seed)
    with tempfile.TemporaryDirectory() as folder:
        args = transformers.TrainingArguments(
            folder,
            per_device_train_batch_size=recipe.batch_size // recipe.micro_batches,
            gradient_accumulation_steps=recipe.micro_batches,
            train_sampling_strategy=sampling,
            max_steps=recipe.steps,
            learning_rate=recipe.rate,
            warmup_steps=int(recipe.warmup * recipe.steps),
            weight_decay=0.01,
            seed=seed,
            save_strategy="no",
            logging_strategy="no",
            disable_tqdm=True,
            use_cpu=True,
        )
        collator = transformers.DataCollatorWithFlattening() if flattens else recipe.collate
        kind = partial(TSATrainer, schedule=instantiate(schedule)) if schedule else None
        parts = recorder.model, args, collator, recipe.data()[0]
        trainer = (kind or transformers.Trainer)(*parts, callbacks=[recorder])
        trainer.remove_callback(transformers.PrinterCallback)
        trainer.train()
    return recorder.finish(schedule and trainer.summary)


def command(*words: str) -> reader.Run:
    """`tsa-train`, in this process."""
    with tempfile.TemporaryDirectory() as folder:
        argv = ["tsa-train", "logger=none", "device=cpu", *words, f"hydra.run.dir={folder}/run"]
        quiet, no_bar = (
            contextlib.redirect_stdout(io.StringIO()),
            contextlib.redirect_stderr(io.StringIO()),
        )
        # A rate that diverges ends with a message, and is a result too.
        with mock.patch.object(sys, "argv", argv), quiet, no_bar, contextlib.suppress(SystemExit):
            train.main()
        return reader.read_run(Path(folder, "run"))


def in_tsa_train(
    recipe: Recipe, schedule: Node | None, seed: int, is_schedule_free: bool = False
) -> Run:
    words = f"""case={recipe.case} keep_recipe=true eval.every=0 device.threads=1 seed={seed}
    batch_size={recipe.batch_size} stop.steps={recipe.steps} optimizer.lr={recipe.rate:g}"""
    for key, value in (schedule or node("Constant")).items():
        words += f" ++schedule.{key}={value}"
    if is_schedule_free:
        words += f""" optimizer=schedule_free lr_schedule=constant lr_schedule.warmup=0
        optimizer.warmup_steps={recipe.steps // 20} ++optimizer.betas=[0.9,0.99]"""
    with mock.patch.object(time, "perf_counter", time.process_time):
        found = command(*words.split()).summary
    loss = math.inf if found["status"] == "diverged" else found["val_loss"]
    return {"loss": loss, "seconds": found["seconds"], "updates": found["steps"]}


class SlowLink(pl.Callback):
    """Delays each bucket by its time at 1 Gbit/s. The backward pass goes on meanwhile."""

    def on_train_start(self, trainer: Any, _module: Any) -> None:
        self.wire = threading.Lock()
        # Lightning's own `ddp_comm_hook` is for GPUs alone.
        trainer.strategy.model.register_comm_hook(self, SlowLink.reduce)

    def reduce(self, bucket: distributed.GradBucket) -> torch.futures.Future[torch.Tensor]:
        gradient = bucket.buffer().div_(2)

        def arrive(_: Any) -> torch.Tensor:
            with self.wire:
                time.sleep(8 * gradient.nbytes / 1e9)
            return gradient

        return distributed.all_reduce(gradient, async_op=True).get_future().then(arrive)


def in_ddp(recipe: Recipe, schedule: Node | None, seed: int, *others: Any) -> Run:
    """On two CPU processes, each with the recipe's batch size. Nothing is merged."""
    if schedule and "n" in schedule:
        schedule = schedule | {"n": 2 * schedule["n"]}

    def work(rank: int) -> Run:
        os.environ["LOCAL_RANK"] = str(rank)
        distributed.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
        return in_lightning(recipe, schedule, seed, *others, devices=2, strategy="ddp")

    with tempfile.TemporaryDirectory() as folder:
        return forked(partial(work, 0), partial(work, 1))


def forked(*jobs: Callable[[], Run]) -> Run:
    """The first one's result. In a process of its own, a run has its own peak of memory."""
    context = multiprocessing.get_context("fork")
    queues = [context.SimpleQueue() for _ in jobs]
    pairs = zip(queues, jobs, strict=True)
    processes = [context.Process(target=lambda q=q, job=job: q.put(job())) for q, job in pairs]
    for process in processes:
        process.start()
    for process in processes:
        process.join()
    if any(process.exitcode for process in processes):
        sys.exit("A run has failed.")
    return queues[0].get()


TRAINERS: dict[str, Callable[..., Run]] = {
    "lightning": in_lightning,
    "transformers": in_transformers,
    "loop": in_own_loop,
    "tsa-train": in_tsa_train,
    "ddp": in_ddp,
    "ddp-1gbit": lambda *run: in_ddp(*run, SlowLink()),
}

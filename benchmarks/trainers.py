"""Runs of a recipe in Lightning or the Hugging Face Trainer, timed in turns on one thread."""

import io
import logging
import multiprocessing
import tempfile
import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import redirect_stderr, redirect_stdout
from functools import partial
from typing import Any

import pytorch_lightning as pl
import torch
import transformers
from recipes import Recipe, loss_of
from results import Run
from torch import Tensor, nn
from torch.utils.data import DataLoader, default_collate

from tsa import TSABatchCallback
from tsa.integrations.transformers import TSATrainer
from tsa.schedules import Schedule

QUIET = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
TURNS = 20
"""A run is cut into so many turns."""


def silence() -> None:
    """Hide the libraries' messages, and keep to one thread."""
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    transformers.logging.disable_progress_bar()


def quiet_trainer(device: str, *callbacks: pl.Callback | None, **options: Any) -> pl.Trainer:
    settings = {"accelerator": device, "devices": 1, **dict.fromkeys(QUIET, False), **options}
    return pl.Trainer(callbacks=[*filter(None, callbacks)], **settings)


class Stopwatch:
    """Times the training alone, and lets other runs take their turns in between.

    It is told of progress when a batch is collated. A callback would be user code at the step's
    boundary, for which tsa keeps whole steps.
    """

    def __init__(self, turns: int = TURNS, wait: Callable[[], None] = lambda: None) -> None:
        self.turns, self.wait = turns, wait
        self.total = self.samples = self.turn = 0
        self.started: float | None = None

    @staticmethod
    def clock() -> float:
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
            return time.perf_counter()
        return time.process_time()

    def collate(self, samples: list[Any]) -> Any:
        if self.started is None:
            self.started = self.clock()
        while self.turn < min(self.turns * self.samples // self.total, self.turns - 1):
            self.turn += 1
            self.wait()
        self.samples += len(samples)
        return default_collate(samples)

    def seconds(self) -> float:
        assert self.started is not None
        return self.clock() - self.started


class Module(pl.LightningModule):
    def __init__(self, recipe: Recipe, model: nn.Module | None = None) -> None:
        super().__init__()
        self.recipe, self.model = recipe, recipe.model() if model is None else model

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        self.log("loss", loss := loss_of(self.model, batch))
        return loss

    def configure_optimizers(self) -> Any:
        optimizer, rates = self.recipe.optimizers(self.model)
        return [optimizer], [{"scheduler": rates, "interval": "step"}]


class WithLoss(nn.Module):
    """Returns its loss, as the Trainer expects of a model."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, inputs: Tensor, labels: Tensor) -> dict[str, Tensor]:
        return {"loss": loss_of(self.model, (inputs, labels))}


def in_lightning(
    recipe: Recipe, model: nn.Module, schedule: Schedule | None, watch: Stopwatch, device: str
) -> Any:
    """Train the model, and return tsa's summary if it took part."""
    callback = None
    if schedule:
        micro_batch = "auto" if recipe.micro_batches == 1 else None
        callback = TSABatchCallback(schedule, micro_batch=micro_batch, keep_recipe=True)
    options = {"gradient_clip_val": recipe.clip, "accumulate_grad_batches": recipe.micro_batches}
    trainer = quiet_trainer(device, callback, max_steps=recipe.steps, **options)
    loader = recipe.loader()
    loader.collate_fn = watch.collate
    trainer.fit(Module(recipe, model), loader)
    return callback and callback.summary


def in_transformers(
    recipe: Recipe, model: nn.Module, schedule: Schedule | None, watch: Stopwatch, device: str
) -> Any:
    """Train the model with unpadding off, and return tsa's summary if it took part."""

    def collate(samples: list[Any]) -> dict[str, Tensor]:
        return dict(zip(("inputs", "labels"), watch.collate(samples), strict=True))

    with tempfile.TemporaryDirectory() as folder:
        args = transformers.TrainingArguments(
            folder,
            per_device_train_batch_size=recipe.batch_size // recipe.micro_batches,
            gradient_accumulation_steps=recipe.micro_batches,
            max_steps=recipe.steps,
            max_grad_norm=recipe.clip or 0,
            seed=torch.initial_seed(),
            remove_unused_columns=False,
            dataloader_drop_last=True,
            save_strategy="no",
            logging_strategy="no",
            disable_tqdm=True,
            use_cpu=device == "cpu",
        )
        kind = partial(TSATrainer, schedule=schedule, micro_batch=None) if schedule else None
        parts = WithLoss(model), args, collate, recipe.training_set()
        trainer = (kind or transformers.Trainer)(*parts, optimizers=recipe.optimizers(model))
        trainer.remove_callback(transformers.PrinterCallback)
        trainer.train()
    return schedule and trainer.summary


@torch.no_grad()
def validation_loss(recipe: Recipe, model: nn.Module) -> float:
    held_out, model = recipe.data()[1], model.cpu().eval()
    losses = (len(batch[0]) * float(loss_of(model, batch)) for batch in DataLoader(held_out, 500))
    return sum(losses) / len(held_out)


def run(
    recipe: Recipe, schedule: Schedule | None, seed: int, watch: Stopwatch, device: str = "cpu"
) -> Run:
    """Return the final validation loss, the seconds of training and the number of updates."""
    recipe.data()
    transformers.set_seed(seed)
    model, watch.total = recipe.model(), recipe.steps * recipe.batch_size
    train = in_lightning if recipe.trainer == "lightning" else in_transformers
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
        summary = train(recipe, model, schedule, watch, device)
    seconds, updates = watch.seconds(), summary.updates if summary else recipe.steps
    return {"loss": validation_loss(recipe, model), "seconds": seconds, "updates": updates}


def in_turns(jobs: Sequence[Callable[[Stopwatch], Run]], turns: int = TURNS) -> list[Run]:
    """Return each job's result. One runs at a time, so a drift in speed touches all alike."""
    context = multiprocessing.get_context("fork")
    batons = [context.Semaphore(place == 0) for place in range(len(jobs))]
    queues = [context.SimpleQueue() for _ in jobs]

    def work(place: int) -> None:
        own, following = batons[place], batons[(place + 1) % len(jobs)]

        def wait() -> None:
            following.release()
            own.acquire()

        watch = Stopwatch(turns, wait)
        own.acquire()
        try:
            queues[place].put(jobs[place](watch))
        finally:
            # A job that ends early still passes the baton on.
            for _ in range(watch.turn, turns - 1):
                wait()
            following.release()

    processes = [context.Process(target=work, args=[place]) for place in range(len(jobs))]
    for process in processes:
        process.start()
    for process in processes:
        process.join()
    if any(process.exitcode for process in processes):
        raise RuntimeError("A run has failed. Its traceback is above.")
    return [queue.get() for queue in queues]

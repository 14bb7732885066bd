"""Puts together the Trainer of a run: its length, its batches, its rates and its callbacks."""

import os
import warnings
from dataclasses import dataclass
from typing import Any, Literal

from tsa.config.checking import stop_rule
from tsa.config.schema import DEFAULT_BATCH_SIZE, Config
from tsa.config.targets import build_schedule
from tsa.errors import InputError
from tsa.integrations.lightning.base import Callback
from tsa.integrations.lightning.callback import TSABatchCallback
from tsa.schedules import Constants, Schedule
from tsa.training.job import Job, launched_rank
from tsa.training.learning_rates import GrowingRates, RecipeRates
from tsa.training.lightning_packages import package_of
from tsa.training.monitor import RunMonitor
from tsa.training.problem import Problem
from tsa.training.run_datamodule import run_datamodule
from tsa.training.run_length import RunLength, growing_length, recipe_length
from tsa.training.trainer_setup import (
    build_trainer,
    own_callbacks,
    own_loggers,
)
from tsa.training.validation import Validation


@dataclass(frozen=True)
class Assembly:
    trainer: Any
    data: Any
    monitor: RunMonitor
    validation: Validation

    def results(self) -> dict[str, Any]:
        held_out = self.validation.held_out
        metrics = {**self.monitor.logger.latest, **held_out.logged}
        metrics.pop("epoch", None)
        return {**self.monitor.results(), **self.validation.results(), "metrics": metrics}


def assemble(job: Job, problem: Problem) -> Assembly:
    config, package = job.config, package_of(problem.module)
    schedule = build_schedule(config.schedule)
    keeps_recipe = config.keep_recipe or schedule.keeps_recipe
    data, length, monitor, rates = (_for_recipe if keeps_recipe else _for_growth)(
        job, problem, schedule
    )
    validation = Validation(monitor)
    given, loggers = own_callbacks(package, config), own_loggers(package, config, job.folder)
    # The packaged models log nothing while they train, and a logger would cost them time.
    if problem.has_own_module or given or problem.has_validation:
        loggers.append(monitor.logger)
    callbacks = [monitor.batch, monitor, rates, validation.held_out, validation]
    trainer = build_trainer(
        package,
        config,
        job.folder,
        length.estimated_steps,
        callbacks=[*callbacks, *given],
        logger=loggers or False,
        max_steps=length.steps or -1,
        max_epochs=length.epochs or -1,
        **({} if job.gpu is None else {"devices": [job.gpu]}),
    )
    return Assembly(trainer, data, monitor, validation)


_Parts = tuple[Any, RunLength, RunMonitor, Callback]


def _for_recipe(job: Job, problem: Problem, schedule: Schedule) -> _Parts:
    config = job.config
    processes = 1 if launched_rank() is None else int(os.environ["WORLD_SIZE"])
    if processes > 1:
        # Lightning's DistributedSampler takes its seed from here.
        os.environ["PL_GLOBAL_SEED"] = str(config.seed % 2**32)
    accumulated = config.trainer.get("accumulate_grad_batches", 1)
    size = config.batch_size or (None if problem.has_own_datamodule else DEFAULT_BATCH_SIZE)
    if type(accumulated) is not int or accumulated < 1 or (size or 0) % (processes * accumulated):
        raise InputError(
            f"batch_size, {size}, must be a multiple of the processes ({processes}) times "
            f"trainer.accumulate_grad_batches ({accumulated})."
        )
    data = run_datamodule(problem, size and size // (processes * accumulated))
    length = recipe_length(stop_rule(config), data.train_dataloader(), accumulated, processes)
    peak: float | Literal["1/L"] | None = schedule.step_size
    schedule.step_size = None
    if peak is None and _has_no_rate_of_its_own(problem):
        peak, schedule.needs = "1/L", tuple(sorted({"L", *schedule.needs}))  # type: ignore[misc]
    batch = _batch_callback(config, schedule, keep_recipe=True)
    monitor = RunMonitor(job, problem, batch, keeps_recipe=True)
    return data, length, monitor, RecipeRates(config.lr_schedule, peak, monitor)


def _for_growth(job: Job, problem: Problem, schedule: Schedule) -> _Parts:
    config = job.config
    if config.batch_size and schedule.n0 not in (None, config.batch_size):
        warnings.warn(
            f"batch_size has no effect: the schedule keeps no recipe, and starts at {schedule.n0}.",
            stacklevel=1,
        )
    data = run_datamodule(problem, config.batch_size)
    loader = data.train_dataloader()
    follows_loader = bool(config.batch_size or problem.has_own_datamodule)
    own_size = getattr(loader, "batch_size", None) if follows_loader else None
    first_size = schedule.n0 or own_size or schedule.default_n0
    length = growing_length(stop_rule(config), loader, first_size)
    keeps_own_rate = "_target_" in config.optimizer and schedule.step_size is None
    batch = _batch_callback(
        config,
        schedule,
        set_step_size=False if keeps_own_rate else "auto",
        start_at_loader_size=follows_loader,
    )
    monitor = RunMonitor(job, problem, batch)
    rates = GrowingRates(config.lr_schedule, length, monitor)
    rates.scale(schedule)
    return data, length, monitor, rates


def _batch_callback(config: Config, schedule: Schedule, **options: Any) -> TSABatchCallback:
    constants = Constants(**config.constants.model_dump())
    return TSABatchCallback(schedule, constants, config.micro_batch, seed=config.seed, **options)


def _has_no_rate_of_its_own(problem: Problem) -> bool:
    """The packaged models' plain SGD waits to be given one."""
    method = problem.module.configure_optimizers
    return method.__module__.startswith("tsa.models.") and type(method()).__name__ == "PlainSGD"

"""Makes one run in this process, alone or as one rank of several."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, Literal

import torch
from pytorch_lightning import LightningDataModule, Trainer

from tsa.config.checking import stop_rule
from tsa.config.defaults import DEFAULT_BATCH_SIZE
from tsa.config.targets import build_schedule
from tsa.errors import InputError
from tsa.integrations.lightning.base import Callback
from tsa.integrations.lightning.callback import TSABatchCallback
from tsa.integrations.lightning.internals import keep_lightning_from_signals
from tsa.runs import layout
from tsa.schedules import Constants, Schedule
from tsa.training.checkpoints import (
    RunCheckpointIO,
    load_checkpoint,
    take_asked_size,
)
from tsa.training.data_digest import record_packaged_data
from tsa.training.job import Job, launched_rank
from tsa.training.learning_rates import LearningRates
from tsa.training.metrics import regression_errors
from tsa.training.monitor import CutShort, RunMonitor
from tsa.training.problem import Problem, build_problem
from tsa.training.run_datamodule import run_datamodule
from tsa.training.stopping import RunLength, StopRequest, growing_length, recipe_length
from tsa.training.trainer import (
    build_trainer,
    lightnings_refusals_explained,
    own_callbacks,
    own_loggers,
    package_of,
    quiet_frameworks,
)
from tsa.training.validation import Validation

_Parts = tuple[LightningDataModule, RunLength, RunMonitor, Callback]


def run(job: Job) -> None:
    """Train until the run's end or a signal, and leave its folder complete."""
    path = job.folder / layout.CHECKPOINT
    checkpoint = load_checkpoint(path) if path.exists() else None
    take_asked_size(checkpoint, job.config)
    with quiet_frameworks(), _process_state_kept():
        problem = build_problem(job.config)
        if job.sweep is not None and checkpoint is None and not launched_rank():
            record_packaged_data(job.folder, job.config, problem.source)
        if not launched_rank() and hasattr(problem.source, "describe"):
            prefix = "" if job.sweep is None else f"{job.name}: "
            lines = (f"{prefix}{line}\n" for line in problem.source.describe())
            print("".join(lines), end="", flush=True)
        schedule = build_schedule(job.config.schedule)
        parts = _for_recipe if job.config.keep_recipe or schedule.keeps_recipe else _for_growth
        data, length, monitor, rates = parts(job, problem, schedule)
        validation = Validation(monitor)
        trainer = _trainer(monitor, length, [rates, validation.held_out, validation])
        trainer.strategy.checkpoint_io = RunCheckpointIO(checkpoint, problem)  # type: ignore[assignment]
        resumed = None if checkpoint is None else str(path)
        # It is as large as the model and the optimizer, which take it over.
        del checkpoint
        try:
            with suppress(CutShort), lightnings_refusals_explained():
                trainer.fit(problem.module, datamodule=data, ckpt_path=resumed)
            StopRequest.waits_for_step = True
            _finish(trainer, data, monitor, validation)
        except BaseException:
            if monitor.recorder:
                monitor.recorder.abandon()
            raise
        # A launcher kills the rest as soon as one process ends with a signal's status.
        trainer.strategy.barrier()


def _finish(
    trainer: Trainer, data: LightningDataModule, monitor: RunMonitor, validation: Validation
) -> None:
    problem = monitor.problem
    if not monitor.counters.steps:
        raise InputError("Lightning found no batch to train on. Check the train loader.")
    if monitor.is_finished and problem.has_test:
        try:
            trainer.test(problem.module, datamodule=data, verbose=False)
        except Exception as error:
            # That is no reason to lose the training's result.
            warnings.warn(f"The test failed with {type(error).__name__}: {error}", stacklevel=1)
    if monitor.recorder is None:
        return
    metrics = {**monitor.logger.latest, **validation.held_out.logged}
    metrics.pop("epoch", None)
    results = {**monitor.results(), **validation.results(), "metrics": metrics}
    splits = ["val"] * problem.has_validation + ["test"] * problem.has_test or ["train"]
    for split in splits if monitor.is_finished else ():
        errors = regression_errors(problem, split, trainer.strategy.root_device)
        results |= {f"{split}_{name}": error for name, error in errors.items()}
    monitor.recorder.finish(results)


def _trainer(monitor: RunMonitor, length: RunLength, callbacks: list[Callback]) -> Trainer:
    job, problem = monitor.job, monitor.problem
    config, package = job.config, package_of(problem.module)
    given, loggers = own_callbacks(package, config), own_loggers(package, config, job.folder)
    # The packaged models log nothing while they train, and a logger would cost them time.
    if problem.has_own_module or given or problem.has_validation:
        loggers.append(monitor.logger)
    trainer = build_trainer(
        package,
        config,
        job.folder,
        length.estimated_steps,
        callbacks=[monitor.batch, monitor, *callbacks, *given],
        logger=loggers or False,
        max_steps=length.steps or -1,
        max_epochs=length.epochs or -1,
        **({} if job.gpu is None else {"devices": [job.gpu]}),
    )
    keep_lightning_from_signals(trainer)
    return trainer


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
    monitor = _monitor(job, problem, schedule, keep_recipe=True)
    return data, length, monitor, LearningRates(config.lr_schedule, length, monitor, peak)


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
    monitor = _monitor(
        job,
        problem,
        schedule,
        set_step_size=False if keeps_own_rate else "auto",
        start_at_loader_size=follows_loader,
    )
    return data, length, monitor, LearningRates(config.lr_schedule, length, monitor)


def _monitor(job: Job, problem: Problem, schedule: Schedule, **options: Any) -> RunMonitor:
    config = job.config
    constants = Constants(**config.constants.model_dump())
    batch = TSABatchCallback(schedule, constants, config.micro_batch, seed=config.seed, **options)
    return RunMonitor(job, problem, batch, options.get("keep_recipe", False))


def _has_no_rate_of_its_own(problem: Problem) -> bool:
    """The packaged models' plain SGD waits to be given one."""
    method = problem.module.configure_optimizers
    return method.__module__.startswith("tsa.models.") and type(method()).__name__ == "PlainSGD"


@contextmanager
def _process_state_kept() -> Iterator[None]:
    """A sweep's next job may run in this process."""
    threads, tunes = torch.get_num_threads(), torch.backends.cudnn.benchmark
    is_deterministic = torch.are_deterministic_algorithms_enabled()
    try:
        yield
    finally:
        torch.set_num_threads(threads)
        torch.backends.cudnn.benchmark = tunes
        if torch.are_deterministic_algorithms_enabled() != is_deterministic:
            torch.use_deterministic_algorithms(is_deterministic)
        if torch.distributed.is_available() and torch.distributed.is_initialized():
            torch.distributed.destroy_process_group()

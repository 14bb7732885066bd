"""Runs one job in this process, alone or as one rank of several."""

import hashlib
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import torch
from pytorch_lightning import LightningDataModule, Trainer

from tsa.config.checking import stop_rule
from tsa.config.defaults import DEFAULT_BATCH_SIZE
from tsa.config.schema import Config
from tsa.config.targets import build_schedule
from tsa.errors import InputError
from tsa.integrations.lightning.callback import TSABatchCallback
from tsa.integrations.lightning.internals import keep_lightning_from_signals
from tsa.runs import layout
from tsa.runs.redaction import redact_streams
from tsa.schedules import Constants
from tsa.training import checkpoints
from tsa.training.data_digest import record_packaged_data
from tsa.training.job import Job, launched_rank
from tsa.training.learning_rates import LearningRates
from tsa.training.monitor import CutShort, RunMonitor
from tsa.training.problem import Problem, build_problem
from tsa.training.run_datamodule import run_datamodule
from tsa.training.stopping import StopRequest, growing_length, recipe_length
from tsa.training.trainer import (
    build_trainer,
    package_of,
    quiet_frameworks,
    user_callbacks,
    user_loggers,
)
from tsa.training.validation import Validation


def run(job: Job) -> None:
    """Train until a stop rule holds or a signal comes, and leave the run folder complete."""
    redact_streams(sys.stdout, sys.stderr)
    path = job.folder / layout.CHECKPOINT
    checkpoint = checkpoints.load_checkpoint(path) if path.exists() else None
    with quiet_frameworks(), _restoring_process_state():
        problem = build_problem(job.config, checkpoint and checkpoint[checkpoints.RUN_STATE])
        if job.sweep is not None and checkpoint is None and not launched_rank():
            record_packaged_data(job.folder, job.config, problem.source)
        if not launched_rank() and hasattr(problem.source, "describe"):
            _describe_data(job, "\n".join(problem.source.describe()))
        if checkpoint is not None:
            checkpoints.check_same_data(checkpoint, problem.source)
            checkpoints.apply_batch_size(checkpoint, job.config)
        trainer, data, validation = _set_up(job, problem)
        trainer.strategy.checkpoint_io = checkpoints.RunCheckpointIO(checkpoint)
        # It is as large as the model and the optimizer, which take it over.
        del checkpoint
        try:
            with suppress(CutShort):
                trainer.fit(problem.module, data, ckpt_path=path if path.exists() else None)
            StopRequest.waits_for_step = True
            _finish(trainer, data, validation)
        except BaseException:
            if validation.monitor.recorder:
                validation.monitor.recorder.abandon()
            raise
        # A launcher kills the other ranks as soon as one ends with a signal's status.
        trainer.strategy.barrier()


def _describe_data(job: Job, text: str) -> None:
    """Print the description, unless another job of the sweep has printed the same one."""
    with suppress(FileExistsError):
        if job.sweep is not None:
            digest = hashlib.sha256(text.encode(errors="replace")).hexdigest()[:8]
            job.folder.with_name(f".described-{digest}").touch(exist_ok=False)
        print(f"{text}\n" if text else "", end="", flush=True)


def _set_up(job: Job, problem: Problem) -> tuple[Trainer, LightningDataModule, Validation]:
    config, stop, peak = job.config, stop_rule(job.config), None
    schedule = build_schedule(config.schedule)
    options: dict[str, Any] = {"keep_recipe": config.keep_recipe or schedule.keeps_recipe}
    if options["keep_recipe"]:
        size, accumulated, ranks = _recipe_batch(config, problem)
        data = run_datamodule(problem, size)
        length = recipe_length(stop, data.train_dataloader(), accumulated, ranks)
        peak, schedule.step_size = schedule.step_size, None
        # The packaged models' plain SGD has no learning rate of its own.
        if peak is None and problem.module.configure_optimizers.__module__.startswith("tsa.models"):
            peak, schedule.needs = "1/L", tuple(sorted({"L", *schedule.needs}))  # type: ignore[assignment, misc]
    else:
        if config.batch_size and schedule.n0 not in (None, config.batch_size):
            cause = f"the schedule keeps no recipe, and starts at {schedule.n0}"
            warnings.warn(f"batch_size has no effect: {cause}.", stacklevel=1)
        data = run_datamodule(problem, config.batch_size)
        loader = data.train_dataloader()
        follows_loader = bool(config.batch_size or problem.has_user_datamodule)
        size = getattr(loader, "batch_size", None) if follows_loader else None
        length = growing_length(stop, loader, schedule.n0 or size or schedule.default_n0)
        keeps_rate = "_target_" in config.optimizer and schedule.step_size is None
        options["set_step_size"] = False if keeps_rate else "auto"
        options["start_at_loader_size"] = follows_loader
    constants = Constants(**config.constants.model_dump())
    batch = TSABatchCallback(schedule, constants, config.micro_batch, seed=config.seed, **options)
    monitor = RunMonitor(job, problem, batch, options["keep_recipe"])
    rates, validation = (
        LearningRates(config.lr_schedule, length, monitor, peak),
        Validation(monitor),
    )
    package = package_of(problem.module)
    callbacks, loggers = user_callbacks(package, config), user_loggers(package, config, job.folder)
    # The packaged models log nothing while they train, and a logger would cost them time.
    if problem.has_user_module or callbacks or "val" in problem.splits:
        loggers.append(monitor.logger)
    trainer = build_trainer(
        package,
        config,
        length.estimated_steps,
        default_root_dir=job.folder,
        callbacks=[batch, monitor, rates, validation.scorer, validation, *callbacks],
        logger=loggers or False,
        max_steps=length.steps or -1,
        max_epochs=length.epochs or -1,
        **({} if job.gpu is None else {"devices": [job.gpu]}),
    )
    keep_lightning_from_signals(trainer)
    return trainer, data, validation


def _recipe_batch(config: Config, problem: Problem) -> tuple[int | None, int, int]:
    """Return the loader's batch size (None keeps it), the micro-batches a step and the ranks."""
    ranks = 1 if launched_rank() is None else int(os.environ["WORLD_SIZE"])
    if ranks > 1:
        # Lightning's DistributedSampler takes its seed from here.
        os.environ["PL_GLOBAL_SEED"] = str(config.seed % 2**32)
    accumulated = config.trainer.get("accumulate_grad_batches", 1)
    size = config.batch_size or (None if problem.has_user_datamodule else DEFAULT_BATCH_SIZE)
    if type(accumulated) is not int or accumulated < 1 or (size or 0) % (ranks * accumulated):
        raise InputError(
            f"batch_size, {size}, must be a multiple of the processes ({ranks}) times "
            f"trainer.accumulate_grad_batches ({accumulated})."
        )
    return size and size // (ranks * accumulated), accumulated, ranks


def _finish(trainer: Trainer, data: LightningDataModule, validation: Validation) -> None:
    monitor, problem, scorer = validation.monitor, validation.problem, validation.scorer
    if not monitor.counters.steps:
        raise InputError("Lightning found no batch to train on. Check the train loader.")
    if monitor.is_finished and "test" in problem.splits:
        try:
            trainer.test(problem.module, datamodule=data, verbose=False)
        except Exception as error:
            # That is no reason to lose the training's result.
            warnings.warn(f"The test failed with {type(error).__name__}: {error}", stacklevel=1)
    if monitor.recorder is None:
        return
    logged = {k: x for k, x in (monitor.logger.latest | scorer.logged).items() if k != "epoch"}
    results = {**monitor.results(), **validation.results(), "metrics": logged}
    for split in (problem.splits or ["train"]) if monitor.is_finished else ():
        results |= {f"{split}_{k}": x for k, x in scorer.regression_errors(trainer, split).items()}
    monitor.recorder.finish(results)


@contextmanager
def _restoring_process_state() -> Iterator[None]:
    """Reset torch's global settings on exit, since a sweep's next job may run in this process."""
    threads, benchmark = torch.get_num_threads(), torch.backends.cudnn.benchmark
    determinism = torch.get_deterministic_debug_mode()
    try:
        yield
    finally:
        torch.set_num_threads(threads)
        torch.backends.cudnn.benchmark = benchmark
        torch.set_deterministic_debug_mode(determinism)
        if torch.distributed.is_available() and torch.distributed.is_initialized():
            torch.distributed.destroy_process_group()

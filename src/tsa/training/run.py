"""Makes one run in this process, alone or as one rank of several."""

import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import torch

from tsa.errors import InputError
from tsa.integrations.lightning.internals import keep_lightning_from_signals
from tsa.runs.writer import RunWriter
from tsa.training.assembly import Assembly, assemble
from tsa.training.checkpoints import (
    RunCheckpointIO,
    check_same_data,
    check_same_model,
    load_checkpoint,
)
from tsa.training.job import Job, launched_rank
from tsa.training.monitor import CutShort
from tsa.training.new_fixed_size import take_asked_size
from tsa.training.problem import Problem, build_problem
from tsa.training.regression_errors import regression_errors
from tsa.training.stop_request import StopRequest


def run(job: Job) -> None:
    """Train until the run's end or a signal, and leave its folder complete."""
    writer = RunWriter(job.folder)
    checkpoint = load_checkpoint(writer.checkpoint) if writer.checkpoint.exists() else None
    take_asked_size(checkpoint, job.config)
    with quiet_frameworks(), _process_state_kept():
        problem = build_problem(job.config)
        if not launched_rank():
            _say_what_was_found(job, problem)
        parts = assemble(job, problem)
        trainer, monitor = parts.trainer, parts.monitor
        keep_lightning_from_signals(trainer)
        trainer.strategy.checkpoint_io = checkpoint_io(writer, checkpoint, problem)
        resumed = None if checkpoint is None else str(writer.checkpoint)
        # It is as large as the model and the optimizer, which take it over.
        del checkpoint
        try:
            with suppress(CutShort), lightnings_refusals_explained():
                trainer.fit(problem.module, datamodule=parts.data, ckpt_path=resumed)
            StopRequest.waits_for_step = True
            if not monitor.standing.steps:
                raise InputError("Lightning found no batch to train on. Check the train loader.")
            if monitor.status in ("reached", "budget") and problem.has_test:
                _test(parts)
            if monitor.recorder:
                results = parts.results()
                if monitor.status in ("reached", "budget"):
                    results |= _regression_errors(problem, trainer.strategy.root_device)
                monitor.recorder.finish(results, _exit_code(monitor.status))
        except BaseException:
            if monitor.recorder:
                monitor.recorder.abandon()
            raise
        # A launcher kills the rest as soon as one process ends with a signal's status.
        trainer.strategy.barrier()


def checkpoint_io(
    writer: RunWriter, loaded: dict[str, Any] | None, problem: Problem
) -> RunCheckpointIO:
    def check(checkpoint: dict[str, Any]) -> None:
        check_same_data(checkpoint, problem.source.fingerprint())
        check_same_model(checkpoint, problem.module)

    return RunCheckpointIO(writer, loaded, check)


@contextmanager
def quiet_frameworks() -> Iterator[None]:
    """Drop Lightning's tips, which are about a Trainer that the user did not make."""
    for name in ("pytorch_lightning", "lightning_fabric", "lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.ERROR)
    # These speak only when asked to.
    for part in ("profilers", "callbacks.model_summary"):
        for package in ("pytorch_lightning", "lightning.pytorch"):
            logging.getLogger(f"{package}.{part}").setLevel(logging.INFO)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=r"(pytorch_)?lightning")
        warnings.showwarning = _show_warning
        yield


@contextmanager
def lightnings_refusals_explained() -> Iterator[None]:
    """They are about the user's settings, so a traceback would add nothing."""
    try:
        yield
    except Exception as error:
        is_refusal = type(error).__name__ == "MisconfigurationException"
        if is_refusal or str(error).startswith("Early stopping conditioned on metric"):
            raise InputError(f"Lightning refuses this run: {error}") from error
        raise


def _say_what_was_found(job: Job, problem: Problem) -> None:
    prefix = "" if job.sweep is None else f"{job.name}: "
    lines = problem.source.describe() if hasattr(problem.source, "describe") else []
    print("".join(f"{prefix}{line}\n" for line in lines), end="", flush=True)


def _test(parts: Assembly) -> None:
    """A fault in the test is no reason to lose the training's result."""
    try:
        parts.trainer.test(parts.monitor.problem.module, datamodule=parts.data, verbose=False)
    except Exception as error:
        warnings.warn(f"The test failed with {type(error).__name__}: {error}", stacklevel=1)


def _regression_errors(problem: Problem, device: torch.device) -> dict[str, float]:
    """On the held-out splits, or else on the training set."""
    splits = ["val"] * problem.has_validation + ["test"] * problem.has_test or ["train"]
    return {
        f"{split}_{name}": error
        for split in splits
        for name, error in regression_errors(problem, split, device).items()
    }


def _show_warning(message: Warning | str, *args: Any, **kwargs: Any) -> None:
    if not launched_rank():
        print(f"Warning: {message}", file=sys.stderr)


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


def _exit_code(status: str | None) -> int:
    if status == "interrupted":
        return 128 + StopRequest.number
    return int(status == "diverged")

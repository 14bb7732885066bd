"""Makes one run in this process, alone or as one rank of several."""

import importlib
import logging
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

from tsa.callbacks.batch import TSABatchCallback
from tsa.config.schema import Device
from tsa.config.targets import build_schedule
from tsa.runs.writer import RunWriter
from tsa.schedules import Constants
from tsa.training import signals
from tsa.training.checkpoints import RunCheckpointIO, check_same_problem, load_checkpoint
from tsa.training.job import Job, launched_rank
from tsa.training.monitor import RunMonitor
from tsa.training.problem import build_problem


def run(job: Job) -> None:
    """Train until the run's end or a signal, and leave its folder complete."""
    config, writer = job.config, RunWriter(job.folder)
    checkpoint = load_checkpoint(writer.checkpoint) if writer.checkpoint.exists() else None
    with quiet_frameworks(), _process_state_kept():
        problem = build_problem(config)
        if checkpoint is not None:
            check_same_problem(checkpoint, problem.module, problem.source.fingerprint())
        schedule = build_schedule(config.schedule)
        keeps_own_rate = "_target_" in config.optimizer and schedule.step_size is None
        batch = TSABatchCallback(
            schedule,
            Constants(**config.constants.model_dump()),
            config.micro_batch,
            set_step_size=False if keeps_own_rate else "auto",
            seed=config.seed,
            start_at_loader_size=False,
        )
        monitor = RunMonitor(job, problem, batch)
        trainer = _trainer(problem.module, config.device, [batch, monitor])
        trainer.strategy.checkpoint_io = RunCheckpointIO(writer, checkpoint)
        try:
            resumed = None if checkpoint is None else str(writer.checkpoint)
            trainer.fit(problem.module, problem.train_loader(), ckpt_path=resumed)
            signals.handle_with(signals.stop_after_step)
            if monitor.recorder:
                monitor.recorder.finish(monitor.results(), _exit_code(monitor.status))
        except BaseException:
            if monitor.recorder:
                monitor.recorder.abandon()
            raise
        # A launcher kills the rest as soon as one process ends with a signal's status.
        trainer.strategy.barrier()


@contextmanager
def quiet_frameworks() -> Iterator[None]:
    """Drop Lightning's tips, which are about a Trainer that the user did not make."""
    for name in ("pytorch_lightning", "lightning_fabric", "lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.ERROR)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=r"(pytorch_)?lightning")
        warnings.showwarning = _show_warning
        yield


def _show_warning(message: Warning | str, *args: Any, **kwargs: Any) -> None:
    if not launched_rank():
        print(f"Warning: {message}", file=sys.stderr)


@contextmanager
def _process_state_kept() -> Iterator[None]:
    """A sweep's next job may run in this process."""
    threads = torch.get_num_threads()
    try:
        yield
    finally:
        torch.set_num_threads(threads)
        if torch.distributed.is_available() and torch.distributed.is_initialized():
            torch.distributed.destroy_process_group()


def _trainer(module: Any, device: Device, callbacks: list[Any]) -> Any:
    """A Trainer from the package that the module was written for."""
    is_unified = any(c.__module__.startswith("lightning.") for c in type(module).__mro__)
    package = "lightning.pytorch" if is_unified else "pytorch_lightning"
    environments = importlib.import_module(f"{package}.plugins.environments")
    accelerator = device.accelerator
    if accelerator == "auto":
        accelerator = "gpu" if torch.cuda.is_available() else "cpu"
    # The environment is named, or Lightning would take Slurm's tasks for ranks.
    if launched_rank() is None:
        layout = {"devices": 1, "plugins": [environments.LightningEnvironment()]}
    else:
        local = int(os.environ["LOCAL_WORLD_SIZE"])
        layout = {
            "devices": local,
            "num_nodes": int(os.environ["WORLD_SIZE"]) // local,
            "strategy": "ddp",
            "plugins": [environments.TorchElasticEnvironment()],
        }
    return importlib.import_module(package).Trainer(
        accelerator=accelerator,
        precision=device.precision,
        callbacks=callbacks,
        max_epochs=-1,
        limit_val_batches=0,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        **layout,
    )


def _exit_code(status: str | None) -> int:
    if status == "interrupted":
        return 128 + signals.StopRequest.number
    return int(status == "diverged")

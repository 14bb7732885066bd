"""What a Hydra job does: claim a folder, have the run made in it, and give the objective."""

import math
import sys
import traceback
from contextlib import suppress
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from tsa.config.checking import check_stop_rule, checked
from tsa.config.composed import (
    plain_values,
    resumed_values,
    same_run,
    stored_values,
    written_overrides,
)
from tsa.errors import Diverged, InputError, plain_message
from tsa.runs import layout
from tsa.runs.lock import locked
from tsa.runs.reader import read_summary
from tsa.runs.writer import RunWriter
from tsa.training import signals, sweep
from tsa.training.job import Job, launched_rank, shown
from tsa.training.processes import process_count, run_in_processes


def launch(config: DictConfig) -> float:
    """The run's last objective. In a sweep, a job that fails or diverges gives infinity."""
    hydra = HydraConfig.get()
    folder, overrides = Path(hydra.runtime.output_dir), written_overrides(hydra)
    try:
        if hydra.mode == RunMode.MULTIRUN:
            return _sweep_job(config, overrides, folder, Path(hydra.sweep.dir).absolute())
        summary = _single_job(config, overrides, folder)
    finally:
        # Hydra has made the folder, which a refused or resumed run leaves empty.
        with suppress(OSError):
            folder.rmdir()
    if summary.get("status") == "diverged":
        raise Diverged(
            f"The run diverged: its loss stopped being finite at step {summary['steps']}. Lower "
            "the step size (schedule.step_size), or start with a larger batch."
        )
    return _objective(summary)


def _single_job(config: DictConfig, overrides: list[str], folder: Path) -> dict[str, Any]:
    job = _job(plain_values(config, overrides), overrides, folder)
    if launched_rank():
        _run(job)
        return {}
    writer = RunWriter(job.folder)
    with locked(job.folder):
        if job.config.resume is None:
            if writer.has_results() or (job.folder / layout.CONFIG).exists():
                raise InputError(
                    f"{shown(job.folder)} already holds a run. Go on with it by "
                    f"resume={shown(job.folder)}, or give another hydra.run.dir."
                )
            writer.write_config(job.values())
        try:
            _run(job)
        except Exception:
            if job.config.resume is None and not writer.has_results():
                writer.withdraw()
            raise
        return read_summary(job.folder)


def _sweep_job(config: DictConfig, overrides: list[str], folder: Path, root: Path) -> float:
    name = sweep.job_name(overrides)
    with signals.handled_with(signals.stop_at_once):
        signals.StopRequest.raise_if_made()
        try:
            outcome, summary = _finish_in(folder, config, overrides, name, root.name)
        except signals.Interrupted:
            raise
        except (Exception, SystemExit) as error:
            print(f"{name} failed: {_describe(error)}", file=sys.stderr, flush=True)
            outcome, summary = "failed", {}
    sweep.record(root, folder, outcome)
    return _objective(summary)


def _finish_in(
    folder: Path, config: DictConfig, overrides: list[str], name: str, group: str
) -> tuple[str, dict[str, Any]]:
    """Start the job, go on with it, or find it finished."""
    values = plain_values(config, overrides)
    if values.get("resume") is not None:
        summary = _single_job(config, overrides, folder)
        return summary["status"], summary
    writer = RunWriter(folder)
    with locked(folder):
        if writer.has_results():
            if not same_run(
                checked(stored_values(folder)).model_dump(), checked(values).model_dump()
            ):
                raise InputError(
                    f"{shown(folder)} holds a run with other settings. Give this sweep another "
                    "hydra.sweep.dir."
                )
            with suppress(InputError):
                if (summary := read_summary(folder))["status"] != "interrupted":
                    print(f"{name} is finished already: {summary['status']}.", flush=True)
                    return summary["status"], summary
        try:
            # Thread counts decide roundings, and must not depend on how many jobs run at once.
            if isinstance(values.get("device"), dict) and values["device"].get("threads") is None:
                values["device"]["threads"] = 1
            if not writer.has_results():
                writer.write_config(values)
            job = _job(values, overrides, folder)
            _run(Job(job.config, folder, name, group))
        except signals.Interrupted:
            raise
        except (Exception, SystemExit) as error:
            writer.write_error(_describe(error))
            raise
        summary = read_summary(folder)
        return summary["status"], summary


def _job(values: dict[str, Any], overrides: list[str], folder: Path) -> Job:
    if values.get("resume") is not None:
        folder = Path(str(values["resume"])).expanduser().absolute()
        values = {**resumed_values(folder, values, overrides), "resume": str(folder)}
    config = checked(values)
    check_stop_rule(config)
    return Job(config, folder, name=str(config.label or folder.name))


def _run(job: Job) -> None:
    if launched_rank() is None and (count := process_count(job.config.device)) > 1:
        run_in_processes(job, count)
    else:
        # Only now, as importing Lightning takes seconds.
        from tsa.training.run import run

        run(job)
    signals.StopRequest.raise_if_made()


def _objective(summary: dict[str, Any]) -> float:
    objective = summary.get("objective")
    return math.inf if objective is None else float(objective)


def _describe(error: BaseException) -> str:
    cause = f"{type(error).__name__}: {error}"
    return plain_message(error) or f"{cause}\n{''.join(traceback.format_exception(error))}"

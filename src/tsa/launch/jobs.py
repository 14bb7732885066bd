"""Starts, resumes or skips the run in a job's folder."""

import os
import shutil
import sys
import time
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from tsa.config.checking import check_stop_rule, checked
from tsa.config.composed import plain_values, resumed_values
from tsa.errors import InputError
from tsa.launch import job_folders, other_ranks, processes, submitit_jobs, sweep
from tsa.runs import layout
from tsa.runs.lock import FolderInUse, locked
from tsa.runs.own_files import recording_own_files
from tsa.runs.reader import read_summary
from tsa.runs.writer import RunWriter
from tsa.training.job import Job, launched_rank, pasteable, shown
from tsa.training.stopping import StopRequest


def run_alone(
    config: DictConfig, overrides: list[str], folder: Path, is_folder_given: bool
) -> dict[str, Any]:
    """Return the run's summary. A run resumes in place, unless another `folder` was given."""
    values, original = plain_values(config, overrides), folder
    if values.get("resume") == "auto":
        values["resume"] = str(folder) if (folder / layout.CONFIG).exists() else None
    if not (is_new := values.get("resume") is None):
        original = Path(str(values["resume"])).expanduser().absolute()
        values = {**resumed_values(original, values, overrides), "resume": str(original)}
    is_copy = is_folder_given and original.resolve() != folder.resolve()
    job = _checked_job(values, folder if is_copy else original)
    writer = RunWriter(job.folder)
    with locked(job.folder):
        if (is_new or is_copy) and (writer.has_results() or (folder / layout.CONFIG).exists()):
            raise InputError(
                f"{shown(folder)} already holds a run. Go on with it by "
                f"resume={pasteable(folder)}, or give another hydra.run.dir."
            )
        if is_copy:
            _copy_run(original, folder)
        elif is_new:
            writer.write_config(job.values())
        try:
            return _train(job)
        except Exception:
            if is_new and not writer.has_results():
                writer.withdraw()
            raise


def run_in_sweep(
    config: DictConfig, overrides: list[str], folder: Path, is_root_given: bool, hydra: Any
) -> dict[str, Any]:
    """Return the run's summary, or a status of "failed". A failure does not end the sweep."""
    name, started = job_folders.job_name(overrides), time.monotonic()
    try:
        with other_ranks.leading():
            values = plain_values(config, overrides)
            if values.get("resume") in (None, "auto"):
                folder = job_folders.earlier_folder(folder, overrides, values)
                submitit_jobs.announce_folder(folder)
                group = Path(hydra.sweep.dir).absolute().name
                summary = _bring_up_to_date({**values, "resume": None}, overrides, folder, group)
            else:
                # Jobs that resume one run in different ways cannot all do so in its folder.
                is_copy = is_root_given or bool(set(job_folders.swept_keys()) - {"resume"})
                if is_copy and (folder / layout.CONFIG).exists():
                    config = config.copy()
                    config.resume = str(folder)
                submitit_jobs.announce_folder(folder if is_copy else Path(values["resume"]))
                summary = run_alone(config, overrides, folder, is_copy)
    except (Exception, SystemExit) as error:
        if StopRequest.number:
            submitit_jobs.announce_folder(folder)
        StopRequest.raise_if_made()
        print(f"{name} failed: {processes.describe(error)}", file=sys.stderr, flush=True)
        summary = {"status": "failed"}
    sweep.record(summary.get("outcome", summary["status"]), folder.name, hydra.job.id, started)
    if "SUBMITIT_FOLDER" not in os.environ:
        sweep.print_progress()
    return summary


def _bring_up_to_date(
    values: dict[str, Any], overrides: list[str], folder: Path, group: str
) -> dict[str, Any]:
    from tsa.training.data_digest import record_user_data

    name, writer, device = job_folders.job_name(overrides), RunWriter(folder), values.get("device")
    # Thread counts decide roundings, and must not depend on how many jobs share the machine.
    shares_cpus = os.environ.get("SUBMITIT_EXECUTOR") != "slurm"
    if shares_cpus and isinstance(device, dict) and device.get("threads") is None:
        device["threads"] = 1
    with _locked_in_turn(folder):
        if writer.has_results():
            job_folders.set_aside_if_outdated(folder, checked(values), overrides)
        with suppress(InputError):
            if (summary := read_summary(folder))["status"] != "interrupted":
                has_diverged = summary["status"] == "diverged"
                ending = ": it diverged" if has_diverged else ""
                print(f"{name} is finished already{ending}.", flush=True)
                return summary if has_diverged else {**summary, "outcome": sweep.EARLIER}
        try:
            writer.clear_error()
            if not writer.has_results():
                writer.write_config(values)
            job = replace(_checked_job(values, folder), name=name, sweep=group)
            if not writer.checkpoint.exists():
                record_user_data(folder, job.config, job_folders.data_cache)
            return _train(job)
        except (Exception, SystemExit) as error:
            StopRequest.raise_if_made()
            writer.write_error(processes.describe(error))
            raise


def _checked_job(values: dict[str, Any], folder: Path) -> Job:
    config = checked(values)
    check_stop_rule(config)
    return Job(config, folder, name=str(config.label or folder.name))


def _train(job: Job) -> dict[str, Any]:
    """Train with the ranks that were launched, in new processes, or in this one alone."""
    with recording_own_files(job.folder, job.values()):
        if launched_rank() is not None:
            with other_ranks.joined(job):
                processes.run_here(job)
        elif (count := processes.process_count(job.config.device)) > 1:
            processes.run_in_processes(job, count)
        else:
            processes.run_here(job)
    return read_summary(job.folder)


def _locked_in_turn(folder: Path) -> ExitStack:
    """Wait for the lock. A search may propose one job twice, and the second can use the result."""
    stack, is_announced = ExitStack(), False
    while True:
        with suppress(FolderInUse):
            stack.enter_context(locked(folder))
            return stack
        if not is_announced:
            print(f"Waiting for the run that is writing to {shown(folder)}.", flush=True)
        is_announced = True
        time.sleep(0.5)


def _copy_run(original: Path, folder: Path) -> None:
    """Copy the checkpoints first: the rows must reach as far, and the original may be running."""
    checkpoints = sorted((original / layout.CHECKPOINT).parent.rglob("*.ckpt"))
    names = (layout.METRICS, layout.SUMMARY, layout.OWN_FILES, layout.CONFIG)
    for path in filter(Path.exists, [*checkpoints, *(original / name for name in names)]):
        (copy := folder / path.relative_to(original)).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(path, copy)

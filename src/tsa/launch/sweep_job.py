"""One job of a sweep: it starts, goes on or is found finished, and its failure is only recorded."""

import sys
import time
import traceback
from contextlib import ExitStack, suppress
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from tsa.config.checking import checked
from tsa.config.composed import plain_values
from tsa.errors import InputError, plain_message
from tsa.launch import job_folders, slurm, sweep
from tsa.launch.other_ranks import leading
from tsa.launch.single_job import checked_job, execute, run_single_job
from tsa.runs import layout
from tsa.runs.lock import FolderInUse, locked
from tsa.runs.reader import read_summary
from tsa.runs.writer import RunWriter
from tsa.training.job import shown
from tsa.training.stopping import Interrupted, StopRequest


def run_sweep_job(
    config: DictConfig, overrides: list[str], folder: Path, root: Path, is_root_given: bool = False
) -> dict[str, Any]:
    """The run's summary, or a status of "failed"."""
    name = job_folders.job_name(overrides)
    try:
        with leading():
            values = plain_values(config, overrides)
            if values.get("resume") in (None, "auto"):
                folder = job_folders.earlier_folder(folder, overrides, values)
                summary = _finish({**values, "resume": None}, overrides, folder, root.name)
            else:
                # Jobs that go on from one run in different ways cannot all do so in its folder.
                is_copied = is_root_given or bool(set(job_folders.swept_keys()) - {"resume"})
                if is_copied and (folder / layout.CONFIG).exists():
                    config = config.copy()
                    config.resume = str(folder)
                summary = run_single_job(config, overrides, folder, is_copied)
    except Interrupted:
        raise
    except (Exception, SystemExit) as error:
        StopRequest.raise_if_made()
        print(f"{name} failed: {_describe(error)}", file=sys.stderr, flush=True)
        summary = {"status": "failed"}
    is_old_news = summary.get("is_earlier") and summary["status"] != "diverged"
    sweep.record(root, folder, sweep.EARLIER if is_old_news else summary["status"])
    return summary


def _finish(
    values: dict[str, Any], overrides: list[str], folder: Path, group: str
) -> dict[str, Any]:
    name, writer = job_folders.job_name(overrides), RunWriter(folder)
    # Thread counts decide roundings, and must not depend on how many jobs share the machine.
    device = values.get("device")
    if (
        isinstance(device, dict)
        and device.get("threads") is None
        and not slurm.has_own_allocation()
    ):
        device["threads"] = 1
    with _locked_in_turn(folder):
        if writer.has_results():
            _set_aside_if_outdated(values, overrides, folder)
        with suppress(InputError):
            if (summary := read_summary(folder))["status"] != "interrupted":
                ending = ": it diverged" if summary["status"] == "diverged" else ""
                print(f"{name} is finished already{ending}.", flush=True)
                return {**summary, "is_earlier": True}
        try:
            if not writer.has_results():
                writer.write_config(values)
            execute(replace(checked_job(values, [], folder), name=name, sweep=group))
        except Interrupted:
            raise
        except (Exception, SystemExit) as error:
            writer.write_error(_describe(error))
            raise
        return read_summary(folder)


def _set_aside_if_outdated(values: dict[str, Any], overrides: list[str], folder: Path) -> None:
    as_released = deepcopy(values)
    job_folders.keep_old_default(folder, as_released)
    config = checked(as_released)
    if not job_folders.is_named_for(folder, overrides) and job_folders.changed_settings(
        folder, config
    ):
        raise InputError(
            f"{shown(folder)} holds a run with other settings. Give this sweep another "
            "hydra.sweep.dir."
        )
    if change := job_folders.what_changed(folder, config):
        place = shown(job_folders.set_aside(folder))
        name = job_folders.job_name(overrides)
        print(f"{name} starts anew, as {change} changed. The old run is in {place}.", flush=True)
    else:
        values.update(as_released)


def _locked_in_turn(folder: Path) -> ExitStack:
    """A search may propose one job twice at once, and the second can use the first's result."""
    stack, is_told = ExitStack(), False
    while True:
        try:
            stack.enter_context(locked(folder))
        except FolderInUse:
            if not is_told:
                print(f"Waiting for the run that is writing to {shown(folder)}.", flush=True)
            is_told = True
            time.sleep(0.5)
        else:
            return stack


def _describe(error: BaseException) -> str:
    cause = f"{type(error).__name__}: {error}"
    return plain_message(error) or f"{cause}\n{''.join(traceback.format_exception(error))}"

"""One job of a sweep: it starts, goes on or is found finished, and its failure is only recorded."""

import sys
import traceback
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from tsa.config.checking import checked
from tsa.config.composed import plain_values, same_run, stored_values
from tsa.errors import InputError, plain_message
from tsa.launch import sweep
from tsa.launch.single_job import checked_job, execute, run_single_job
from tsa.runs.lock import locked
from tsa.runs.reader import read_summary
from tsa.runs.writer import RunWriter
from tsa.training import signals
from tsa.training.job import shown


def run_sweep_job(
    config: DictConfig, overrides: list[str], folder: Path, root: Path
) -> dict[str, Any]:
    """The run's summary, or a status of "failed"."""
    name = sweep.job_name(overrides)
    with signals.handled_with(signals.stop_at_once):
        signals.StopRequest.raise_if_made()
        try:
            if config.get("resume") is not None:
                summary = run_single_job(config, overrides, folder)
            else:
                with locked(folder):
                    summary = _finish(plain_values(config, overrides), folder, name, root.name)
        except signals.Interrupted:
            raise
        except (Exception, SystemExit) as error:
            print(f"{name} failed: {_describe(error)}", file=sys.stderr, flush=True)
            summary = {"status": "failed"}
    sweep.record(root, folder, summary["status"])
    return summary


def _finish(values: dict[str, Any], folder: Path, name: str, group: str) -> dict[str, Any]:
    writer = RunWriter(folder)
    if writer.has_results():
        if not same_run(*(checked(v).model_dump() for v in (stored_values(folder), values))):
            raise InputError(
                f"{shown(folder)} holds a run with other settings. Give this sweep another "
                "hydra.sweep.dir."
            )
        with suppress(InputError):
            if (summary := read_summary(folder))["status"] != "interrupted":
                print(f"{name} is finished already: {summary['status']}.", flush=True)
                return summary
    # Thread counts decide roundings, and must not depend on how many jobs run at once.
    if isinstance(values.get("device"), dict) and values["device"].get("threads") is None:
        values["device"]["threads"] = 1
    try:
        if not writer.has_results():
            writer.write_config(values)
        execute(replace(checked_job(values, [], folder), name=name, sweep=group))
    except signals.Interrupted:
        raise
    except (Exception, SystemExit) as error:
        writer.write_error(_describe(error))
        raise
    return read_summary(folder)


def _describe(error: BaseException) -> str:
    cause = f"{type(error).__name__}: {error}"
    return plain_message(error) or f"{cause}\n{''.join(traceback.format_exception(error))}"

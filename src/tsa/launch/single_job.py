"""A new run in a folder of its own, or a resumed one in its old folder."""

from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from tsa.config.checking import check_stop_rule, checked
from tsa.config.composed import plain_values, resumed_values
from tsa.errors import InputError
from tsa.launch.processes import process_count, run_in_processes
from tsa.runs import layout
from tsa.runs.lock import locked
from tsa.runs.reader import read_summary
from tsa.runs.writer import RunWriter
from tsa.training import signals
from tsa.training.job import Job, launched_rank, shown


def run_single_job(config: DictConfig, overrides: list[str], folder: Path) -> dict[str, Any]:
    """The run's summary; nothing in the ranks after the first, which leave the folder alone."""
    job = checked_job(plain_values(config, overrides), overrides, folder)
    if launched_rank():
        execute(job)
        return {}
    writer, is_new = RunWriter(job.folder), job.config.resume is None
    with locked(job.folder):
        if is_new:
            if writer.has_results() or (job.folder / layout.CONFIG).exists():
                raise InputError(
                    f"{shown(job.folder)} already holds a run. Go on with it by "
                    f"resume={shown(job.folder)}, or give another hydra.run.dir."
                )
            writer.write_config(job.values())
        try:
            execute(job)
        except Exception:
            if is_new and not writer.has_results():
                writer.withdraw()
            raise
        return read_summary(job.folder)


def checked_job(values: dict[str, Any], overrides: list[str], folder: Path) -> Job:
    if values.get("resume") is not None:
        folder = Path(str(values["resume"])).expanduser().absolute()
        values = {**resumed_values(folder, values, overrides), "resume": str(folder)}
    config = checked(values)
    check_stop_rule(config)
    return Job(config, folder, name=str(config.label or folder.name))


def execute(job: Job) -> None:
    """Make the run, in this process or in several new ones."""
    if launched_rank() is None and (count := process_count(job.config.device)) > 1:
        run_in_processes(job, count)
    else:
        try:
            # Only now, as importing Lightning takes seconds.
            from tsa.training.run import run
        finally:
            # An import that a signal cuts short may turn it into an error of its own.
            signals.StopRequest.raise_if_made()
        run(job)
    signals.StopRequest.raise_if_made()

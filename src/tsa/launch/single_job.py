"""A new run in a folder of its own, or a resumed one."""

import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from tsa.config.checking import check_stop_rule, checked
from tsa.config.composed import plain_values, resumed_values
from tsa.errors import InputError
from tsa.launch import other_ranks
from tsa.launch.processes import process_count, run_here, run_in_processes
from tsa.runs import layout
from tsa.runs.atomic import write_whole
from tsa.runs.lock import locked
from tsa.runs.own_files import changed_files, own_file_digests, record_own_files
from tsa.runs.reader import read_summary
from tsa.runs.writer import RunWriter
from tsa.training.job import Job, launched_rank, pasteable, shown


def run_single_job(
    config: DictConfig, overrides: list[str], folder: Path, is_folder_given: bool = False
) -> dict[str, Any]:
    """The run's summary. A resumed run goes on in place, unless another `folder` was given."""
    values = plain_values(config, overrides)
    if values.get("resume") == "auto":
        values["resume"] = str(folder) if (folder / layout.CONFIG).exists() else None
    job = checked_job(values, overrides, folder)
    is_new, original = job.config.resume is None, job.folder
    if is_copy := is_folder_given and original.resolve() != folder.resolve():
        job = replace(job, folder=folder, name=str(job.config.label or folder.name))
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
            execute(job)
        except Exception:
            if is_new and not writer.has_results():
                (folder / layout.OWN_FILES).unlink(missing_ok=True)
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
    """Make the run: in this process, with the ranks that were launched, or in new processes."""
    with _own_files_recorded(job):
        if launched_rank() is not None:
            other_ranks.start(job)
            run_here(job)
        elif (count := process_count(job.config.device)) > 1:
            run_in_processes(job, count)
        else:
            run_here(job)


@contextmanager
def _own_files_recorded(job: Job) -> Iterator[None]:
    """A resumed run that is refused, or takes no step, is not marked with the new versions."""
    record, metrics = job.folder / layout.OWN_FILES, job.folder / layout.METRICS
    if not (job.folder / layout.CHECKPOINT).exists():
        record.unlink(missing_ok=True)
    digests = own_file_digests(job.values())
    if files := changed_files(job.folder, digests):
        print(f"Warning: {', '.join(files)} changed since this run last ran.", file=sys.stderr)
    before = record.read_bytes() if record.exists() else None
    size = metrics.stat().st_size if metrics.exists() else 0
    record_own_files(job.folder, digests)
    try:
        yield
    finally:
        if metrics.exists() and metrics.stat().st_size == size and record.exists():
            if before:
                write_whole(record, before)
            else:
                record.unlink()


def _copy_run(original: Path, folder: Path) -> None:
    """The checkpoints go first, as the rows must reach as far, and the original may be running."""
    checkpoints = Path(layout.CHECKPOINT).parent
    for path in sorted((original / checkpoints).rglob("*.ckpt")):
        (copy := folder / path.relative_to(original)).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(path, copy)
    for name in (layout.METRICS, layout.SUMMARY, layout.OWN_FILES, layout.CONFIG):
        if (original / name).exists():
            shutil.copyfile(original / name, folder / name)

"""Watches the jobs of Hydra's submitit launchers, on Slurm or on this machine.

The launchers themselves only wait for each result. They show no job ids, leave the jobs running on
Ctrl-C, and abandon the sweep when one job is killed.
"""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import submitit
from hydra.core.utils import JobReturn, JobStatus

from tsa.errors import InputError
from tsa.launch import job_folders, signals, sweep
from tsa.runs import layout
from tsa.runs.atomic import write_whole
from tsa.runs.writer import RunWriter
from tsa.training.job import shown
from tsa.training.stopping import StopRequest

_LONGEST_POLL_SECONDS = 30
_KILLED = "It ended without a result. Most often the system has killed it for lack of memory."
_NOT_REQUEUED = "It was not requeued, as after too many time limits. Launch again to go on."
_ENDINGS = {
    **dict.fromkeys(("COMPLETED", "FAILED", "CANCELLED"), ""),
    "OUT_OF_MEMORY": "Slurm killed it for lack of memory. Raise hydra.launcher.mem_gb.",
    "TIMEOUT": "Slurm killed it at its time limit. Raise hydra.launcher.signal_delay_s.",
    "PREEMPTED": "Slurm pre-empted it, and did not requeue it.",
    "DEADLINE": "It could not end before its deadline.",
    "NODE_FAIL": "Its node failed.",
    "BOOT_FAIL": "Its node did not boot.",
}
"""Slurm's final states, and the cause that each gives for a job that left no result."""


def install(is_slurm: bool) -> None:
    """Replace the executor that the launchers use, as Hydra has no hook around their jobs."""
    if is_slurm and not shutil.which("srun"):
        raise InputError("Slurm's srun is not on the PATH. Try hydra/launcher=submitit_local.")
    # Otherwise a job whose rank is killed keeps its nodes until torch's timeout.
    os.environ.setdefault("SLURM_KILL_BAD_EXIT", "1")
    vars(submitit)["AutoExecutor"] = WatchingExecutor


def announce_folder(folder: Path) -> None:
    """Tell the launching process where this job trains, and which signal has stopped it, if any."""
    if "SUBMITIT_FOLDER" in os.environ:
        note = json.dumps([str(folder.expanduser().absolute()), StopRequest.number])
        write_whole(_note_path(submitit.JobEnvironment()), note.encode())


def _note_path(job: Any) -> Path:
    return Path(job.paths.submitted_pickle).with_suffix(".run")


class WatchingExecutor(submitit.AutoExecutor):
    def map_array(self, launcher: Any, overrides: Any, *others: Any) -> list[Any]:  # type: ignore[override]
        """Submit the jobs, and return once all have ended. A signal cancels them."""
        # Even a second Ctrl-C must wait until the jobs are cancelled.
        with signals.handled_with(lambda number, _: setattr(StopRequest, "number", number)):
            # Local jobs inherit the mask. Otherwise Ctrl-C makes submitit kill them as they save.
            mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
            try:
                jobs = super().map_array(launcher, overrides, *others)
            except submitit.core.utils.FailedJobError as error:
                raise InputError(f"Slurm refuses the jobs: {error}") from error
            finally:
                signal.pthread_sigmask(signal.SIG_SETMASK, mask)
            names = dict(zip(jobs, map(job_folders.job_name, overrides), strict=True))
            for job, name in names.items():
                print(f"Submitted job {job.job_id}: {name}")
            print("Waiting for the jobs. Ctrl-C cancels them.", flush=True)
            results = _watch(names, self.cluster == "slurm")
        StopRequest.raise_if_made()
        worst = JobReturn(status=JobStatus.COMPLETED)
        worst.return_value = sweep.job_score({}, launcher.config, launcher.config.hydra)
        # The launcher asks each job for its tasks' results, and takes the first.
        return [SimpleNamespace(results=partial(list, [results[job] or worst])) for job in jobs]


def _watch(names: dict[Any, str], is_slurm: bool) -> dict[Any, JobReturn | None]:
    """Wait for the jobs, and print the sweep's progress. Return each job's result."""
    results: dict[Any, JobReturn | None] = {}
    states: dict[str, str] = {}
    started, done, at_once, is_cancelled = time.monotonic(), len(sweep.recorded()), 1, False
    while waiting := [job for job in names if job not in results]:
        pause = min(1 + (time.monotonic() - started) / 20, _LONGEST_POLL_SECONDS)
        for _ in range(round(5 * pause)):
            time.sleep(0 if StopRequest.number and not is_cancelled else 0.2)
        # A local job that is still starting may miss the signal, so it is repeated.
        if StopRequest.number and not (is_cancelled and is_slurm):
            _cancel([job.job_id for job in waiting], is_slurm)
        if StopRequest.number and not is_cancelled:
            print("Cancelled the jobs, which save first. Launch again to go on.", flush=True)
            is_cancelled, started = True, time.monotonic()
            signals.handle_with(signals.stop_after_step)
        states = _queue_states(states) if is_slurm else {}
        at_once = max(at_once, list(states.values()).count("RUNNING") if states else len(waiting))
        for job in waiting:
            state = states.get(job.job_id)
            if state in _ENDINGS or (state is None and job.done()):
                ending = "CANCELLED" if is_cancelled else state or job.state.split()[0]
                results[job] = _settle(job, names[job], ending)
        if len(sweep.recorded()) > done:
            done = len(sweep.recorded())
            sweep.print_progress(at_once)
    return results


def _queue_states(earlier: dict[str, str]) -> dict[str, str]:
    """Ask squeue, as submitit relies on sacct, which is slow to change and may be turned off."""
    command = ["squeue", "--all", "--array", "--noheader", "--states=all", "--format=%i %T"]
    with suppress(OSError, subprocess.CalledProcessError):
        lines = subprocess.check_output([*command, f"--user={os.getuid()}"], text=True).splitlines()
        # Slurm forgets a job some minutes after it has ended.
        return dict.fromkeys(earlier, "FAILED") | dict(line.split() for line in lines)
    return earlier


def _cancel(ids: list[str], is_slurm: bool) -> None:
    if not is_slurm:
        for number in ids:
            with suppress(ProcessLookupError):
                os.kill(int(number), signal.SIGTERM)
    elif subprocess.call(["scancel", *ids], start_new_session=True):
        sys.exit(f"The jobs could not be cancelled, and go on. Run: scancel {' '.join(ids)}")


def _settle(job: Any, name: str, state: str) -> JobReturn | None:
    """Return an ended job's result. Record and explain the end of one that could not do so."""
    first = job.task(0)
    # `done` also refreshes a network file system's view of the folder.
    if first.done() and first.paths.result_pickle.exists() and not first.exception():
        return first.result()
    note, logs = _note_path(job), shown(first.paths.stderr.parent)
    folder, number = json.loads(note.read_text()) if note.exists() else (None, 0)
    # When one rank is killed, srun ends the others with SIGTERM.
    has_stopped = number and (number, state) != (signal.SIGTERM, "FAILED")
    outcome = next((line[0] for line in sweep.recorded() if line[2] == job.job_id), None)
    cause = _NOT_REQUEUED if has_stopped and state != "CANCELLED" else _ENDINGS.get(state, "")
    if outcome is None:
        outcome = "interrupted" if has_stopped or state == "CANCELLED" else "failed"
        sweep.record(outcome, Path(folder).name if folder else name, job.job_id)
        if folder and outcome == "failed" and not Path(folder, layout.ERROR).exists():
            RunWriter(Path(folder)).write_error(cause or _KILLED)
    if folder and outcome == "failed" and (error := Path(folder, layout.ERROR)).exists():
        cause = error.read_text(encoding="utf-8").partition("\n")[0]
    ending = f"{sweep.FAILURES.get(outcome, 'left no result')}. {cause}".strip()
    print(f"Job {job.job_id} ({name}) {ending}\n  Its logs: {logs}", file=sys.stderr, flush=True)
    return None

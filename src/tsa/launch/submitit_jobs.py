"""Watches the jobs of Hydra's submitit launchers, on Slurm or on this machine.

The launchers themselves only wait for each result. They show no job ids, leave the jobs running on
Ctrl-C, and abandon the sweep when one job is killed.
"""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import submitit
from hydra.core.utils import JobReturn, JobStatus

from tsa.launch import job_folders, rank_errors, signals, sweep
from tsa.runs import layout
from tsa.runs.atomic import write_whole
from tsa.runs.writer import RunWriter
from tsa.training.job import shown
from tsa.training.stopping import StopRequest

_LONGEST_POLL_SECONDS = 30
_KILLED = "It ended without a result. Most often the system has killed it for lack of memory."
_ENDINGS = {
    "COMPLETED": _KILLED,
    "FAILED": _KILLED,
    "CANCELLED": "",
    "OUT_OF_MEMORY": "Slurm killed it for lack of memory. Raise hydra.launcher.mem_gb.",
    "TIMEOUT": "Slurm killed it at its time limit. Raise hydra.launcher.signal_delay_s.",
    "PREEMPTED": "Slurm pre-empted it, and did not requeue it.",
    "DEADLINE": "It could not end before its deadline.",
    "NODE_FAIL": "Its node failed.",
    "BOOT_FAIL": "Its node did not boot.",
}
"""Slurm's final states, and what each means for a job that has recorded no outcome."""


def install() -> None:
    """Replace the executor that the launchers use, as Hydra takes no launcher from a package."""
    vars(submitit)["AutoExecutor"] = WatchingExecutor


def announce_folder(folder: Path, has_stopped: bool = False) -> None:
    """Tell the launching process where this job trains, and whether a signal has stopped it."""
    if "SUBMITIT_FOLDER" in os.environ:
        note = json.dumps([str(folder.expanduser().absolute()), has_stopped])
        write_whole(_note_path(submitit.JobEnvironment()), note.encode())


def _note_path(job: Any) -> Path:
    return Path(job.paths.submitted_pickle).with_suffix(".run")


class WatchingExecutor(submitit.AutoExecutor):
    def map_array(self, launcher: Any, overrides: Any, *others: Any) -> list[Any]:  # type: ignore[override]
        """Submit the jobs, and return once all have ended. A signal cancels them."""
        with signals.handled_with(signals.stop_after_step):
            # Local jobs inherit the mask. Ctrl-C would else make submitit kill them as they save.
            mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
            try:
                jobs = super().map_array(launcher, overrides, *others)
            finally:
                signal.pthread_sigmask(signal.SIG_SETMASK, mask)
            names = dict(zip(jobs, map(job_folders.job_name, overrides), strict=True))
            for job, name in names.items():
                print(f"Submitted job {job.job_id}: {name}", flush=True)
            print("Waiting for the jobs. Ctrl-C cancels them.", flush=True)
            results = _watch(names, self.cluster == "slurm")
        StopRequest.raise_if_made()
        metric = str(launcher.config.get("optimized_metric", "objective"))
        worst = JobReturn(status=JobStatus.COMPLETED)
        worst.return_value = sweep.job_score({}, metric, launcher.config.hydra)
        return [SimpleNamespace(results=[results[job] or worst].copy) for job in jobs]


def _watch(names: dict[Any, str], is_slurm: bool) -> dict[Any, JobReturn | None]:
    results: dict[Any, JobReturn | None] = {}
    states: dict[str, str] = {}
    started = next_poll = time.monotonic()
    done, at_once, is_cancelled = len(sweep.recorded()), 1, False
    while waiting := [job for job in names if job not in results]:
        time.sleep(0.2)
        if StopRequest.number and not is_cancelled:
            print("Cancelling the jobs, which save first. Launch again to go on.", flush=True)
            next_poll, started = 0, time.monotonic()
        if (now := time.monotonic()) < next_poll:
            continue
        next_poll = now + min(1 + (now - started) / 20, _LONGEST_POLL_SECONDS)
        # A local job that is still starting may miss the signal, and so it is repeated.
        if StopRequest.number and not (is_cancelled and is_slurm):
            is_cancelled = True
            _cancel([job.job_id for job in waiting], is_slurm)
        if is_slurm:
            states = _queue_states(states)
        running = list(states.values()).count("RUNNING") if is_slurm else len(waiting)
        at_once = max(at_once, running)
        for job in waiting:
            state = states.get(job.job_id)
            if state in _ENDINGS or (state is None and job.done()):
                ending = "CANCELLED" if is_cancelled else state or job.state.split()[0]
                results[job] = _settle(job, names[job], ending)
        if done < (done := len(sweep.recorded())):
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
    elif subprocess.call(["scancel", *ids]):
        sys.exit(f"The jobs could not be cancelled, and go on. Run: scancel {' '.join(ids)}")


def _settle(job: Any, name: str, state: str) -> JobReturn | None:
    """Return an ended job's result. Record and explain the end of one that could not do so."""
    first = job.task(0)
    # `done` also refreshes a network file system's view of the folder.
    if first.done() and first.paths.result_pickle.exists() and not first.exception():
        return first.result()
    note, log = _note_path(job), first.paths.stderr
    place, has_stopped = json.loads(note.read_text()) if note.exists() else (None, False)
    cause = _ENDINGS.get(state, _KILLED) if place else "It ended before its run began."
    outcome = next((line[0] for line in sweep.recorded() if line[2] == job.job_id), None)
    if outcome is None:
        outcome = "stopped" if has_stopped or state == "CANCELLED" else "failed"
        sweep.record(outcome, Path(place).name if place else name, job.job_id)
        if place and outcome == "failed":
            cause = rank_errors.collect(Path(place)) or cause
            RunWriter(Path(place)).write_error(f"{cause}\nIts log is {log}.")
    elif place and (error := Path(place, layout.ERROR)).exists():
        cause = error.read_text(encoding="utf-8")
    else:
        cause = ""
    line = f"Job {job.job_id} ({name}) {sweep.FAILURES.get(outcome, 'left no result')}."
    if cause and (outcome == "failed" or cause != _KILLED):
        line += f" {cause.splitlines()[0]}"
    print(f"{line} Logs: {shown(log.parent)}", file=sys.stderr, flush=True)
    return None

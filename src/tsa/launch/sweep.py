"""Follows a sweep or a search: how far it is, how its jobs ended, and each job's score."""

import fcntl
import json
import math
import multiprocessing
import os
import time
from collections import Counter
from contextlib import suppress
from datetime import timedelta
from pathlib import Path
from types import FrameType
from typing import Any

from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.experimental.callback import Callback
from joblib import effective_n_jobs
from omegaconf import DictConfig, OmegaConf

from tsa.config.checking import offer
from tsa.config.composed import written_overrides
from tsa.config.targets import higher_is_better
from tsa.errors import InputError
from tsa.launch import job_folders, signals
from tsa.runs import layout
from tsa.runs.lock import is_in_use
from tsa.runs.reader import is_number
from tsa.training.job import launched_rank, pasteable, shown

FINISHED = ("budget", "reached")
EARLIER = "finished earlier"
_SUCCESSES = {
    "budget": "finished",
    "reached": "reached the target loss",
    EARLIER: "had finished in an earlier launch",
}
FAILURES = {"interrupted": "got interrupted", "diverged": "diverged", "failed": "failed"}
_LEDGER = "jobs.log"
_PLAN = "TSA_SWEEP"
"""The variable that tells each job the sweep's folder, its size, and where its ledger begins."""
_SAVE_SECONDS = 60


def register_resolver() -> None:
    OmegaConf.register_new_resolver("tsa_job_folder", job_folders.folder_name, replace=True)
    OmegaConf.register_new_resolver("tsa_direction", _direction_of, replace=True)


def root() -> Path:
    return Path(_plan().get("root") or HydraConfig.get().sweep.dir)


def _plan() -> dict[str, Any]:
    """Return what `SweepCallback` has found. Another primary config may leave that out."""
    return dict(json.loads(os.environ.get(_PLAN, "{}")))


def record(outcome: str, name: str, job_id: str, started: float | None = None) -> None:
    """Add a job to the ledger. `started` is a time of `time.monotonic`."""
    seconds = time.monotonic() - started if started else 0
    with suppress(OSError), (root() / _LEDGER).open("a", encoding="utf-8") as ledger:
        # Without a lock, two nodes that append to a network file may overwrite each other.
        with suppress(OSError):
            fcntl.lockf(ledger, fcntl.LOCK_EX)
        ledger.write(f"{outcome}\t{' '.join(name.split())}\t{job_id}\t{seconds:.1f}\n")


def recorded() -> list[list[str]]:
    """Return the outcome, folder, id and seconds of each job that has ended in this launch."""
    with suppress(OSError):
        lines = (root() / _LEDGER).read_text(encoding="utf-8").splitlines()
        jobs = [line.split("\t") for line in lines if line.count("\t") == 3]
        return jobs[_plan().get("earlier", 0) :]
    return []


def print_progress(at_once: int | None = None) -> None:
    """Print the jobs done, the failures, and the time left if `at_once` jobs run side by side."""
    total, jobs = _plan().get("total") or 0, recorded()
    counts = Counter(job[0] for job in jobs)
    parts = [f"{len(jobs)} of {total or '?'} jobs done"]
    parts += [f"{counts[key]} {words}" for key, words in FAILURES.items() if counts[key]]
    # Jobs that were skipped or failed say nothing about the length of the rest.
    lengths = [float(job[3]) for job in jobs if job[0] in FINISHED]
    if lengths and (left := total - len(jobs)) > 0:
        seconds = sum(lengths) / len(lengths) * left / (at_once or _plan()["at_once"])
        parts.append(f"about {timedelta(seconds=math.ceil(seconds))} left")
    print(f"Sweep: {', '.join(parts)}.", flush=True)


class SweepCallback(Callback):
    """Prepares and sums up a sweep, in the process that launches it."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        hydra: Any = config.hydra
        params = OmegaConf.to_container(hydra.sweeper).get("params") or {}  # type: ignore[union-attr]
        words = [*(f"{key}={value}" for key, value in params.items()), *written_overrides(hydra)]
        parser = OverridesParser.create(GlobalHydra.instance().config_loader())
        given = {each.key_or_group: each for each in parser.parse_overrides(words)}
        swept = {key: each for key, each in given.items() if each.is_sweep_override()}
        os.environ[job_folders.SWEPT_KEYS] = " ".join(swept)
        job_folders.data_cache.clear()
        choices = (each.sweep_iterator() for each in swept.values() if each.is_discrete_sweep())
        grid = math.prod(len(list(values)) for values in choices)
        at_once = effective_n_jobs(hydra.launcher.get("n_jobs") or 1)
        plan = {
            "root": str(Path(hydra.sweep.dir).absolute()),
            "total": hydra.sweeper.get("n_trials") if _is_search(hydra) else grid,
            "at_once": min(at_once, hydra.sweeper.get("n_jobs") or at_once),
        }
        os.environ[_PLAN] = json.dumps(plan)
        os.environ[_PLAN] = json.dumps(plan | {"earlier": len(recorded())})
        signals.handle_with(_stop_workers)
        if "submitit" in hydra.launcher._target_:
            from tsa.launch import submitit_jobs

            submitit_jobs.install("Slurm" in hydra.launcher._target_)

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        if launched_rank():
            return
        counts = Counter(job[0] for job in recorded())
        tally = ", ".join(
            f"{counts[key]} {'job' if counts[key] == 1 else 'jobs'} {words}"
            for key, words in (_SUCCESSES | FAILURES).items()
            if counts[key]
        )
        print(f"Sweep done: {tally}.\nTables and figures: tsa-report {pasteable(root())}")
        # To a search, a trial that diverged is an answer, unless they all did.
        is_search = _is_search(config.hydra) or "lr_schedule.scale" in job_folders.swept_keys()
        if is_search and counts["diverged"] < counts.total():
            del counts["diverged"]
        if any(counts[key] for key in FAILURES):
            raise SystemExit(f"Some jobs did not finish. {shown(root() / _LEDGER)} lists them.")


def _stop_workers(number: int, frame: FrameType | None) -> None:
    """Let jobs that run side by side save, as joblib kills them when this process stops."""
    signals.handle_with(signals.stop_at_once)
    workers = multiprocessing.active_children()
    for worker in workers:
        worker.terminate()
    deadline = time.monotonic() + _SAVE_SECONDS * bool(workers)
    folders = [lock.parent for lock in root().glob(f"*/{layout.LOCK}")]
    while time.monotonic() < deadline and any(map(is_in_use, folders)):
        time.sleep(0.1)
    signals.stop_at_once(number, frame)


def check_direction(config: DictConfig, hydra: Any) -> None:
    metric = str(config.get("optimized_metric"))
    if "accuracy" in metric and _direction(hydra, metric) == "minimize":
        raise InputError(
            f"The search would look for the lowest {metric}. Set hydra.sweeper.direction=maximize."
        )


def job_score(summary: dict[str, Any], config: DictConfig, hydra: Any) -> float:
    """Return `optimized_metric`, or the worst possible value for a job that did not finish."""
    metric = str(config.get("optimized_metric", "objective"))
    scores = {**summary.get("metrics", {}), **summary}
    is_finished = summary.get("status") in FINISHED
    if is_finished and is_number(scores.get(metric)):
        return float(scores[metric])
    if is_finished and _is_search(hydra):
        advice = " For a validation set, give data.val=0.1." if metric.startswith("val") else ""
        names = (name for name, value in scores.items() if is_number(value) and name != "format")
        raise InputError(
            f"optimized_metric={metric}, but the run has no such value.{advice} "
            + offer(metric, names, "names")
        )
    return -math.inf if _direction(hydra, metric) == "maximize" else math.inf


def _is_search(hydra: Any) -> bool:
    return not hydra.sweeper._target_.endswith(".BasicSweeper")


def _direction_of(metric: str, *, _root_: Any = None) -> str:
    metrics = _root_ and _root_.get("metrics")
    return "maximize" if higher_is_better(str(metric), metrics or {}) else "minimize"


def _direction(hydra: Any, metric: str) -> str:
    direction = hydra.sweeper.get("direction") or _direction_of(metric)
    return str(getattr(direction, "name", direction))

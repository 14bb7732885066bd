"""Watches over a sweep or a search: how its jobs ended, and the score that each gives back."""

import importlib.util
import math
import multiprocessing
import os
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path
from types import FrameType
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

from tsa.config.checking import offer
from tsa.config.composed import overridden_keys, written_overrides
from tsa.config.targets import higher_is_better
from tsa.errors import InputError
from tsa.launch import job_folders, signals
from tsa.runs import layout
from tsa.runs.lock import is_in_use
from tsa.runs.reader import is_number
from tsa.training.job import launched_rank, pasteable, shown

LEDGER = "jobs.log"
EARLIER = "finished earlier"
_SAVE_SECONDS = 60
_IN_WORDS = {
    "budget": "finished",
    "reached": "reached the target loss",
    EARLIER: "had finished in an earlier launch",
    "interrupted": "ran out of time",
    "diverged": "diverged",
    "failed": "failed",
}


def register_resolver() -> None:
    OmegaConf.register_new_resolver("tsa_job_folder", job_folders.folder_name, replace=True)
    OmegaConf.register_new_resolver("tsa_direction", direction_of, replace=True)
    OmegaConf.register_new_resolver("tsa_module_file", _module_file, replace=True)


def _module_file(name: str) -> str | None:
    spec = importlib.util.find_spec(name)
    return spec.origin if spec else None


def record(root: Path, folder: Path, outcome: str) -> None:
    with suppress(OSError), (root / LEDGER).open("a", encoding="utf-8") as ledger:
        ledger.write(f"{outcome}\t{folder.name}\n")


class SweepCallback(Callback):
    """Runs in the process that launches the sweep."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        params = OmegaConf.to_container(config.hydra.sweeper).get("params") or {}  # type: ignore[union-attr]
        given = written_overrides(config.hydra)
        parsed = OverridesParser.create().parse_overrides(given)
        fixed = {o.key_or_group for o in parsed if not o.is_sweep_override()}
        swept = set(overridden_keys([*given, *map(str, params)])) - fixed
        os.environ[job_folders.SWEPT_KEYS] = " ".join(swept)
        job_folders.fingerprints.clear()
        self._root = Path(config.hydra.sweep.dir).absolute()
        self._earlier_jobs = len(self._outcomes())
        signals.handle_with(self._stop_jobs)

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        if launched_rank():
            return
        counts = Counter(self._outcomes()[self._earlier_jobs :])
        tally = ", ".join(
            f"{counts[key]} {'job' if counts[key] == 1 else 'jobs'} {words}"
            for key, words in _IN_WORDS.items()
            if counts[key]
        )
        print(f"Sweep done: {tally}.\nTables and figures: tsa-report {pasteable(self._root)}")
        # To a search, a trial that diverged is an answer, unless they all did.
        searches = is_search(config.hydra) or "lr_schedule.scale" in job_folders.swept_keys()
        is_answered = searches and counts["diverged"] < counts.total()
        if counts["failed"] or counts["interrupted"] or (counts["diverged"] and not is_answered):
            raise SystemExit(f"Some jobs did not finish. {shown(self._root / LEDGER)} lists them.")

    def _outcomes(self) -> list[str]:
        with suppress(OSError):
            lines = (self._root / LEDGER).read_text(encoding="utf-8").splitlines()
            return [line.split("\t")[0] for line in lines]
        return []

    def _stop_jobs(self, number: int, frame: FrameType | None) -> None:
        """Let jobs that run side by side save, as joblib kills them when this process stops."""
        signals.handle_with(signals.stop_at_once)
        workers = multiprocessing.active_children()
        for worker in workers:
            worker.terminate()
        deadline = time.monotonic() + _SAVE_SECONDS
        while workers and time.monotonic() < deadline:
            if not any(is_in_use(lock.parent) for lock in self._root.glob(f"*/{layout.LOCK}")):
                break
            time.sleep(0.1)
        signals.stop_at_once(number, frame)


def is_search(hydra: Any) -> bool:
    return not hydra.sweeper._target_.endswith(".BasicSweeper")


def direction_of(metric: str, *, _root_: Any = None) -> str:
    metrics = _root_ and _root_.get("metrics")
    return "maximize" if higher_is_better(str(metric), metrics or {}) else "minimize"


def check_direction(hydra: Any, metric: str) -> None:
    if "accuracy" in metric and _direction(hydra, metric) == "minimize":
        raise InputError(
            f"The search would look for the lowest {metric}. Set hydra.sweeper.direction=maximize."
        )


def job_score(summary: dict[str, Any], metric: str, hydra: Any) -> float:
    """The metric's last value. A job that failed or diverged has the worst that there can be."""
    scores = {**summary.get("metrics", {}), **summary}
    is_finished = summary.get("status") in ("reached", "budget")
    if is_finished and is_number(scores.get(metric)):
        return float(scores[metric])
    if is_finished and is_search(hydra):
        advice = " For a validation set, give data.val=0.1." if metric.startswith("val") else ""
        names = (name for name, value in scores.items() if is_number(value) and name != "format")
        raise InputError(
            f"optimized_metric={metric}, but the run has no such value.{advice} "
            + offer(metric, names, "names")
        )
    return -math.inf if _direction(hydra, metric) == "maximize" else math.inf


def _direction(hydra: Any, metric: str) -> str:
    direction = hydra.sweeper.get("direction") or direction_of(metric)
    return str(getattr(direction, "name", direction))

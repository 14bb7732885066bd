"""Watches over a sweep from the process that launches it, and keeps count of how its jobs ended."""

import importlib.util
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

from tsa.config.composed import overridden_keys, written_overrides
from tsa.launch import job_folders, outdated, search, signals
from tsa.launch.job_folders import job_name as job_name
from tsa.runs import layout
from tsa.runs.lock import is_in_use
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
    OmegaConf.register_new_resolver("tsa_direction", search.direction_of, replace=True)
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
        outdated.fingerprints.clear()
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
        is_answered = search.is_search(config.hydra) and counts["diverged"] < counts.total()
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

"""Names a sweep's jobs, and keeps count of how they ended."""

import hashlib
import multiprocessing
import os
import re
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
from tsa.runs import layout
from tsa.runs.lock import is_in_use
from tsa.training import signals
from tsa.training.job import shown

LEDGER = "jobs.log"
# Launchers compose each job's config anew, but they all pass the environment on.
_SWEPT_KEYS = "TSA_SWEPT_KEYS"
_LONGEST_NAME = 100
_SAVE_SECONDS = 60


def register_resolver() -> None:
    OmegaConf.register_new_resolver("tsa_job_folder", _job_folder, replace=True)


def job_name(overrides: list[str]) -> str:
    """Those of a job's overrides that differ between the jobs of its sweep."""
    swept = os.environ.get(_SWEPT_KEYS, "").split()
    keys = overridden_keys(overrides)
    differing = [o for o, key in zip(overrides, keys, strict=True) if key in swept]
    return ",".join(sorted(o.lstrip("+") for o in differing or overrides)) or "job"


def record(root: Path, folder: Path, outcome: str) -> None:
    with suppress(OSError), (root / LEDGER).open("a") as ledger:
        ledger.write(f"{outcome}\t{folder.name}\n")


class SweepCallback(Callback):
    """Runs in the process that launches the sweep."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        params = OmegaConf.to_container(config.hydra.sweeper).get("params") or {}  # type: ignore[union-attr]
        given = written_overrides(config.hydra)
        parsed = OverridesParser.create().parse_overrides(given)
        fixed = {o.key_or_group for o in parsed if not o.is_sweep_override()}
        swept = set(overridden_keys([*given, *map(str, params)])) - fixed
        os.environ[_SWEPT_KEYS] = " ".join(swept)
        self._root = Path(config.hydra.sweep.dir).absolute()
        self._earlier_jobs = len(self._outcomes())
        signals.handle_with(self._stop_jobs)

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        counts = Counter(self._outcomes()[self._earlier_jobs :])
        tally = ", ".join(f"{count} {outcome}" for outcome, count in sorted(counts.items()))
        print(f"Sweep done: {tally}.\nTables and figures: tsa-report {shown(self._root)}")
        if counts["failed"] or counts["diverged"]:
            raise SystemExit(
                f"Some jobs failed or diverged. {shown(self._root / LEDGER)} lists them."
            )

    def _outcomes(self) -> list[str]:
        with suppress(OSError):
            return [line.split("\t")[0] for line in (self._root / LEDGER).read_text().splitlines()]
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


def _job_folder(*, _root_: DictConfig) -> str:
    """The job's name, and a digest of all its overrides, so that a new launch finds it again."""
    overrides = written_overrides(_root_.hydra)
    deciding = sorted(
        o for o in overrides if not o.lstrip("+").startswith(("logger", "checkpoint"))
    )
    digest = hashlib.sha256(repr(deciding).encode()).hexdigest()[:6]
    name = re.sub(r"[^\w=,.+-]+", "_", job_name(overrides), flags=re.ASCII)
    return f"{name[:_LONGEST_NAME]}_{digest}"

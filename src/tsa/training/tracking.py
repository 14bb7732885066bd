"""Sends a run to Weights & Biases. A failure there costs one warning, and the run continues."""

import os
import re
import secrets
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from tsa.config.schema import Logger
from tsa.runs.writer import RunWriter
from tsa.training.job import Job, pasteable
from tsa.training.stopping import StopRequest

_API_KEY = re.compile(r"wandb_v1_\w+|\b[0-9a-f]{40}\b")
_SETTINGS: dict[str, Any] = {
    "console": "off",
    "disable_git": True,
    "save_code": False,
    "init_timeout": 30,
    "finish_timeout": 120,
    "finish_timeout_raises": True,
}


class Tracker:
    """One W&B run. Its `hint` is a line that says where the run can be seen."""

    def __init__(self, job: Job, logger: Logger) -> None:
        self.hint = ""
        self._job, self._logger = job, logger
        self._run: Any = None
        self._unsent_rows: list[dict[str, Any]] = []
        self._has_failed = False
        os.environ["WANDB_ERROR_REPORTING"] = "false"
        os.environ.setdefault("WANDB_SILENT", "true")
        with self._guard("could not start"):
            self._open()

    def log(self, row: dict[str, Any]) -> None:
        if self._run is not None and not self._has_failed:
            with self._guard("stopped logging"):
                try:
                    self._run.log(row, step=row["step"])
                except ConnectionError:
                    # Slurm's SIGTERM also ends W&B's service. `finish` starts another.
                    self._unsent_rows.append(row)

    def finish(self, summary: dict[str, Any]) -> None:
        """Close the run, so that the next job of a sweep does not log into it."""
        if self._run is not None:
            with self._guard("could not finish"):
                try:
                    self._close(summary)
                except ConnectionError:
                    _stop_service()
                    self._open()
                    self._close(summary)
        _stop_service()

    def _open(self) -> None:
        import wandb

        # The settings also hold $WANDB_MODE, and the choice made by `wandb offline`.
        settings = wandb.setup().settings
        if self._logger.mode != "auto":
            settings.mode = self._logger.mode
        if settings.mode == "online":
            with self._guard("could not go online, and logs offline"):
                if wandb.login(prompt=False):
                    self._init("online")
                    self.hint = f"W&B: {self._run.url}"
                    return
                if self._logger.mode == "online":
                    raise PermissionError("there is no login: run wandb login")
            self._has_failed = False
            _stop_service()
        self._init("disabled" if settings.mode == "disabled" else "offline")
        if settings.mode != "disabled":
            parts = f"{pasteable(self._job.folder / 'wandb')}/offline-run-*"
            self.hint = f"W&B ran offline. To upload: wandb login && wandb sync {parts}"

    def _init(self, mode: Any) -> None:
        import wandb

        job, logger = self._job, self._logger
        # A single run takes the id and the name that `wandb agent` or the user has set.
        given = os.environ if job.sweep is None else {}
        tags = [*logger.tags, *map(str.strip, os.environ.get("WANDB_TAGS", "").split(","))]
        self._run = wandb.init(
            dir=job.folder,
            id=RunWriter(job.folder).wandb_id(given.get("WANDB_RUN_ID") or secrets.token_hex(4)),
            resume="allow",
            mode=mode,
            project=logger.project or os.environ.get("WANDB_PROJECT", "tsa"),
            entity=logger.entity,
            group=logger.group or os.environ.get("WANDB_RUN_GROUP") or job.sweep,
            name=(job.config.label is None and given.get("WANDB_NAME")) or job.name,
            tags=list(dict.fromkeys(filter(None, tags))) or None,
            config=job.values(),
            reinit="create_new",
            settings=wandb.Settings(**_SETTINGS),
        )
        self._run.define_metric("*", step_metric="step")

    def _close(self, summary: dict[str, Any]) -> None:
        for row in self._unsent_rows:
            self._run.log(row, step=row["step"])
        status = summary.get("status") or ("interrupted" if StopRequest.number else "failed")
        self._run.summary.update(summary | {"status": status})
        if status == "interrupted":
            # W&B queues a pre-empted run again only if its exit code is not 0.
            self._run.mark_preempting()
            self._run.finish(exit_code=128 + StopRequest.number)
        else:
            self._run.finish(exit_code=int(status in ("failed", "diverged")))

    @contextmanager
    def _guard(self, what_happened: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._has_failed = True
            cause = f"{type(error).__name__}: {error}".splitlines()[0]
            cause = _API_KEY.sub(
                "<key>", cause.replace(os.getenv("WANDB_API_KEY") or "\n", "<key>")
            )
            print(f"Warning: W&B {what_happened} ({cause}). The run goes on.", file=sys.stderr)


def _stop_service() -> None:
    """Free the client's process and its run ids, unless the user's code has a run open."""
    import wandb

    with suppress(Exception):
        if wandb.run is None:
            wandb.teardown()

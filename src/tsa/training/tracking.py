"""Sends a run to Weights & Biases. Whatever goes wrong there costs a warning and nothing else."""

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
from tsa.training.stop_request import StopRequest
from tsa.training.wandb_access import check_server
from tsa.training.wandb_access import wanted_mode as _mode

_EVERY_STEP_UNTIL = 100
_THINNED_TO_EVERY = 20
_WAIT_SECONDS = 30
_KEY = re.compile(r"wandb_v1_\w+|\b[0-9a-f]{40}\b")


class Tracker:
    """One W&B run. It gets the first steps, every 20th, every growth and every evaluation.

    Attributes:
        hint: a line on where the run is to be seen.
    """

    def __init__(self, job: Job, writer: RunWriter) -> None:
        self.hint: str | None = None
        self._run: Any = None
        self._is_broken = False
        self._last_size: float | None = None
        if not isinstance(job.config.logger, Logger) or job.config.logger.name == "none":
            return
        self._logger = job.config.logger
        with self._guard("could not start"):
            mode = _mode(self._logger.mode)
            run_id = _run_id(job, writer)
            if mode == "online":
                with self._guard("could not go online, and logs offline"):
                    check_server()
                    self._start(job, run_id, mode)
                if self._run is None:
                    # The client would else hold the id for the run that did not start.
                    _end_session()
                self._is_broken, mode = False, "offline"
            if self._run is None:
                self._start(job, run_id, mode)

    def wants(self, step: int, batch_size: int, is_notable: bool) -> bool:
        if self._run is None or self._is_broken:
            return False
        is_growth, self._last_size = batch_size != self._last_size, batch_size
        return is_notable or is_growth or step <= _EVERY_STEP_UNTIL or step % _THINNED_TO_EVERY == 0

    def log(self, row: dict[str, Any]) -> None:
        with self._guard("stopped logging"):
            self._run.log({k: v for k, v in row.items() if v is not None}, step=row["step"])

    def finish(self, summary: dict[str, Any], exit_code: int) -> None:
        """Without this, the next job of a sweep would log into the same run."""
        if self._run is None:
            return
        is_interrupted = bool(StopRequest.number) and summary.get("status") in (None, "interrupted")
        with self._guard("could not take the summary"):
            self._run.summary.update(
                {"status": "interrupted" if is_interrupted else "failed"} | summary
            )
            if is_interrupted:
                self._run.mark_preempting()
        with self._guard("could not finish"):
            # W&B queues a marked run again only if its exit code is not 0.
            self._run.finish(exit_code=128 + StopRequest.number if is_interrupted else exit_code)
        self._run = None
        with suppress(Exception):
            _end_session()

    def _start(self, job: Job, run_id: str, mode: str) -> None:
        import wandb

        logger = self._logger
        # Older clients lack these, and wait for a server that goes down in the midst of a run.
        patience: dict[str, Any] = {
            "finish_timeout": 4 * _WAIT_SECONDS,
            "finish_timeout_raises": True,
        }
        settings = wandb.Settings(
            silent=True,
            console="off",
            init_timeout=_WAIT_SECONDS,
            disable_git=True,
            save_code=False,
            **{key: value for key, value in patience.items() if key in wandb.Settings.model_fields},
        )
        tags = [*logger.tags, *map(str.strip, os.environ.get("WANDB_TAGS", "").split(","))]
        is_unnamed = job.sweep is None and job.config.label is None
        self._run = wandb.init(
            dir=job.folder,
            id=run_id,
            resume=None if mode == "offline" and not _resumes_offline() else "allow",
            mode=mode,  # type: ignore[arg-type]
            project=logger.project or os.environ.get("WANDB_PROJECT", "tsa"),
            entity=logger.entity,
            group=logger.group or os.environ.get("WANDB_RUN_GROUP") or job.sweep,
            name=(is_unnamed and os.environ.get("WANDB_NAME")) or job.name,
            tags=list(dict.fromkeys(filter(None, tags))) or None,
            config=job.values(),
            reinit="create_new",
            settings=settings,
        )
        self._run.define_metric("*", step_metric="step")
        if mode == "online":
            self.hint = f"W&B: {self._run.url}"
        elif mode == "offline":
            self.hint = f"W&B ran offline. To upload: wandb login && {_sync_command(job)}"

    @contextmanager
    def _guard(self, what_happened: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._is_broken = True
            cause = f"{type(error).__name__}: {error}"
            if key := os.environ.get("WANDB_API_KEY"):
                cause = cause.replace(key, "<key>")
            cause = _KEY.sub("<key>", cause).splitlines()[0]
            print(f"Warning: W&B {what_happened} ({cause}). The run goes on.", file=sys.stderr)


def _run_id(job: Job, writer: RunWriter) -> str:
    """The folder's own. A new run takes the one that `wandb agent` or the user has set."""
    given = os.environ.get("WANDB_RUN_ID") if job.sweep is None else None
    return writer.wandb_id(given or secrets.token_hex(4))


def _resumes_offline() -> bool:
    """Older clients warn that they ignore `resume` there."""
    import wandb

    return tuple(map(int, wandb.__version__.split(".")[:2])) >= (0, 30)


def _sync_command(job: Job) -> str:
    # Each part of a resumed run would write over the last.
    options = "" if _resumes_offline() else "--append "
    return f"wandb sync {options}{pasteable(job.folder / 'wandb')}/offline-run-*"


def _end_session() -> None:
    """Free the client's run ids and its process, unless the user's own code has a run there."""
    import wandb

    if wandb.run is None:
        wandb.teardown()

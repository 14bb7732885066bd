"""Sends a run to Weights & Biases. Whatever goes wrong there costs a warning and nothing else."""

import os
import re
import secrets
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tsa.runs.writer import RunWriter
from tsa.training.job import Job, shown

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
        if job.config.logger.name == "none":
            return
        with self._guard("could not start"):
            mode = _mode(job.config.logger.mode)
            run_id = writer.wandb_id(secrets.token_hex(4))
            if mode == "online":
                with self._guard("could not go online, and logs offline"):
                    self._start(job, run_id, mode)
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
        if self._run is not None:
            with self._guard("could not take the summary"):
                self._run.summary.update(summary)
            with self._guard("could not finish"):
                self._run.finish(exit_code=exit_code)
            self._run = None

    def _start(self, job: Job, run_id: str, mode: str) -> None:
        import wandb

        logger = job.config.logger
        settings = wandb.Settings(
            silent=True,
            console="off",
            init_timeout=_WAIT_SECONDS,
            finish_timeout=4 * _WAIT_SECONDS,
            disable_git=True,
            save_code=False,
            x_save_requirements=False,
        )
        self._run = wandb.init(
            dir=job.folder,
            id=run_id,
            resume="allow" if mode == "online" else None,
            mode=mode,  # type: ignore[arg-type]
            project=logger.project or os.environ.get("WANDB_PROJECT", "tsa"),
            entity=logger.entity,
            group=logger.group or job.sweep,
            name=job.name,
            tags=logger.tags,
            config=job.values(),
            reinit="create_new",
            settings=settings,
        )
        self._run.define_metric("*", step_metric="step")
        if mode == "online":
            self.hint = f"W&B: {self._run.url}"
        elif mode == "offline":
            runs = shown(job.folder) / "wandb" / "offline-run-*"
            self.hint = f"W&B ran offline. To upload: wandb login && wandb sync {runs}"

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


def _mode(wish: str) -> str:
    """Never "online" with no login, as the client would then ask for one."""
    # The client reads this as it is imported.
    os.environ["WANDB_ERROR_REPORTING"] = "false"
    import wandb
    from wandb.sdk.lib.wbauth import read_netrc_auth

    # WANDB_MODE, `wandb offline` and `wandb disabled` all show in the client's settings.
    settings = wandb.Settings()
    settings.update_from_system_settings()
    settings.update_from_env_vars(dict(os.environ))
    mode = settings.mode if wish == "auto" else wish
    if mode in ("offline", "dryrun", "disabled"):
        return mode.replace("dryrun", "offline")
    if settings.api_key or settings.identity_token_file or read_netrc_auth(host=settings.base_url):
        return "online"
    if wish == "online":
        print("Warning: W&B has no login, and logs offline. Run wandb login.", file=sys.stderr)
    return "offline"

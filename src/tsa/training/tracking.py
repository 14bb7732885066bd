"""Sends a run to Weights & Biases. Whatever goes wrong there costs a warning and nothing else."""

import netrc
import os
import re
import secrets
import ssl
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from http.client import HTTPException
from pathlib import Path
from typing import Any
from urllib.error import HTTPError, URLError
from urllib.parse import urlsplit
from urllib.request import urlopen

from tsa.config.schema import Logger
from tsa.runs.writer import RunWriter
from tsa.training.job import Job, pasteable
from tsa.training.stopping import StopRequest

_EVERY_STEP_UNTIL = 100
_THINNED_TO_EVERY = 20
_WAIT_SECONDS = 30
_KEY = re.compile(r"wandb_v1_\w+|\b[0-9a-f]{40}\b")
_PROBE_SECONDS = 5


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
            mode = wanted_mode(self._logger.mode)
            # A new run takes the id that `wandb agent` or the user has set.
            given = os.environ.get("WANDB_RUN_ID") if job.sweep is None else None
            run_id = writer.wandb_id(given or secrets.token_hex(4))
            if mode == "online":
                with self._guard("could not go online, and logs offline"):
                    _check_server()
                    self._start(job, run_id, mode)
                if self._run is None:
                    # The client would else hold the id for the run that did not start.
                    _end_session()
                self._is_broken, mode = False, "offline"
            if self._run is None:
                self._start(job, run_id, mode)

    def log(self, row: dict[str, Any], is_notable: bool) -> None:
        is_growth, self._last_size = row["batch_size"] != self._last_size, row["batch_size"]
        is_due = row["step"] <= _EVERY_STEP_UNTIL or row["step"] % _THINNED_TO_EVERY == 0
        if self._run is None or self._is_broken or not (is_notable or is_growth or is_due):
            return
        with self._guard("stopped logging"):
            self._run.log({k: v for k, v in row.items() if v is not None}, step=row["step"])

    def finish(self, summary: dict[str, Any]) -> None:
        """Without this, the next job of a sweep would log into the same run."""
        if self._run is None:
            return
        status = summary.get("status") or ("interrupted" if StopRequest.number else "failed")
        is_interrupted = status == "interrupted"
        with self._guard("could not take the summary"):
            self._run.summary.update(summary | {"status": status})
            if is_interrupted:
                self._run.mark_preempting()
        with self._guard("could not finish"):
            # W&B queues a marked run again only if its exit code is not 0.
            code = 128 + StopRequest.number if is_interrupted else status in ("failed", "diverged")
            self._run.finish(exit_code=int(code))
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
            # Each part of a resumed run would write over the last.
            sync = "wandb sync" if _resumes_offline() else "wandb sync --append"
            parts = f"{pasteable(job.folder / 'wandb')}/offline-run-*"
            self.hint = f"W&B ran offline. To upload: wandb login && {sync} {parts}"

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


def _resumes_offline() -> bool:
    """Older clients warn that they ignore `resume` there."""
    import wandb

    return tuple(map(int, wandb.__version__.split(".")[:2])) >= (0, 30)


def _end_session() -> None:
    """Free the client's run ids and its process, unless the user's own code has a run there."""
    import wandb

    if wandb.run is None:
        wandb.teardown()


def wanted_mode(wish: str) -> str:
    """Never "online" with no login, as the client would then ask for one."""
    # The client reads this as it is imported.
    os.environ["WANDB_ERROR_REPORTING"] = "false"
    # `wandb offline` and `wandb disabled` show in the client's settings.
    mode = wish if wish != "auto" else os.environ.get("WANDB_MODE") or _settings().mode
    if mode in ("offline", "dryrun", "disabled"):
        return mode.replace("dryrun", "offline")
    settings = _settings()
    if settings.api_key or settings.identity_token_file or _is_in_netrc(settings.base_url):
        return "online"
    if wish == "online":
        print("Warning: W&B has no login, and logs offline. Run wandb login.", file=sys.stderr)
    return "offline"


def _check_server() -> None:
    """Raise if there is no way to it, which the client would take its whole timeout to say."""
    try:
        urlopen(_settings().base_url, timeout=_PROBE_SECONDS).close()
    except (OSError, HTTPException) as error:
        # The client may have certificates or a proxy of its own.
        is_untrusted = isinstance(error, URLError) and isinstance(error.reason, ssl.SSLError)
        is_there = isinstance(error, HTTPError) and error.code < 500
        has_proxy = any(name.startswith("WANDB") and "PROX" in name for name in os.environ)
        if not (is_untrusted or is_there or has_proxy):
            raise


def _settings() -> Any:
    import wandb

    return wandb.setup().settings


def _is_in_netrc(url: str) -> bool:
    homes = (Path.home() / name for name in (".netrc", "_netrc"))
    for path in [Path(os.environ["NETRC"]).expanduser()] if os.environ.get("NETRC") else homes:
        with suppress(OSError, ValueError, netrc.NetrcParseError):
            if {urlsplit(url).netloc, urlsplit(url).hostname} & netrc.netrc(path).hosts.keys():
                return True
    return False

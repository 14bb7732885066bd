"""Carries the cause of a failure from the rank that had it, through a file in the run folder."""

import re
import traceback
from contextlib import suppress
from pathlib import Path

from tsa.errors import plain_message
from tsa.runs.atomic import write_whole
from tsa.training.job import launched_rank

_LOST_CONNECTION = re.compile(r"Connection (closed|reset)|Broken pipe|remote process exited")


def describe(error: BaseException) -> str:
    """Return the error's message. A bug's is followed by its traceback."""
    trace = "".join(traceback.format_exception(error))
    return plain_message(error) or f"{type(error).__name__}: {error}\n{trace}"


def is_lost_connection(cause: str) -> bool:
    """Return True for the error that a rank gets when another has ended."""
    return bool(_LOST_CONNECTION.search(cause.partition("\n")[0]))


def report(folder: Path, error: BaseException) -> None:
    text = plain_message(error) or f"On rank {launched_rank()}: {describe(error)}"
    with suppress(OSError):
        write_whole(folder / f"error-rank{launched_rank()}.txt", text.encode(errors="replace"))


def collect(folder: Path) -> str | None:
    """Remove the ranks' reports, and return the first that is more than a lost connection."""
    causes = []
    for path in sorted(folder.glob("error-rank*.txt")):
        causes.append(path.read_text(encoding="utf-8"))
        path.unlink()
    return min(causes, key=is_lost_connection, default=None)

"""Ends a command with a message, and no traceback, where the fault is not a bug."""

import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from tsa.errors import Diverged, plain_message
from tsa.runs.redaction import redact_streams

BAD_INPUT, DIVERGED, CTRL_C = 2, 3, 130


@contextmanager
def plain_errors() -> Iterator[None]:
    wants_traceback = os.environ.get("HYDRA_FULL_ERROR") == "1"
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name that the locale cannot spell must not cost a finished run its exit status.
        sys.stdout.reconfigure(errors="backslashreplace")
    redact_streams(sys.stderr)
    try:
        yield
    except KeyboardInterrupt:
        sys.exit(CTRL_C)
    except Exception as error:
        if wants_traceback or (message := plain_message(error)) is None:
            raise
        print(f"Error: {message}", file=sys.stderr)
        sys.exit(DIVERGED if isinstance(error, Diverged) else BAD_INPUT)

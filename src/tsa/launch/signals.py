"""Stops on a signal: at once where there is nothing to save, and else at the end of the step."""

import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

from tsa.training.job import launched_rank
from tsa.training.stopping import STOP_SIGNALS, Interrupted, StopRequest

Handler = Callable[[int, FrameType | None], None]
_REQUEUE_SECONDS = 5
"""How long to wait, after a pre-emption's SIGTERM, for the signal on which submitit requeues."""
_received: set[int] = set()


def stop_at_once(number: int, frame: FrameType | None) -> None:
    _received.add(number)
    # Signals often come in pairs, and the second must not cut the cleaning up short.
    StopRequest.number, StopRequest.waits_for_step = number, True
    raise Interrupted(number)


def stop_after_step(number: int, frame: FrameType | None) -> None:
    # A second Ctrl-C means now. A second SIGTERM may be only a launcher passing the first one on.
    if number == StopRequest.number == signal.SIGINT:
        raise Interrupted(number)
    _received.add(number)
    StopRequest.number = number


def stop_when_safe() -> Handler:
    """Return the handler for a process that trains."""
    owner = os.getpid()

    def handler(number: int, frame: FrameType | None) -> None:
        if os.getpid() == owner:
            (stop_after_step if StopRequest.waits_for_step else stop_at_once)(number, frame)
        # A forked DataLoader worker inherits the handler, and has a batch to finish.
        elif number == signal.SIGTERM:
            stop_at_once(number, frame)

    return handler


def handle_with(handler: Handler) -> dict[int, Any]:
    """Install `handler` for each stop signal, and return the previous handlers."""
    is_allowed = threading.current_thread() is threading.main_thread()
    return {number: signal.signal(number, handler) for number in STOP_SIGNALS if is_allowed}


@contextmanager
def handled_with(handler: Handler) -> Iterator[None]:
    previous = handle_with(handler)
    try:
        yield
    finally:
        for number, earlier in previous.items():
            signal.signal(number, earlier)


@contextmanager
def stopping_job() -> Iterator[None]:
    """Handle signals for one job. submitit is told of them only once the job has saved."""
    StopRequest.raise_if_made()
    StopRequest.waits_for_step = False
    _received.clear()
    if multiprocessing.parent_process():
        # If a signal killed an idle worker, joblib would kill the others as they save.
        handle_with(stop_after_step)
    try:
        with handled_with(stop_when_safe()):
            yield
    except Interrupted:
        if "SUBMITIT_FOLDER" in os.environ:
            _hand_to_submitit()
        raise


def _hand_to_submitit() -> None:
    """Call submitit's handler, which requeues the job and ends the process without a result."""
    from submitit.core.utils import UncompletedJobError

    if launched_rank():
        # If another rank ends with an error, Slurm may kill rank 0 before it has requeued.
        raise SystemExit(0)
    try:
        for number in sorted({*_received, StopRequest.number} - {signal.SIGINT}):
            if callable(handler := signal.getsignal(number)):
                handler(number, None)
        if StopRequest.number == signal.SIGTERM:
            time.sleep(_REQUEUE_SECONDS)
    except UncompletedJobError as refusal:
        # Hydra would catch the error, and Slurm would list the job as completed.
        raise SystemExit(str(refusal)) from None

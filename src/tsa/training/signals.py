"""SIGTERM and Ctrl-C: at once where there is nothing to save, and else at the end of the step."""

import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType

STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT)


class Interrupted(SystemExit):
    """Ends the process with the shell's status for the signal."""

    def __init__(self, number: int) -> None:
        super().__init__(128 + number)


class StopRequest:
    """The process's one record of a signal. It outlasts a job, so a sweep starts no further one."""

    number = 0

    @classmethod
    def raise_if_made(cls) -> None:
        if cls.number:
            raise Interrupted(cls.number)


def stop_at_once(number: int, frame: FrameType | None) -> None:
    StopRequest.number = number
    raise Interrupted(number)


def stop_after_step(number: int, frame: FrameType | None) -> None:
    # A second Ctrl-C means now. A second SIGTERM may be only a launcher passing the first one on.
    if number == StopRequest.number == signal.SIGINT:
        raise Interrupted(number)
    StopRequest.number = number


def handle_with(handler: Callable[[int, FrameType | None], None]) -> None:
    if threading.current_thread() is threading.main_thread():
        for number in STOP_SIGNALS:
            signal.signal(number, handler)


@contextmanager
def handled_with(handler: Callable[[int, FrameType | None], None]) -> Iterator[None]:
    previous = signal.getsignal(signal.SIGTERM), signal.getsignal(signal.SIGINT)
    handle_with(handler)
    try:
        yield
    finally:
        if threading.current_thread() is threading.main_thread():
            for number, old in zip(STOP_SIGNALS, previous, strict=True):
                signal.signal(number, old)


def leave_process_group(worker_id: int) -> None:
    """A DataLoader worker must outlive a signal to the whole group, so that the step can end."""
    os.setpgid(0, 0)

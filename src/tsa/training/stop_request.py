"""The record of a signal to stop. launch/signals.py makes it, and the monitor acts on it."""

import os
import signal
import threading

STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGUSR1, signal.SIGUSR2)


class Interrupted(SystemExit):
    """Ends the process with the shell's status for the signal."""

    def __init__(self, number: int) -> None:
        super().__init__(128 + number)


class StopRequest:
    """One for the process. It outlasts a job, so a sweep starts no further one.

    Attributes:
        number: the signal, or 0.
        waits_for_step: whether there is work to save, so that a signal is only recorded.
    """

    number = 0
    waits_for_step = False

    @classmethod
    def raise_if_made(cls) -> None:
        if cls.number:
            raise Interrupted(cls.number)


def leave_process_group(worker_id: int) -> None:
    """A DataLoader worker must outlive a signal to the whole job, so that the step can end."""
    os.setpgid(0, 0)
    # Slurm signals every process, whatever its group. Only the loader's own SIGTERM counts.
    if hasattr(signal, "sigwaitinfo"):
        signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
        threading.Thread(target=_end_when_told_by, args=(os.getppid(),), daemon=True).start()


def _end_when_told_by(parent: int) -> None:
    while signal.sigwaitinfo([signal.SIGTERM]).si_pid != parent:
        pass
    os._exit(0)

"""Says when a run ends: at a limit of `stop`, or on a signal. This imports no torch."""

import math
import os
import signal
import threading
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from tsa.config.schema import Stop

STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGUSR1, signal.SIGUSR2)


@dataclass
class Counters:
    """What the run has done, as of its last update.

    Attributes:
        steps: The number of updates.
        loss: That of the last batch, or None if the module gave none.
        recipe_steps: None if no recipe is kept.
        epochs: The number of finished epochs.
    """

    steps: int = 0
    samples: int = 0
    probe_samples: int = 0
    batch_size: int = 0
    loss: float | None = 0.0
    seconds: float = 0.0
    recipe_steps: int | None = None
    epochs: int = 0
    validations_since_best: int = 0

    @property
    def global_step(self) -> int:
        """Return the steps as `stop.steps` counts them."""
        return self.recipe_steps or self.steps

    def spent_limit(self, stop: Stop) -> str | None:
        """Return the key of a limit that the run has reached, if any."""
        for key, used, limit in (
            ("stop.samples", self.samples, stop.samples),
            ("stop.epochs", self.epochs, stop.epochs),
            ("stop.steps", self.global_step, stop.steps),
            ("stop.patience", self.validations_since_best, stop.patience),
        ):
            if used >= (limit or math.inf):
                return key
        return None


@dataclass(frozen=True)
class RunLength:
    """Where a run ends at the latest.

    Attributes:
        steps: In recipe steps, or else in updates.
        samples: Only if no recipe is kept.
        estimated_steps: For schedulers: the steps that the run would take at its first batch size.
            None leaves the estimate to Lightning.
    """

    steps: int | None
    epochs: int | None
    samples: int | None = None
    estimated_steps: int | None = None

    def share(self, steps: int, samples: int) -> float:
        """Return the fraction of the run that is over, by whichever limit is nearest."""
        return min(1.0, max(steps / (self.steps or math.inf), samples / (self.samples or math.inf)))


def recipe_length(stop: Stop, loader: Any, accumulated: int, processes: int) -> RunLength:
    """Convert `stop.samples` to recipe steps, so that every schedule ends on the same sample."""
    size = getattr(getattr(loader, "batch_sampler", None), "batch_size", None)
    if stop.samples is None or not isinstance(size, int):
        return RunLength(stop.steps, stop.epochs)
    wanted = _ceil(stop.samples, processes)
    steps = _ceil(wanted, size * accumulated)
    if epoch_size := _epoch_size(loader):
        per_rank = _ceil(epoch_size, processes)
        per_rank -= per_rank % size if loader.drop_last and per_rank > size else 0
        epochs, rest = divmod(wanted, per_rank)
        steps = epochs * _ceil(per_rank, size * accumulated) + _ceil(rest, size * accumulated)
    return RunLength(min(steps, stop.steps or steps), stop.epochs)


def growing_length(stop: Stop, loader: Any, first_batch_size: int) -> RunLength:
    epoch_size = _epoch_size(loader)
    limits = [stop.samples, stop.epochs and epoch_size and stop.epochs * epoch_size]
    samples = min(filter(None, limits), default=None)
    if samples is None:
        return RunLength(stop.steps, stop.epochs)
    steps = _ceil(samples, min(first_batch_size, epoch_size or first_batch_size))
    return RunLength(stop.steps, stop.epochs, samples, min(steps, stop.steps or steps))


def _epoch_size(loader: Any) -> int | None:
    with suppress(TypeError, AttributeError, NotImplementedError):
        return len(loader.batch_sampler.sampler)
    with suppress(TypeError, AttributeError, NotImplementedError):
        return len(loader.dataset)
    return None


def _ceil(dividend: int, divisor: int) -> int:
    return -(-dividend // divisor)


class Interrupted(SystemExit):
    """Ends the process with the shell's status for the signal."""

    def __init__(self, number: int) -> None:
        super().__init__(128 + number)


class StopRequest:
    """A signal to stop, which launch/signals.py records and the monitor acts on.

    It outlasts a job, so a sweep starts no further one.

    Attributes:
        number: The signal, or 0.
        waits_for_step: Whether there is work to save, so that a signal is only recorded.
    """

    number = 0
    waits_for_step = False

    @classmethod
    def raise_if_made(cls) -> None:
        if cls.number:
            raise Interrupted(cls.number)


def leave_process_group(worker_id: int) -> None:
    """Let a DataLoader worker outlive a signal to the whole job, so that the step can end."""
    os.setpgid(0, 0)
    # Slurm signals every process, whatever its group. Only the loader's own SIGTERM counts.
    if hasattr(signal, "sigwaitinfo"):
        signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
        threading.Thread(target=_end_when_told_by, args=(os.getppid(),), daemon=True).start()


def _end_when_told_by(parent: int) -> None:
    while signal.sigwaitinfo([signal.SIGTERM]).si_pid != parent:
        pass
    os._exit(0)

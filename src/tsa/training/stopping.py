"""When a run ends: at its length, at a limit of `stop`, or on a signal. No torch."""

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
        steps: updates.
        loss: of the last batch; None if the module gave none.
        recipe_steps: None where no recipe is kept.
        epochs: finished ones.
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
        """The steps as `stop.steps` counts them."""
        return self.recipe_steps or self.steps

    def spent_limit(self, stop: Stop) -> str | None:
        """The key of a limit that the run has come to."""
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
    """
    Attributes:
        steps: where the run ends at the latest: in recipe steps, or else in updates.
        samples: the same in samples, where no recipe is kept.
        estimated_steps: for schedulers. Where no recipe is kept it is what the run would take at
            its first batch size. None leaves it to Lightning.
    """

    steps: int | None
    epochs: int | None
    samples: int | None = None
    estimated_steps: int | None = None

    def share(self, steps: int, samples: int) -> float:
        """How much of the run is over, by whichever limit is nearest."""
        return min(1.0, max(steps / (self.steps or math.inf), samples / (self.samples or math.inf)))


def recipe_length(stop: Stop, loader: Any, accumulated: int, processes: int) -> RunLength:
    """`stop.samples` becomes recipe steps, so that every schedule ends on the same sample."""
    size = getattr(getattr(loader, "batch_sampler", None), "batch_size", None)
    if stop.samples is None or not isinstance(size, int):
        return RunLength(stop.steps, stop.epochs)
    wanted = _ceil(stop.samples, processes)
    steps = _ceil(wanted, size * accumulated)
    if epoch_size := _epoch_size(loader):
        own = _ceil(epoch_size, processes)
        own -= own % size if loader.drop_last and own > size else 0
        epochs, rest = divmod(wanted, own)
        steps = epochs * _ceil(own, size * accumulated) + _ceil(rest, size * accumulated)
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

"""How long a run is, in the terms that Lightning and the learning-rate schedules need."""

import math
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from tsa.config.schema import Stop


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
    if pass_size := _pass_size(loader):
        own = _ceil(pass_size, processes)
        own -= own % size if loader.drop_last and own > size else 0
        passes, rest = divmod(wanted, own)
        steps = passes * _ceil(own, size * accumulated) + _ceil(rest, size * accumulated)
    return RunLength(min(steps, stop.steps or steps), stop.epochs)


def growing_length(stop: Stop, loader: Any, first_batch_size: int) -> RunLength:
    pass_size = _pass_size(loader)
    limits = [stop.samples, stop.epochs and pass_size and stop.epochs * pass_size]
    samples = min(filter(None, limits), default=None)
    if samples is None:
        return RunLength(stop.steps, stop.epochs)
    steps = _ceil(samples, min(first_batch_size, pass_size or first_batch_size))
    return RunLength(stop.steps, stop.epochs, samples, min(steps, stop.steps or steps))


def _pass_size(loader: Any) -> int | None:
    with suppress(TypeError, AttributeError, NotImplementedError):
        return len(loader.batch_sampler.sampler)
    with suppress(TypeError, AttributeError, NotImplementedError):
        return len(loader.dataset)
    return None


def _ceil(dividend: int, divisor: int) -> int:
    return -(-dividend // divisor)

"""Where a run is, and which stop rule ends it there."""

import math
from dataclasses import dataclass
from typing import Any

from tsa.config.schema import Stop
from tsa.training.lightning_packages import is_a


@dataclass
class Standing:
    """Where the run is after its last update.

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
    def clock(self) -> int:
        """The steps as `stop.steps` counts them."""
        return self.recipe_steps or self.steps

    def spent_limit(self, stop: Stop) -> str | None:
        """The key of a limit that the run has come to."""
        for key, used, limit in (
            ("stop.samples", self.samples, stop.samples),
            ("stop.epochs", self.epochs, stop.epochs),
            ("stop.steps", self.clock, stop.steps),
            ("stop.patience", self.validations_since_best, stop.patience),
        ):
            if used >= (limit or math.inf):
                return key
        return None


def lightnings_reason(trainer: Any) -> str:
    """What has ended a run that none of `stop`'s rules ended."""
    for callback in trainer.callbacks:
        if is_a(callback, "Timer") and (callback.time_remaining() or 0) < 0:
            return "trainer.max_time"
    for callback in trainer.early_stopping_callbacks if trainer.should_stop else ():
        return type(callback).__name__
    return "trainer.should_stop" if trainer.should_stop else "the Trainer"

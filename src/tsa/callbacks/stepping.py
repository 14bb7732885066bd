"""One step, from the schedule's size to the schedule's update."""

import math
from typing import Any

import torch

from tsa.batching.order import Cursor
from tsa.callbacks.accumulation import Accumulation
from tsa.callbacks.compatibility import warn_of_split_batches
from tsa.callbacks.trainer_access import EpochPosition, TrainerAccess
from tsa.measure.noise import NoiseMeter
from tsa.measure.probe import ModelProbe
from tsa.schedules import Schedule, Step


class Stepping:
    """Keeps the cursor, and passes each step between Lightning and the schedule.

    An epoch is one pass. It ends with the step that holds the pass's last sample, whose batch is
    filled up from the next pass.

    Attributes:
        last: the last finished step of this `fit`.
    """

    def __init__(
        self, access: TrainerAccess, schedule: Schedule, probe: ModelProbe, owns_step_size: bool
    ) -> None:
        self.access = access
        self.schedule = schedule
        self.probe = probe
        self.owns_step_size = owns_step_size
        self.samples, self.subject = probe.samples, probe.subject
        self.accumulation = Accumulation(
            access, self.samples, probe.layout, self.subject.ranks, schedule.reads_noise
        )
        self.noise_meter = NoiseMeter(self.subject)
        self.steps = 0
        self.cursor = Cursor()
        self.position = EpochPosition(epoch=access.trainer.current_epoch)
        self.last: Step | None = None
        self._step: Step | None = None
        self._logged: Step | None = None
        self._is_first_fetch = True
        self._has_split = False
        limit = access.trainer.limit_train_batches
        self._epoch_limit: float = limit if isinstance(limit, int) else math.inf

    def begin(self) -> Any:
        """Start the next step, and return the batch that Lightning is to see."""
        if self._is_first_fetch and not self.position.is_over:
            self.access.continue_epoch_at(self.position.steps)
        self._is_first_fetch = False
        taken = self.access.steps_in_epoch()
        if taken == 0:
            self.samples.start_epoch()
        # A user's schedule may have set its size without `resize`.
        self.schedule.resize(min(self.schedule.batch_size, self.samples.size or math.inf))
        size = self.schedule.batch_size
        if not self._has_split and (
            size > self.probe.layout.micro_batch or self.subject.ranks.count > 1
        ):
            self._has_split = True
            warn_of_split_batches(
                self.subject.module, self.subject.has_batch_norm(), self.probe.layout.micro_batch
            )
        self.access.announce_epoch_length(min(taken + self._steps_left(size), self._epoch_limit))
        self._step = Step(
            self.steps + 1, size, math.nan, self.cursor.samples + size, probe=self.probe
        )
        self._is_measured = False
        self._global_step = self.access.trainer.global_step
        return self.accumulation.begin(self.cursor, size)

    def before_update(self, optimizer: torch.optim.Optimizer) -> None:
        """Read what the schedule needs, while the gradient and the weights belong together."""
        step = self._step
        if step is None or self._is_measured:
            return
        self._is_measured = True
        step.loss = self.accumulation.batch_loss()
        self._is_usable = math.isfinite(step.loss)
        if self._is_usable and (self.schedule.reads_gradient or self.schedule.reads_noise):
            self._read_gradient(step)
        if self.owns_step_size:
            step.step_size = self.schedule.alpha
            if self._is_usable:
                step.step_size = float(self.schedule.safe_step_size(step))
            for group in optimizer.param_groups:
                group["lr"] = step.step_size
        else:
            step.step_size = learning_rate(optimizer)
        self._next_position = self._position_after(step.batch_size)
        self.access.announce_step(self._next_position)

    def finish(self) -> None:
        """Move the cursor and tell the schedule, if a step's update has been made."""
        step = self._step
        if (
            step is None
            or not self._is_measured
            or self.access.trainer.global_step == self._global_step
        ):
            return
        self._step = None
        self.steps = step.number
        self.cursor = self.samples.after(self.cursor, step.batch_size)
        self.position = self._next_position
        if self._is_usable:
            self.schedule.update(step)
        self.last = step

    def unlogged_metrics(self) -> dict[str, float]:
        """The last step's values for the user's logger; nothing if they were handed out before."""
        if self.last is None or self.last is self._logged:
            return {}
        self._logged = self.last
        own = {name: x for name, x in self.schedule.metrics().items() if math.isfinite(x)}
        sizes = {"batch_size": self.last.batch_size, "samples": self.last.samples}
        return {**sizes, "probe_samples": self.probe.spent, **own}

    def _read_gradient(self, step: Step) -> None:
        gradient = self.subject.batch_gradient()
        # A loss scaler overflows on purpose now and then, and skips that update.
        self._is_usable = math.isfinite(float(gradient.sum()))
        if self.schedule.reads_gradient:
            step.gradient = gradient
        if self.schedule.reads_noise and self._is_usable:
            with self.subject.undisturbed():
                step.noise, _ = self.noise_meter.measure(self.accumulation.kept, gradient)

    def _steps_left(self, batch_size: int) -> float:
        if self.samples.size is None:
            return math.inf
        return max(1, -(-(self.samples.size - self.cursor.offset) // batch_size))

    def _position_after(self, batch_size: int) -> EpochPosition:
        trainer, steps = self.access.trainer, self.access.steps_in_epoch()
        is_over = self.samples.ends_pass(self.cursor, batch_size) or steps >= self._epoch_limit
        share, size = trainer.val_check_interval, self.samples.size
        if isinstance(share, float) and 0 < share < 1 and size:
            before, after = self.cursor.offset, min(self.cursor.offset + batch_size, size)
            is_due = int(after / size / share + 1e-9) > int(before / size / share + 1e-9)
        else:
            is_due = is_over
        return EpochPosition(trainer.current_epoch, steps, is_over, is_due)


def learning_rate(optimizer: torch.optim.Optimizer) -> float:
    """The largest of the groups' rates, as that is the one that limits stability."""
    return max(float(group["lr"]) for group in optimizer.param_groups)

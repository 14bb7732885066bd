"""The learning rate over a run: its peak, `lr_schedule`, and a module's schedulers."""

import math
import warnings
from collections.abc import Callable
from typing import Any, Literal

from pytorch_lightning import LightningModule, Trainer

from tsa.config.schema import LRSchedule
from tsa.errors import InputError
from tsa.integrations.lightning.base import Callback
from tsa.training.monitor import RunMonitor
from tsa.training.stopping import RunLength
from tsa.training.trainer import has_given_estimate, package_of


def shape_factor(shape: LRSchedule, before: float, after: float) -> float:
    """Return the rate over its peak, for a step from one fraction of the run to another.

    The warm-up goes by the step's end and the decay by its start, so that no step has rate zero.
    """
    if after < shape.warmup:
        return after / shape.warmup
    if shape.name == "step":
        return shape.factor ** sum(before >= milestone for milestone in shape.milestones)
    start = max(shape.warmup, 1 - shape.decay) if shape.name == "wsd" else shape.warmup
    if shape.name == "constant" or before <= start:
        return 1.0
    fallen = min(1.0, (before - start) / (1 - start)) if start < 1 else 0.0
    left = (1 + math.cos(math.pi * fallen)) / 2 if shape.name == "cosine" else 1 - fallen
    return shape.floor + (1 - shape.floor) * left


class LearningRates(Callback):
    """Multiplies the learning rate by the factor that `lr_schedule` gives for the next step.

    The factor follows from the run's counters, so there is no state to save, and a run that is
    resumed with another length stretches what is left.

    Args:
        peak: in a recipe, a rate in place of the optimizer's; "1/L" for the measured one.
    """

    def __init__(
        self,
        shape: LRSchedule,
        length: RunLength,
        monitor: RunMonitor,
        peak: float | Literal["1/L"] | None = None,
    ) -> None:
        self.shape, self.length, self.monitor, self.peak = shape, length, monitor, peak
        self._varies = shape.name != "constant" or shape.warmup > 0
        self._keeps_recipe = monitor.counters.recipe_steps is not None
        monitor.on_begin.append(self._begin)

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._trainer = trainer
        has_scheduler = bool(trainer.lr_scheduler_configs)
        if has_scheduler and (self._varies or self.peak):
            raise InputError(
                "The module's scheduler sets the learning rate, so lr_schedule.scale is the only "
                "key that may. Drop lr_schedule and schedule.step_size, or set optimizer=adamw."
            )
        is_rescaled = has_scheduler and self.shape.scale != 1
        if not pl_module.automatic_optimization and (self._varies or is_rescaled):
            raise InputError("With manual optimization, drop lr_schedule: the module sets rates.")
        if self._varies and self._keeps_recipe:
            # A run that is over has had its limits lifted.
            done = self.monitor.counters.global_step
            steps = done if self.monitor.is_over else trainer.estimated_stepping_batches
            self.length = RunLength(int(steps) if 0 < steps < math.inf else None, None)
        if self._varies and not (self.length.steps or self.length.samples):
            raise InputError("lr_schedule needs the run's length. Set stop.steps or stop.samples.")
        if self._schedulers_lag():
            warnings.filterwarnings("ignore", "The scheduler .* counts steps")

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        if self._varies:
            self.step()
        for config in trainer.lr_scheduler_configs if self._schedulers_lag() else ():
            if config.interval == "step" and not config.reduce_on_plateau:
                steps = self.length.estimated_steps or 1
                due = min(int(self._next_step()[0] * steps), steps - 1) // config.frequency
                for _step in range(due - getattr(config.scheduler, "last_epoch", due)):
                    trainer.lightning_module.lr_scheduler_step(config.scheduler, None)

    def step(self) -> None:
        """Set the rates of the next step."""
        factor = self.shape.scale * shape_factor(self.shape, *self._next_step())
        for group in self._groups():
            group["lr"] = group.setdefault("initial_lr", group["lr"]) * factor
            # A batch schedule that sets the rate itself multiplies it by this.
            group["lr_factor"] = factor

    def _begin(self, trainer: Trainer) -> None:
        module = trainer.lightning_module
        peak = 1 / self.monitor.batch.constants["L"] if self.peak == "1/L" else self.peak
        for group in self._groups() if peak else ():
            group["initial_lr"] = peak
        if trainer.lr_scheduler_configs and self.shape.scale != 1:
            # A checkpoint holds the scaled rates.
            self._multiply_rates(1 if trainer.ckpt_path else self.shape.scale)
            vars(module)["lr_scheduler_step"] = self._scaled(module.lr_scheduler_step)
        elif peak or not self.shape.is_flat:
            self.step()
        self.on_train_batch_end(trainer)
        if self._varies and self._keeps_recipe:
            # Merged steps run their schedulers, but not their hooks.
            self.optimizer = trainer.optimizers[0]
            config = package_of(module).utilities.types.LRSchedulerConfig
            trainer.lr_scheduler_configs.append(config(self, interval="step"))

    def _next_step(self) -> tuple[float, float]:
        """Return the fractions of the run that are over before the next step, and after it."""
        steps, samples = self.monitor.counters.steps, self.monitor.counters.samples
        steps = self._trainer.global_step if self._keeps_recipe else steps
        size = self.monitor.batch.schedule.batch_size
        return self.length.share(steps, samples), self.length.share(steps + 1, samples + size)

    def _scaled(self, step_scheduler: Callable[..., None]) -> Callable[..., None]:
        """Hide the scale from a scheduler, which may set a rate outright or from the last one."""

        def lr_scheduler_step(*arguments: Any) -> None:
            self._multiply_rates(1 / self.shape.scale)
            step_scheduler(*arguments)
            self._multiply_rates(self.shape.scale)

        return lr_scheduler_step

    def _multiply_rates(self, factor: float) -> None:
        for group in self._groups():
            group["lr"] = group["lr"] * factor

    def _groups(self) -> list[dict[str, Any]]:
        return [group for each in self._trainer.optimizers for group in each.param_groups]

    def _schedulers_lag(self) -> bool:
        """Return True if a scheduler was sized for steps of the first batch size, which grows."""
        is_sized = has_given_estimate(self._trainer) and self.length.estimated_steps
        return bool(is_sized) and not self._keeps_recipe

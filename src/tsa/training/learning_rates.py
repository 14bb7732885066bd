"""The learning rate over a run: its peak, `lr_schedule`, and a module's own schedulers."""

import math
import warnings
from typing import Any, Literal

import torch
from pytorch_lightning import LightningModule, Trainer

from tsa.config.schema import LRSchedule
from tsa.errors import InputError
from tsa.integrations.lightning.base import Callback
from tsa.schedules import Schedule, Step
from tsa.training.monitor import RunMonitor
from tsa.training.stopping import RunLength
from tsa.training.trainer import has_given_estimate, package_of


def rate_factor(shape: LRSchedule, before: float, after: float) -> float:
    """The rate over its peak, for a step that takes the run from one share to another.

    The warm-up goes by the step's end and the decay by its start, so that no step has rate zero.
    """
    return shape.scale * _shape_factor(shape, before, after)


def _shape_factor(shape: LRSchedule, before: float, after: float) -> float:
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


class RecipeRates(Callback):
    """Makes `lr_schedule` a scheduler of the recipe, which Lightning steps like a module's own.

    Args:
        peak: a rate in place of the optimizer's own; "1/L" for the measured one.
    """

    def __init__(
        self, shape: LRSchedule, peak: float | Literal["1/L"] | None, monitor: RunMonitor
    ) -> None:
        self.shape = shape
        self.peak = peak
        self.monitor = monitor
        monitor.on_begin.append(self._set_rates)
        self._scheduler: torch.optim.lr_scheduler.LambdaLR | None = None

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.peak is not None:
            _refuse_own_scheduler(trainer, "schedule.step_size")
        if self.shape.is_flat:
            return
        _refuse_own_scheduler(trainer, "lr_schedule")
        # A run that is over has had its limits lifted.
        steps = (
            self.monitor.counters.global_step
            if self.monitor.is_over
            else trainer.estimated_stepping_batches
        )
        if not 0 < steps < math.inf:
            raise InputError(
                "lr_schedule needs the run's length, which this data hides. Set stop.steps."
            )
        self._scheduler = torch.optim.lr_scheduler.LambdaLR(
            trainer.optimizers[0],
            lambda step: rate_factor(self.shape, step / steps, (step + 1) / steps),
        )
        config = package_of(pl_module).utilities.types.LRSchedulerConfig
        trainer.lr_scheduler_configs.append(config(self._scheduler, interval="step"))

    def _set_rates(self, trainer: Trainer) -> None:
        peak: Any = 1 / self.monitor.batch.constants["L"] if self.peak == "1/L" else self.peak
        scheduler = self._scheduler
        for optimizer in trainer.optimizers:
            for index, group in enumerate(optimizer.param_groups):
                if scheduler is None:
                    group["lr"] = peak or group["lr"]
                    continue
                scheduler.base_lrs[index] = peak or scheduler.base_lrs[index]
                # A resumed run may have been given another length.
                factor = scheduler.lr_lambdas[index](scheduler.last_epoch)
                group["lr"] = scheduler.base_lrs[index] * factor


class GrowingRates(Callback):
    """Where no recipe is kept the updates are not known ahead, so rates go by the run's share."""

    def __init__(self, shape: LRSchedule, length: RunLength, monitor: RunMonitor) -> None:
        self.shape = shape
        self.length = length
        self.monitor = monitor
        monitor.on_begin.append(self._prepare_next_update)
        self._factor = 1.0

    def scale(self, schedule: Schedule) -> None:
        """Apply `lr_schedule` to the step sizes that `schedule` sets."""
        if self.shape.is_flat:
            return
        own = type(schedule)

        def safe_step_size(schedule: Schedule, step: Step) -> float:
            return self._factor * own.safe_step_size(schedule, step)

        # On the class, since a schedule's attributes go into checkpoints.
        schedule.__class__ = type(own.__name__, (own,), {"safe_step_size": safe_step_size})

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not self.shape.is_flat:
            _refuse_own_scheduler(trainer, "lr_schedule")
            if self.length.steps is None and self.length.samples is None:
                raise InputError("lr_schedule needs the run's length. Set stop.samples.")
        elif has_given_estimate(trainer) and self.length.estimated_steps:
            # TSABatchCallback's warning, of what is made up for here.
            warnings.filterwarnings("ignore", "The scheduler .* counts steps")

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        self._prepare_next_update(trainer)

    def _prepare_next_update(self, trainer: Trainer) -> None:
        counters = self.monitor.counters
        before = self.length.share(counters.steps, counters.samples)
        if not self.shape.is_flat:
            size = self.monitor.batch.schedule.batch_size
            after = self.length.share(counters.steps + 1, counters.samples + size)
            self._factor = rate_factor(self.shape, before, after)
            for group in trainer.optimizers[0].param_groups:
                group["lr"] = group.setdefault("initial_lr", group["lr"]) * self._factor
        elif has_given_estimate(trainer) and (steps := self.length.estimated_steps):
            # A scheduler that was sized for steps at the first batch size is stepped for each.
            for config in trainer.lr_scheduler_configs:
                if config.interval == "step" and not config.reduce_on_plateau:
                    due = min(int(before * steps), steps - 1) // config.frequency
                    for _ in range(due - getattr(config.scheduler, "last_epoch", due)):
                        trainer.lightning_module.lr_scheduler_step(config.scheduler, None)


def _refuse_own_scheduler(trainer: Trainer, key: str) -> None:
    if trainer.lr_scheduler_configs:
        raise InputError(
            f"Both {key} and the module's own scheduler would set the learning rate. Drop {key}, "
            "or choose an optimizer (such as optimizer=adamw) in place of the module's."
        )
    if key == "lr_schedule" and not trainer.lightning_module.automatic_optimization:
        raise InputError("With manual optimization the module sets its rates. Drop lr_schedule.")

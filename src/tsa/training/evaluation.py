"""Computes a run's objective, and decides when, on which samples and at which weights."""

import math
import warnings
from bisect import bisect_right
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cached_property
from typing import Any, NamedTuple

import torch

from tsa.config.schema import Config
from tsa.errors import InputError
from tsa.integrations.lightning.fit import Fit
from tsa.resizing.adopt import samples_of
from tsa.resizing.layout import Layout
from tsa.resizing.probes.footprint import bytes_per_sample, pass_is_light
from tsa.resizing.probes.objective import accuracy, objective
from tsa.schedules import Step
from tsa.training.problem import Problem

# Checks that are 9% apart, and at most a step late, place a crossing within 10%.
LOG_SPACING = math.log(1.09)
# A noisy objective first gets under its target in a brief dip, so near it checks are closer.
_LOG_CLOSE_SPACING = math.log(1.002)
_RECENT_CHECKS = 5
# A set that is slow to read is read whole each time the epochs have grown fourfold.
_LOG_WHOLE_SPACING = math.log(4)
# A set is never read whole if it is over this size, and over three times the samples trained on.
_VAST_SIZE, _VAST_RATIO = 100_000, 3


class Evaluation(NamedTuple):
    objective: float | None = None
    objective_subset: float | None = None
    accuracy: float | None = None


class Evaluator:
    """Goes by samples and never by time, so that a repeated or resumed run decides the same.

    Make it before the schedule starts, since it chooses the threads, which decide roundings.
    `paused` makes the context in which the model is read.
    """

    def __init__(
        self,
        config: Config,
        problem: Problem,
        fit: Fit,
        keeps_recipe: bool,
        paused: Callable[[], AbstractContextManager[None]],
    ) -> None:
        self._settings, self._target = config.eval, config.stop.loss
        self._problem, self._fit, self._paused = problem, fit, paused
        self._measured, self._samples = fit.measured, fit.samples
        self._precision = problem.module.trainer.precision
        self._size = size = fit.samples.size or 0
        # A recipe trains even where the objective cannot be computed.
        self._obstacle = obstacle = self._find_obstacle() if keeps_recipe else None
        is_light = not obstacle and pass_is_light(self._sample_bytes, fit.samples.size)
        if threads := config.device.threads or (1 if is_light else None):
            torch.set_num_threads(threads)
        if obstacle and self._target is not None:
            raise InputError(f"stop.loss needs the objective, which {obstacle} rules out.")
        if obstacle:
            warnings.warn(f"The objective is not computed, because of {obstacle}.", stacklevel=1)
        self._subset = None if is_light or size <= config.eval.subset else config.eval.subset
        self._budgets = sorted(config.eval.at_samples)
        # The objective at the last few regular checks, where no subset is needed.
        self._recent: list[float] = []

    def start(self, saved: dict[str, Any]) -> None:
        """Start after the schedule. `saved` is the `state` of a resumed run's checkpoint."""
        self._probe, problem, self._test = self._fit.probe, self._problem, None
        if "test" in problem.splits and not (self._obstacle or problem.has_user_datamodule):
            self._test = samples_of(problem.loader("test"), problem.seed)
        self._recent = saved.get("recent_objectives", [])
        before = saved.get("witness_loss")
        if before is None or saved["precision"] != self._precision:
            return
        now = self._witness_loss()
        # The tolerance allows for another device's rounding.
        if now is not None and not math.isclose(now, before, rel_tol=0.01, abs_tol=1e-5):
            raise InputError(
                "The model has changed since the run's checkpoint: with the same weights and "
                f"samples its loss was {before:.6g}, and is {now:.6g}. Put the old model back, or "
                "start a new run."
            )

    def state(self) -> dict[str, Any]:
        return {
            "recent_objectives": self._recent,
            "witness_loss": self._witness_loss(),
            "precision": self._precision,
        }

    def after(self, step: Step, probes_before: int, global_step: int) -> Evaluation:
        """Return what is due after `step`. `probes_before` is the previous update's count."""
        if self._obstacle:
            return Evaluation()
        every, before = self._settings.every, step.samples - step.batch_size
        is_regular = every == "auto" and passes_mark(before, step.samples, LOG_SPACING)
        if is_regular and self._subset is None:
            found = self._evaluate(is_whole=True)
            self._recent = [*self._recent, found.objective or 0.0][-_RECENT_CHECKS:]
            return found
        if (
            (every != "auto" and every and global_step % every < step.recipe_steps)
            or self._passes_budget(before, step.samples)
            or self._passes_budget(before + probes_before, step.samples + self._probe.spent)
            or (self._is_near_target() and passes_mark(before, step.samples, _LOG_CLOSE_SPACING))
        ):
            return self._evaluate(is_whole=True)
        if not is_regular:
            return Evaluation()
        epochs = before / self._size, step.samples / self._size
        return self._evaluate(self._target is None and passes_mark(*epochs, _LOG_WHOLE_SPACING))

    def last(self, samples: int) -> Evaluation:
        """Return the evaluation that ends a run of `samples` samples."""
        may_be_vast = self._subset and getattr(self._problem.source, "may_be_vast", False)
        is_vast = may_be_vast and self._size > max(_VAST_SIZE, _VAST_RATIO * samples)
        return Evaluation() if self._obstacle else self._evaluate(is_whole=not is_vast)

    def _evaluate(self, is_whole: bool) -> Evaluation:
        """Read the whole set if `is_whole`, or if the subset's loss is near the target."""
        under = math.inf if is_whole else -math.inf if self._target is None else self._target
        measured, layout = self._measured, self._probe.layout
        with self._paused():
            found = objective(measured, self._probe.samples, layout, self._subset, under)
            if found.whole is None or self._test is None or not math.isfinite(found.whole):
                return Evaluation(*found)
            return Evaluation(*found, accuracy(measured, self._test, layout))

    def _is_near_target(self) -> bool:
        """Return True if the target is no further under the recent checks than they are apart."""
        if self._target is None or not self._recent:
            return False
        return min(self._recent) - self._target <= max(self._recent) - min(self._recent)

    def _passes_budget(self, before: int, after: int) -> bool:
        return bisect_right(self._budgets, before) < bisect_right(self._budgets, after)

    def _witness_loss(self) -> float | None:
        """Return the loss on eight samples, which shows whether the model's code has changed."""
        if self._obstacle:
            return None
        measured, probe, losses = self._measured, self._probe, []
        with measured.dry_run(evaluating=True):
            for _ in range(2):
                drawn = probe.samples.draw(8, "witness", Layout(micro_batch=1))
                batches = (measured.to_device(c.batch) for c in probe.seeded(drawn, "witness"))
                losses.append(sum(float(measured.loss(batch)) for batch in batches))
        return losses[0] if losses[0] == losses[1] else None

    @cached_property
    def _sample_bytes(self) -> int:
        return bytes_per_sample(self._measured, self._samples)

    def _find_obstacle(self) -> str | None:
        problem = self._problem
        if not problem.module.automatic_optimization:
            return "manual optimization"
        if problem.has_user_datamodule and problem.source.samples is None:
            return "a train loader that cannot be read apart from training"
        try:
            with self._measured.dry_run(evaluating=True):
                for chunk in self._samples.draw(2, "trial", Layout(micro_batch=2)):
                    self._measured.loss(self._measured.to_device(chunk.batch))
            _ = self._sample_bytes
        except Exception as error:
            if not problem.has_user_module:
                raise
            return f"a training_step that fails on other batches ({type(error).__name__}: {error})"
        return None


class AveragedWeights:
    """For optimizers such as Schedule-Free, which train at one point and evaluate at another.

    Switching there and back would round the weights, so `training_weights` holds a copy of them
    while the module holds the averaged ones.
    """

    def __init__(self, optimizers: list[torch.optim.Optimizer]) -> None:
        self._optimizers: list[Any] = [
            optimizer
            for optimizer in optimizers
            if all(callable(getattr(optimizer, name, None)) for name in ("train", "eval"))
        ]
        self.training_weights: list[torch.Tensor] | None = None

    def train(self, weights: list[torch.Tensor] | None) -> None:
        for optimizer in self._optimizers:
            optimizer.train()
        with torch.no_grad():
            for parameter, value in zip(self._parameters(), weights or (), strict=False):
                parameter.copy_(value)
        self.training_weights = None

    def average(self) -> None:
        if self._optimizers and self.training_weights is None:
            self.training_weights = [weights.detach().clone() for weights in self._parameters()]
            for optimizer in self._optimizers:
                optimizer.eval()

    @contextmanager
    def in_place(self) -> Iterator[None]:
        is_outermost = bool(self._optimizers) and self.training_weights is None
        self.average()
        try:
            yield
        finally:
            if is_outermost:
                self.train(self.training_weights)

    def _parameters(self) -> list[torch.Tensor]:
        groups = [group for optimizer in self._optimizers for group in optimizer.param_groups]
        return [weights for group in groups for weights in group["params"] if weights.requires_grad]


def passes_mark(before: float, after: float, log_spacing: float) -> bool:
    """Return True if a power of the spacing, from 1 up, lies in the interval (before, after]."""
    if before < 1:
        return after >= 1
    return int(math.log(before) / log_spacing) < int(math.log(after) / log_spacing)

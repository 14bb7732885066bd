"""When the objective is computed, and when a run stops."""

import math
from bisect import bisect_right
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

from tsa.batching.layout import Layout
from tsa.batching.samples import Samples
from tsa.config.schema import Eval, Stop
from tsa.measure.objective import accuracy, objective
from tsa.measure.probe import ModelProbe
from tsa.schedules import Step

# Checks that are 9% apart, and at most a step late, place a crossing within 10%.
_LOG_SPACING = math.log(1.09)
# A noisy objective first gets under its target in a brief dip, so near it checks are closer.
_LOG_CLOSE_SPACING = math.log(1.002)
_RECENT_CHECKS = 5
# A set that is slow to read is read whole each time the passes over it have grown so many times.
_LOG_WHOLE_SPACING = math.log(4)
# No pass is made over a vast set: one beyond this size, and so many times the samples trained on.
_VAST_SIZE = 100_000
_VAST_RATIO = 3


class Evaluation(NamedTuple):
    objective: float | None = None
    objective_subset: float | None = None
    accuracy: float | None = None


class Evaluator:
    """Decides with no clock, so that a repeated or a resumed run decides the same.

    Args:
        is_light: whether the whole set is quick to read, so that no subset is needed.
        may_be_vast: whether a set far larger than the run has its subset read in its place.
        aside: makes the context in which the model is read.

    Attributes:
        recent: the objective at the last few regular checks, where no subset is needed.
    """

    def __init__(
        self,
        settings: Eval,
        stop: Stop,
        probe: ModelProbe,
        test: Samples | None,
        is_light: bool,
        may_be_vast: bool = False,
        aside: Callable[[], AbstractContextManager[Any]] = nullcontext,
    ) -> None:
        self.settings = settings
        self.stop = stop
        self.probe = probe
        self.test = test
        self._aside = aside
        size = probe.samples.size
        self._subset = None if is_light or not size or size <= settings.subset else settings.subset
        self._budgets = sorted(settings.at_samples)
        self._may_be_vast = may_be_vast and self._subset is not None
        self.recent: list[float] = []

    def after(self, step: Step, probes_before: int, clock: int | None = None) -> Evaluation:
        """What is due after `step`.

        Args:
            probes_before: the count at the end of the step before.
            clock: the steps as `stop.steps` counts them, if not by `step.number`.
        """
        every, before = self.settings.every, step.samples - step.batch_size
        clock = clock or step.number
        is_regular = every == "auto" and passes_mark(before, step.samples, _LOG_SPACING)
        if is_regular and self._subset is None:
            found = self.whole()
            assert found.objective is not None
            self.recent = [*self.recent, found.objective][-_RECENT_CHECKS:]
            return found
        if (
            (every != "auto" and every and clock % every < step.recipe_steps)
            or self._passes_budget(before, step.samples)
            or self._passes_budget(before + probes_before, step.samples + self.probe.spent)
            or (self._is_near_target() and passes_mark(before, step.samples, _LOG_CLOSE_SPACING))
        ):
            return self.whole()
        if budget_is_spent(self.stop, clock, step.samples):
            return self.last(step.samples)
        if not is_regular:
            return Evaluation()
        target, size = self.stop.loss, self.probe.samples.size or 1
        if target is None and passes_mark(before / size, step.samples / size, _LOG_WHOLE_SPACING):
            return self.whole()
        return self._evaluate(-math.inf if target is None else target)

    def whole(self) -> Evaluation:
        return self._evaluate(math.inf)

    def last(self, samples: int) -> Evaluation:
        """For the end of a run of so many samples."""
        size = self.probe.samples.size or 0
        if self._may_be_vast and size > max(_VAST_SIZE, _VAST_RATIO * samples):
            return self._evaluate(-math.inf if self.stop.loss is None else self.stop.loss)
        return self.whole()

    def _evaluate(self, worth_knowing_under: float) -> Evaluation:
        subject, layout = self.probe.subject, self.probe.layout
        with self._aside():
            found = objective(
                subject, self.probe.samples, layout, self._subset, worth_knowing_under
            )
            if found.whole is None or self.test is None or not math.isfinite(found.whole):
                return Evaluation(*found)
            return Evaluation(*found, accuracy(subject, self.test, layout))

    def _is_near_target(self) -> bool:
        """Whether the target is no further under the recent checks than they are apart."""
        if self.stop.loss is None or not self.recent:
            return False
        return min(self.recent) - self.stop.loss <= max(self.recent) - min(self.recent)

    def _passes_budget(self, before: int, after: int) -> bool:
        return bisect_right(self._budgets, before) < bisect_right(self._budgets, after)


def budget_is_spent(stop: Stop, steps: int, samples: int) -> bool:
    return steps >= (stop.steps or math.inf) or samples >= (stop.samples or math.inf)


def status_after(
    stop: Stop, steps: int, samples: int, loss: float, found: Evaluation
) -> str | None:
    """How the run ends with this step, if it does."""
    if not all(math.isfinite(x) for x in (loss, *found[:2]) if x is not None):
        return "diverged"
    if stop.loss is not None and found.objective is not None and found.objective <= stop.loss:
        return "reached"
    return "budget" if budget_is_spent(stop, steps, samples) else None


def witness_loss(probe: ModelProbe) -> float | None:
    """The loss on a few samples, which tells whether the model's code is still the same."""
    subject = probe.subject
    losses = []
    for _ in range(2):
        with subject.undisturbed(evaluating=True):
            chunks = probe.seeded(
                probe.samples.draw(8, "witness", Layout(micro_batch=1)), "witness"
            )
            losses.append(sum(float(subject.loss(subject.to_device(c.batch))) for c in chunks))
    return losses[0] if losses[0] == losses[1] else None


def passes_mark(before: float, after: float, log_spacing: float) -> bool:
    """Whether a power of the spacing, from 1 up, lies above `before` and at or under `after`."""
    if before < 1:
        return after >= 1
    return int(math.log(before) / log_spacing) < int(math.log(after) / log_spacing)

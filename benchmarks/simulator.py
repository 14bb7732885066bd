"""Plain SGD in NumPy, driven by the package's own Schedule classes.

It takes the steps that tsa-train would, but for the order of the samples and the first weights.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from statistics import median
from typing import NamedTuple

import numpy as np
from simulated_problems import MLP, Array, Logistic

from tsa.schedules import Schedule, Setting, Step

Problem = Logistic | MLP


class Outcome(NamedTuple):
    """A run at the first step that has used the budget. All are infinite if it diverged."""

    gap: float = math.inf
    test_loss: float = math.inf
    steps: float = math.inf


def simulate(
    problem: Problem, schedule: Schedule, budget: int, seed: int, averaged: float = 0.0
) -> Outcome:
    """One run. `averaged` scores the mean of the weights over that last share of the budget."""
    mean, count = 0.0, 0
    with np.errstate(all="ignore"):
        for step, weights in descend(problem, schedule, seed):
            if step.samples >= (1 - averaged) * budget:
                count += 1
                mean = mean + (weights - mean) / count
            if step.samples >= budget:
                gap, test_loss = problem.gap_and_test_loss(mean)
                return Outcome(gap, test_loss, step.number) if math.isfinite(gap) else Outcome()
    return Outcome()


def medians(outcomes: Sequence[Outcome]) -> Outcome:
    return Outcome(*map(median, zip(*outcomes, strict=True)))


def descend(problem: Problem, schedule: Schedule, seed: int) -> Iterator[tuple[Step, Array]]:
    """Each step and the weights after it, until the loss is not finite."""
    random = np.random.default_rng(seed)
    weights = problem.first_weights(random)
    probe = _FirstWeights(problem, weights, np.random.default_rng([seed, 1]))
    schedule.start(Setting(problem.constants, problem.size, probe=probe))
    waiting = np.empty(0, int)
    step = Step(0, 0, 0.0, 0)
    while True:
        n = schedule.batch_size
        if len(waiting) < n:
            waiting = np.concatenate([waiting, random.permutation(problem.size)])
        chosen, waiting = (
            (slice(None), waiting) if n == problem.size else (waiting[:n], waiting[n:])
        )
        loss, gradient, noise = problem.measure(weights, chosen, schedule.reads_noise and n > 1)
        if not math.isfinite(loss):
            return
        step = Step(step.number + 1, n, schedule.alpha, step.samples + n, loss, gradient, noise)
        step.step_size = schedule.safe_step_size(step)
        weights = weights - step.step_size * gradient
        schedule.update(step)
        yield step, weights


class _FirstWeights(NamedTuple):
    """As much of a Probe as tsa_auto needs to find its first step size."""

    problem: Problem
    weights: Array
    random: np.random.Generator

    def hessian(self, samples: int) -> Callable[[Array], Array]:
        chosen = self.random.choice(self.problem.size, samples, replace=False)

        def gradient(shift: Array) -> Array:
            return self.problem.measure(self.weights + shift, chosen, reads_noise=False)[1]

        # In float64, so that the shift can be too short to cross a ReLU's kink.
        return lambda direction: (gradient(1e-7 * direction) - gradient(-1e-7 * direction)) / 2e-7

    def random_direction(self) -> Array:
        direction = self.random.standard_normal(len(self.weights))
        return direction / np.linalg.norm(direction)

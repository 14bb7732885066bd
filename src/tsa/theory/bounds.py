"""SGD's error bounds, from Gao, Koppel and Ribeiro (arXiv 2007.01219), and what they cost.

A step size left as None is 1/L. The theorems about TSA itself are in `tsa.theory.theorems`.
"""

import math
from collections.abc import Iterable
from itertools import repeat
from typing import NamedTuple

from tsa.errors import InputError
from tsa.schedules.checks import count, number
from tsa.schedules.constants import Constants


class FixedBatch(NamedTuple):
    """So many steps of size 1/L at one batch size."""

    batch_size: int
    steps: int

    @property
    def samples(self) -> int:
        return self.batch_size * self.steps


class GapBound(NamedTuple):
    """Proposition 1's bound on E[F(x)] − F*, which takes any number of equal steps at once."""

    constants: Constants
    value: float

    def floor(self, batch_size: float, step_size: float) -> float:
        """Return the value that steps of these sizes tend to: α L w / (2n (2 ell − L ell α))."""
        x = _relative_step(self.constants, step_size)
        return x * self.constants["w"] / (2 * batch_size * self.constants["ell"] * (2 - x))

    def after(self, steps: int, batch_size: float, step_size: float) -> "GapBound":
        exponent = steps * log_contraction(self.constants, step_size)
        noise = -math.expm1(exponent) * self.floor(batch_size, step_size)
        return GapBound(self.constants, math.exp(exponent) * self.value + noise)


class GradientBound(NamedTuple):
    """Proposition 2's bound on the least E‖∇F(x)‖², as a quotient of two running sums."""

    constants: Constants
    noise: float = 0.0
    progress: float = 0.0

    @property
    def value(self) -> float:
        error = 2 * self.constants["L"] * self.constants["D"] + self.noise
        return error / self.progress if self.progress else math.inf

    def floor(self, batch_size: float, step_size: float) -> float:
        """Return the value that steps of these sizes tend to: α L w / (2n (1 − αL/2))."""
        x = _relative_step(self.constants, step_size)
        return x * self.constants["w"] / (batch_size * (2 - x))

    def after(self, steps: int, batch_size: float, step_size: float) -> "GradientBound":
        x = _relative_step(self.constants, step_size)
        noise = self.noise + steps * x * x * self.constants["w"] / batch_size
        return GradientBound(self.constants, noise, self.progress + steps * x * (2 - x))


def log_contraction(constants: Constants, step_size: float | None = None) -> float:
    """Return ln r(α), where r(α) = 1 − 2 α ell + L ell α² is what a step multiplies the gap by.

    >>> math.exp(log_contraction(Constants(L=2, ell=1)))
    0.5
    """
    x = _relative_step(constants, step_size)
    removed = constants["ell"] / constants["L"] * x * (2 - x)
    return math.log1p(-removed) if removed < 1 else -math.inf


def steps_to_shrink(constants: Constants, factor: float) -> int:
    """Return ⌈log_r factor⌉, the steps of size 1/L after which r^k ≤ factor, with r = 1 − ell/L.

    >>> steps_to_shrink(Constants(L=2, ell=1), 1 / 8)
    3
    """
    if number("factor", factor, above=0) >= 1:
        return 0
    return max(1, _ceil(math.log(factor) / log_contraction(constants)))


def convex_bounds(
    constants: Constants, batch_sizes: Iterable[int], step_sizes: Iterable[float] | None = None
) -> list[float]:
    """Return Proposition 1's bound on the expected gap after each step, if strongly convex.

    From b = D, each step takes b to r(α) b + α² L w / (2n).

    >>> [round(bound, 9) for bound in convex_bounds(Constants(L=2, ell=1, w=4, D=8), [1, 1, 4])]
    [5.0, 3.5, 2.0]
    """
    return _along(GapBound(constants, constants["D"]), batch_sizes, step_sizes)


def nonconvex_bounds(
    constants: Constants, batch_sizes: Iterable[int], step_sizes: Iterable[float] | None = None
) -> list[float]:
    """Return, for each k, Proposition 2's bound on the least E‖∇F‖² before any of k steps.

    It is (D + Σ α² L w / (2 n_i)) / (k r̂), with r̂ = α − α² L / 2. The paper keeps α fixed; its
    proof holds for a varying one, with Σ r̂ in place of k r̂.

    >>> nonconvex_bounds(Constants(L=1, w=4, D=1), [1, 2])
    [6.0, 4.0]
    """
    return _along(GradientBound(constants), batch_sizes, step_sizes)


def fixed_batch_terms(
    constants: Constants, batch_size: int, steps: int, step_size: float | None = None
) -> tuple[float, float]:
    """Return Corollary 1's Q1 and Q2, whose sum bounds the expected gap after k equal steps.

    Q1 = r(α)^k D, and Q2 = α L w / (2n (2 ell − L ell α)).

    >>> [round(term, 9) for term in fixed_batch_terms(Constants(L=2, ell=1, w=4, D=8), 4, steps=3)]
    [1.0, 0.5]
    """
    alpha = 1 / constants["L"] if step_size is None else step_size
    shrinkage = math.exp(log_contraction(constants, alpha)) ** number("steps", steps, least=0)
    floor = GapBound(constants, constants["D"]).floor(count("batch_size", batch_size), alpha)
    return shrinkage * constants["D"], floor


def convex_fixed_batch(constants: Constants, epsilon: float, rate_share: float = 0.5) -> FixedBatch:
    """Return the fixed batch for which Corollary 1 promises a gap of ε, with Q1 = `rate_share` ε.

    At 0.5 it is that of Theorem 3's proof: n = ⌈w / (ell ε)⌉, for ⌈log_r(ε / 2D)⌉ steps.

    >>> convex_fixed_batch(Constants(L=2, ell=1, w=4, D=8), epsilon=0.25)
    FixedBatch(batch_size=16, steps=6)
    """
    number("epsilon", epsilon, above=0)
    number("rate_share", rate_share, above=0, below=1)
    size = constants["w"] / (2 * constants["ell"] * (1 - rate_share) * epsilon)
    steps = steps_to_shrink(constants, rate_share * epsilon / constants["D"])
    return FixedBatch(max(1, _ceil(size)), max(1, steps))


def nonconvex_fixed_batch(constants: Constants, epsilon: float) -> FixedBatch:
    """Return the fixed batch for which Proposition 2 promises ε, with 2LD/k and w/n at most ε/2.

    >>> nonconvex_fixed_batch(Constants(L=1, w=4, D=1), epsilon=0.5)
    FixedBatch(batch_size=16, steps=8)
    """
    number("epsilon", epsilon, above=0)
    size, steps = 2 * constants["w"] / epsilon, 4 * constants["L"] * constants["D"] / epsilon
    return FixedBatch(max(1, _ceil(size)), max(1, _ceil(steps)))


def _along(
    bound: GapBound | GradientBound, batch_sizes: Iterable[int], step_sizes: Iterable[float] | None
) -> list[float]:
    values = []
    alphas = repeat(1 / bound.constants["L"]) if step_sizes is None else step_sizes
    for size, alpha in zip(batch_sizes, alphas, strict=step_sizes is not None):
        bound = bound.after(1, count("batch_size", size), alpha)
        values.append(bound.value)
    return values


def _relative_step(constants: Constants, step_size: float | None) -> float:
    """Return αL, which must be between 0 and 2."""
    x = 1.0 if step_size is None else step_size * constants["L"]
    if not 0 < x < 2:
        raise InputError(
            f"The step size {step_size:g} is not between 0 and 2/L = {2 / constants['L']:.4g}, so "
            "the bounds promise nothing."
        )
    return x


def _ceil(value: float) -> int:
    # In floats 1 / (0.1 * 0.01) need not be 1000, and must not round up to 1001.
    nearest = round(value)
    return nearest if math.isclose(value, nearest, rel_tol=1e-13) else math.ceil(value)

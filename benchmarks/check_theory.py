"""Checks the paper's claims on the quadratic problem, and draws docs/figures/theory.png.

It prints Markdown tables, in which a claim that does not hold is marked "fails".
"""

import argparse
import math
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from pandas import DataFrame
from quadratic_sgd import Quadratic

from tsa.report.style import COLOURS, figure_at, finish
from tsa.schedules import Constant, Constants, ConvexTSA, NonConvexTSA, batch_sizes, dry_run
from tsa.theory import theorems as claims
from tsa.theory.bounds import convex_bounds, convex_fixed_batch, nonconvex_bounds
from tsa.theory.planning import plan

DEFAULT = Constants(L=1, ell=0.1, w=1, D=10)
NOISY = Constants(L=1, ell=0.1, w=1000, D=10)
VARIANTS = list(product(("post", "prior"), ("add", "multiply")))
# Any longer, and the prior variant's doubling would meet the limit on the batch size.
CONVEX_STEPS = 180
NONCONVEX_STEPS = 2000


class Ratios(NamedTuple):
    """TSA's samples over a fixed batch's. docs/theory.md says how each is counted."""

    theorem: float
    by_proof: float
    by_proposition: float
    measured: float
    both_measured: float
    over_best_fixed: float


def verdict(values: np.ndarray, bounds: list[float]) -> str:
    """The greatest share of its bound that a value takes."""
    shares = values / np.array(bounds)
    if shares.max() <= 1:
        return f"{shares.max():.2f}"
    return f"fails at step {np.argmax(shares > 1) + 1}, by up to {shares.max():,.1f}×"


def check_convex(axes: Axes, seeds: int) -> str:
    """Proposition 1, exact convergence, and Theorem 2."""
    schedules = {f"{variant}, {growth}": ConvexTSA(variant, growth) for variant, growth in VARIANTS}
    steps, lines = range(1, CONVEX_STEPS + 1), []
    for place, (name, schedule) in enumerate((schedules | {"fixed, n = 16": Constant(16)}).items()):
        sizes = batch_sizes(schedule, DEFAULT, CONVEX_STEPS)
        gap, bounds = (
            Quadratic(DEFAULT).simulate(sizes, seeds)[0][1:],
            convex_bounds(DEFAULT, sizes),
        )
        rates = ["–", "–"]
        if isinstance(schedule, ConvexTSA):
            growths = np.cumsum(np.diff(sizes, prepend=1) > 0)
            by_stage = zip(steps, growths, strict=True)
            rates[0] = verdict(
                gap, [claims.convex_rate(DEFAULT, schedule.variant, *each) for each in by_stage]
            )
            if schedule.growth == "multiply":
                rate = [claims.multiplicative_rate(DEFAULT, schedule.variant, k) for k in steps]
                rates[1] = verdict(gap, rate)
        gaps = [f"{gap[step - 1]:.2g}" for step in (60, 120, 180)]
        lines.append([name, *gaps, verdict(gap, bounds), *rates])
        axes.plot(steps, gap, color=COLOURS[place], label=name)
        axes.plot(steps, bounds, "--", color=COLOURS[place], linewidth=0.8)
    label(axes, "Proposition 1 (dashed)", "step", "mean gap", log_x=False)
    header = ["schedule", "gap at step 60", "120", "180", "Proposition 1", "Theorem 2"]
    return markdown_table([*header, "Theorem 2, by m"], lines)


def check_nonconvex(axes: Axes, seeds: int) -> str:
    """Proposition 2 and Theorem 5, also where the noise makes the batch grow at every step."""
    steps, lines = np.arange(1, NONCONVEX_STEPS + 1), []
    cases = [(DEFAULT, *variant) for variant in VARIANTS] + [(NOISY, "prior", "add")]
    for place, (constants, variant, growth) in enumerate(cases):
        sizes = batch_sizes(NonConvexTSA(variant, growth), constants, NONCONVEX_STEPS)
        least = np.minimum.accumulate(Quadratic(constants).simulate(sizes, seeds)[1][:-1])
        bounds = nonconvex_bounds(constants, sizes)
        rate = [claims.nonconvex_rate(constants, k) for k in steps]
        scaled = [f"{least[k - 1] * k / math.log(k):.3g}" for k in (20, 200, 2000)]
        name = f"{variant}, {growth}" + (", w = 1000" if constants is NOISY else "")
        theorem = verdict(least, rate) if variant == "prior" else "–"
        lines.append([name, verdict(least, bounds), theorem, *scaled, f"{sum(sizes):,}"])
        if constants is DEFAULT:
            axes.plot(steps, least, color=COLOURS[place], label=name)
            axes.plot(steps, bounds, "--", color=COLOURS[place], linewidth=0.8)
    label(axes, "Proposition 2 (dashed)", "step", "least mean ‖∇F‖²")
    header = ["schedule", "Proposition 2", "Theorem 5", "× k / ln k, at k = 20", "200", "2,000"]
    return markdown_table([*header, "samples"], lines)


def samples_by_proof(constants: Constants, epsilon: float, variant: str) -> int:
    """TSA's samples if it stops as in Theorem 3's proof, once each of its two terms is ε/2."""
    last_size = 1 << (convex_fixed_batch(constants, epsilon).batch_size - 1).bit_length()
    growths = last_size.bit_length() - 1
    carried = 2**growths if variant == "post" else growths + 1
    r = 1 - constants["ell"] / constants["L"]
    return next(
        step.samples
        for step in dry_run(ConvexTSA(variant, "multiply", max_batch=last_size), constants)
        if step.batch_size == last_size and carried * r**step.number * constants["D"] <= epsilon / 2
    )


def sample_ratios(constants: Constants, epsilon: float, variant: str, seeds: int | None) -> Ratios:
    """The ratios at one ε. With no seeds, the gap that is measured is the exact expectation."""

    def samples_to_epsilon(sizes: list[int]) -> int:
        problem = Quadratic(constants)
        gap = (problem.simulate(sizes, seeds) if seeds else problem.expect(sizes))[0]
        return sum(sizes[: np.flatnonzero(gap <= epsilon)[0]])

    schedule, fixed = ConvexTSA(variant, "multiply"), convex_fixed_batch(constants, epsilon)
    course = plan(schedule, constants, epsilon=epsilon)
    measured = samples_to_epsilon(batch_sizes(schedule, constants, course.steps))
    return Ratios(
        theorem=claims.sample_ratio(constants, epsilon, variant),
        by_proof=samples_by_proof(constants, epsilon, variant) / fixed.samples,
        by_proposition=course.samples / fixed.samples,
        measured=measured / fixed.samples,
        both_measured=measured / samples_to_epsilon([fixed.batch_size] * fixed.steps),
        over_best_fixed=measured / Quadratic(constants).least_fixed_samples(epsilon, fixed.steps),
    )


COUNTS = ["by the proof", "by Proposition 1", "measured", "both measured"]


def check_sample_ratio(seeds: int) -> str:
    """Theorem 3 and Corollary 2, where the fixed batch is a power of 2 and where it is not."""
    lines = []
    for variant, n in product(("post", "prior"), (100, 1024, 1025, 100_000)):
        epsilon = DEFAULT["w"] / (DEFAULT["ell"] * n)
        theorem, *ratios, over_best = sample_ratios(DEFAULT, epsilon, variant, seeds)
        corollary = claims.doubling_sample_ratio(DEFAULT, epsilon)
        line = [variant, f"{epsilon:.4g}", f"{n:,}", f"{theorem:.3f}"]
        line.append(f"{corollary:.3f}" if variant == "post" else "–")
        line += [f"{each:.3f}" + " fails" * (each > theorem) for each in ratios]
        lines.append([*line, f"{over_best:.2f}"])
    header = ["variant", "ε", "n", "Theorem 3", "Corollary 2", *COUNTS, "over the best fixed"]
    return markdown_table(header, lines)


def scan_sample_ratio(axes: Axes) -> str:
    """Theorem 3 over many ε and three condition numbers, by exact expectations."""
    epsilons, lines = np.geomspace(1e-5, 1, 100), []
    for variant, ell in product(("post", "prior"), (0.5, 0.1, 0.01)):
        constants = Constants(L=1, ell=ell, w=1, D=10)
        ratios = np.array([sample_ratios(constants, each, variant, None) for each in epsilons])
        shares = (ratios[:, 1:-1] / ratios[:, :1]).T
        cells = [f"{(share > 1).sum()} ({share.max():.2f}×)" for share in shares]
        lines.append([variant, f"{1 / ell:g}", *cells])
        if variant == "post" and constants == DEFAULT:
            axes.plot(epsilons, ratios[:, 0], "--", color="black", label="Theorem 3")
            for place, name in enumerate(COUNTS):
                axes.plot(epsilons, ratios[:, place + 1], color=COLOURS[place + 4], label=name)
    label(axes, "Theorem 3, post variant", "ε", "TSA's samples over the fixed batch's")
    return markdown_table(["variant", "L / ell", *COUNTS], lines)


def markdown_table(header: list[str], lines: list[list[str]]) -> str:
    return DataFrame(lines, columns=header).to_markdown(index=False, disable_numparse=True)


def label(axes: Axes, title: str, x_label: str, y_label: str, log_x: bool = True) -> None:
    finish(axes, title, x_label, y_label, "xy" if log_x else "y")
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.17), ncols=2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=2000)
    default = Path(__file__).parents[1] / "docs" / "figures" / "theory.png"
    parser.add_argument("--figure", type=Path, default=default)
    options = parser.parse_args()
    print(f"{DEFAULT}; means of {options.seeds:,} seeds\n")
    with figure_at(options.figure, size=(11.4, 4.2)) as figure:
        left, middle, right = figure.subplots(1, 3)
        print("Convex: the greatest share of each bound that the gap takes\n")
        print(check_convex(left, options.seeds))
        print("\nNon-convex: the same for the least squared norm of the gradient\n")
        print(check_nonconvex(middle, options.seeds))
        print("\nTSA's samples over the fixed batch's\n")
        print(check_sample_ratio(options.seeds))
        print("\nOf 100 values of ε, those where the ratio is over Theorem 3's (and the worst)\n")
        print(scan_sample_ratio(right))


if __name__ == "__main__":
    main()

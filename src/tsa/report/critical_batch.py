"""The critical batch size, from fixed batches that were each tried at several learning rates.

A batch of b samples needs S (1 + B / b) updates to reach a loss, where S is the fewest that any
batch needs, and B is the critical batch size (McCandlish et al., arXiv 1812.06162).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import geometric_mean, stdev
from typing import NamedTuple

import numpy as np
from scipy import optimize, stats

from tsa.report.grouping import Problem, Row, group_by
from tsa.report.labels import Settings, section_of
from tsa.report.pooling import first_size, objective_column
from tsa.runs.reader import Run, is_number

SCALE = "lr_schedule.scale"
LEAST_SIZES = 3
EARLY_SHARE = 1 / 8
"""The early target is the loss that a middling batch has after this share of its updates."""
REACH = 16
"""B is looked for up to this factor beyond the sizes that were run."""


class Cost(NamedTuple):
    """What a method needed to reach a loss, at its best rate: geometric means over the seeds.

    `edge` is "lowest" or "highest" if that rate ends the grid.
    """

    row: Row
    updates: float
    samples: float
    edge: str


@dataclass(frozen=True)
class TradeOff:
    """The fit at one target.

    Attributes:
        critical, least_updates: B and S, as geometric means of each seed's own fit.
        interval: B's 95% confidence interval; NaN with one seed.
        noise_scale: as an adaptive run logged it on the way to the target; NaN if none did.
    """

    stage: str
    target: float
    fixed: list[Cost]
    adaptive: list[Cost]
    critical: float
    interval: tuple[float, float]
    least_updates: float
    noise_scale: float

    def samples_of_fixed(self, updates: float) -> float:
        """Those that a fixed batch needs to get there in so many updates."""
        spare = updates / self.least_updates - 1
        return updates * self.critical / spare if spare > 0 else math.inf


@dataclass(frozen=True)
class RateSweep:
    """Rows of a problem that share an optimizer. A method's rows differ in their rate alone."""

    problem: Problem
    methods: list[list[Row]]
    trade_offs: list[TradeOff]
    notes: list[str]


def rate_sweeps(problems: Sequence[Problem], target: float | None) -> list[RateSweep]:
    found = []
    for problem in problems:
        for _, rows in group_by(problem.rows, _optimizer):
            methods = [sorted(own, key=scale_of) for _, own in group_by(rows, _but_for_scale)]
            fixed = sorted(
                (m for m in methods if m[0].uses("constant")), key=lambda m: first_size(m[0])
            )
            if len(fixed) > 1 and any(len(method) > 1 for method in fixed):
                methods = [*(m for m in methods if m not in fixed), *fixed]
                found.append(RateSweep(problem, methods, *_fits(methods, fixed, target)))
    return found


def at_best_rates(runs: Sequence[Run], sweeps: Sequence[RateSweep]) -> list[Run]:
    """`runs`, with one rate for each method: the best for the late target, or for the last loss."""
    dropped: set[Run] = set()
    for sweep in sweeps:
        best = [c.row for each in sweep.trade_offs[-1:] for c in (*each.fixed, *each.adaptive)]
        for method in sweep.methods:
            kept = next((row for row in method if row in best), min(method, key=_lowest))
            dropped.update(run for row in method if row is not kept for run in row.runs)
    return [run for run in runs if run not in dropped]


def fit(sizes: Sequence[float], updates: Sequence[float]) -> tuple[float, float]:
    """B and S, by least squares of the logarithm of the updates.

    >>> [round(x) for x in fit([4, 16, 64, 256], [900, 300, 150, 112.5])]
    [32, 100]
    """

    def logs_of_least(log_critical: float) -> np.ndarray:
        return np.log(updates) - np.log1p(math.exp(log_critical) / np.array(sizes))

    bounds = math.log(min(sizes) / REACH), math.log(max(sizes) * REACH)
    best = optimize.minimize_scalar(lambda x: logs_of_least(x).var(), bounds=bounds).x
    return math.exp(best), math.exp(logs_of_least(best).mean())


def scale_of(row: Row) -> float:
    return float(row.settings.get(SCALE, 1))


def _fits(
    methods: list[list[Row]], fixed: list[list[Row]], target: float | None
) -> tuple[list[TradeOff], list[str]]:
    fixed = [*{first_size(method[0]): method for method in reversed(fixed)}.values()][::-1]
    own = [run.setting("stop", "loss") for method in fixed for row in method for run in row.runs]
    if target is None:
        target = max(filter(is_number, own), default=None)
    if target is None:
        # All sizes but one get there. The smallest may be far too slow.
        lows = sorted(min(map(_lowest, method)) for method in fixed)
        target = _rounded_up(lows[min(len(lows), max(LEAST_SIZES, len(lows) - 1)) - 1])
    reached = [cost for method in fixed if (cost := _cost(method, target))]
    if len(reached) < LEAST_SIZES:
        advice = "Sweep more sizes, raise stop.steps and stop.samples, or give a higher --target."
        count = f"Only {len(reached)} of the fixed batches reached an objective of {target:g}"
        return [], [f"{count} on every seed, and a fit takes {LEAST_SIZES}. {advice}"]
    middle = reached[len(reached) // 2]
    losses = (
        np.interp(EARLY_SHARE * middle.updates, steps, np.minimum.accumulate(losses))
        for steps, _, losses in map(_curve, middle.row.runs)
    )
    adaptive = [method for method in methods if not method[0].uses("constant")]
    targets = {"early": _rounded_up(max(losses)), "late": target}
    found = [_trade_off(stage, loss, fixed, adaptive) for stage, loss in targets.items()]
    found = found if targets["early"] > target else found[1:]
    return found, [note for each in found for note in _notes(each)]


def _trade_off(
    stage: str, target: float, fixed: list[list[Row]], adaptive: list[list[Row]]
) -> TradeOff:
    costs, others = ([c for m in each if (c := _cost(m, target))] for each in (fixed, adaptive))
    sizes, fits = [first_size(cost.row) for cost in costs], []
    by_seed = [{run.summary.get("seed"): run for run in cost.row.runs} for cost in costs]
    for seed in dict.fromkeys(seed for runs in by_seed for seed in runs):
        if all(seed in runs for runs in by_seed):
            fits.append(fit(sizes, [_needed(runs[seed], target)[0] for runs in by_seed]))
    criticals, leasts = zip(*fits or [fit(sizes, [cost.updates for cost in costs])], strict=True)
    critical, factor = geometric_mean(criticals), math.nan
    if (count := len(criticals)) > 1:
        error = stdev(map(math.log, criticals)) / math.sqrt(count)
        factor = math.exp(stats.t.ppf(0.975, count - 1) * error)
    scales = [x for cost in others for run in cost.row.runs if (x := _noise_scale(run, target)) > 0]
    return TradeOff(
        *(stage, target, costs, others, critical, (critical / factor, critical * factor)),
        least_updates=geometric_mean(leasts),
        noise_scale=geometric_mean(scales) if scales else math.nan,
    )


def _notes(found: TradeOff) -> list[str]:
    sizes, notes = [first_size(cost.row) for cost in found.fixed], []
    if not 2 * sizes[0] <= found.critical <= sizes[-1] / 2:
        is_small = found.critical < 2 * sizes[0]
        side = f"start at {sizes[0]:,}" if is_small else f"end at {sizes[-1]:,}"
        advice = "smaller ones, or run longer" if is_small else "larger ones"
        notes.append(
            f"The sizes that got to the {found.stage} target {side}, and do not reach past the "
            f"bend, so its critical batch size is a guess. Add {advice}."
        )
    for edge, further in (("lowest", "lower"), ("highest", "higher")):
        if at_edge := [f"{first_size(cost.row):,}" for cost in found.fixed if cost.edge == edge]:
            notes.append(
                f"For the {found.stage} target, the best rate is at the edge of the grid, its "
                f"{edge}, for batch {' and '.join(at_edge)}. Add {further} values of {SCALE}."
            )
    return notes


def _cost(method: Sequence[Row], target: float) -> Cost | None:
    """At the rate that takes the fewest samples, among those at which every seed gets there."""
    costs = []
    for row in method:
        needs = [_needed(run, target) for run in row.runs]
        edge = "lowest" if row is method[0] else "highest" if row is method[-1] else ""
        if all(updates < math.inf for updates, _ in needs):
            updates, samples = map(geometric_mean, zip(*needs, strict=True))
            costs.append(Cost(row, updates, samples, edge))
    return min(costs, key=lambda cost: (-len(cost.row.runs), cost.samples), default=None)


def _curve(run: Run) -> np.ndarray:
    """Updates, samples and losses. A median of three keeps a lucky dip from counting."""
    column = objective_column(Row("", {}, [run]))
    steps, samples, losses = run.metrics[["step", "samples", column]].dropna().to_numpy().T
    if len(losses) > 2 and run.summary["status"] != "reached":
        medians = np.median([losses[:-2], losses[1:-1], losses[2:]], axis=0)
        losses = np.r_[losses[0], medians, max(losses[-2:])]
    # A run that was stopped at its target has got there, whatever its subset says.
    if run.summary["status"] == "reached" and is_number(run.summary.get("objective")):
        last = run.summary["steps"], run.summary["samples"], run.summary["objective"]
        return np.c_[np.array([steps, samples, losses]), last]
    return np.array([steps, samples, losses])


def _needed(run: Run, target: float) -> tuple[float, float]:
    """The updates and the samples at which the loss, between two evaluations, got to `target`."""
    *costs, losses = _curve(run)
    if run.diverged or not len(under := np.flatnonzero(losses <= target)):
        return math.inf, math.inf
    pair = [under[0], max(0, under[0] - 1)]
    updates, samples = (float(np.interp(target, losses[pair], cost[pair])) for cost in costs)
    return updates, samples


def _lowest(row: Row) -> float:
    """The least loss that every seed had."""
    return max(math.inf if r.diverged else _curve(r)[2].min(initial=math.inf) for r in row.runs)


def _noise_scale(run: Run, target: float) -> float:
    """Its mean up to the target, with each update weighted by its progress, b / (b + scale)."""
    if "noise_scale" not in run.metrics:
        return math.nan
    rows = run.metrics[run.metrics["step"] <= math.ceil(_needed(run, target)[0])]
    scales, sizes = rows[["noise_scale", "batch_size"]].dropna().to_numpy().T
    return float(np.average(scales, weights=sizes / (sizes + scales))) if len(scales) else math.nan


def _rounded_up(loss: float) -> float:
    if not 0 < abs(loss) < math.inf:
        return loss
    unit = 10.0 ** (math.floor(math.log10(abs(loss))) - 3)
    return float(f"{(math.floor(loss / unit) + 1) * unit:.6g}")


def _optimizer(row: Row) -> Settings:
    shared = ("optimizer", "lr_schedule")
    return {k: v for k, v in _but_for_scale(row).items() if section_of(k) in shared}


def _but_for_scale(row: Row) -> Settings:
    return {key: value for key, value in row.settings.items() if key != SCALE}

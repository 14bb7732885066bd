"""The critical batch size, from fixed batches that were each tried at several learning rates.

A batch of b samples needs S (1 + B / b) updates to reach a loss, where S is the fewest that any
batch needs, and B is the critical batch size (McCandlish et al., arXiv 1812.06162).
"""

import math
from collections.abc import Iterator
from decimal import Context, Decimal
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas import DataFrame
from scipy import optimize, stats

from tsa.report.frame import first, geometric_mean, split, split_by_settings
from tsa.report.labels import kind, section_of
from tsa.report.losses import crossings, interpolated_cost, is_bound
from tsa.runs.reader import Run, is_number

SCALE = "lr_schedule.scale"
LEAST_SIZES = 3
EARLY_FRACTION = 1 / 8
"""The early target is the loss that a middling batch has after this fraction of its updates."""
REACH = 16
"""B is looked for up to this factor beyond the sizes that were run."""
FOUR_DIGITS = Context(prec=4)
COLUMNS = ["problem", "stage", "target", "critical_batch_size", "critical_batch_size_low"]
COLUMNS += ["critical_batch_size_high", "least_updates", "noise_scale", "method", "rate_scale"]
COLUMNS += ["updates", "samples", "samples_ratio"]


class RateSweep(NamedTuple):
    """The runs of a problem that share an optimizer. A method's rows differ only in their rate.

    Attributes:
        stages: for the early and the late target, each method's cost at its best rate, and the fit.
        worse_rows: those that the rest of the report leaves out: all but each method's best.
    """

    title: str
    runs: DataFrame
    stages: list[DataFrame]
    worse_rows: set[int]
    notes: list[str]


def rate_sweeps(runs: DataFrame, target: float | None) -> Iterator[RateSweep]:
    """Yield a sweep wherever fixed batches were run at several sizes and several rates."""
    for problem in split(runs, "problem"):
        for alike in split_by_settings(problem, _is_of_optimizer):
            methods = split_by_settings(alike, lambda key: key != SCALE)
            methods.sort(key=lambda x: first(x, "first_size") if first(x, "is_fixed") else -1)
            fixed = [method for method in methods if first(method, "is_fixed")]
            if len(fixed) > 1 and any(method["row"].nunique() > 1 for method in fixed):
                yield _sweep(pd.concat(x.assign(group=n) for n, x in enumerate(methods)), target)


def _fit(sizes: np.ndarray, updates: np.ndarray) -> tuple[float, float]:
    """Return the logarithms of B and S, by least squares of the logarithm of the updates."""

    def logs_of_least(log_critical: float) -> np.ndarray:
        return np.log(updates) - np.log1p(math.exp(log_critical) / sizes)

    bounds = math.log(min(sizes) / REACH), math.log(max(sizes) * REACH)
    best = optimize.minimize_scalar(lambda x: logs_of_least(x).var(), bounds=bounds).x
    return best, logs_of_least(best).mean()


def _is_of_optimizer(key: str) -> bool:
    return key != SCALE and section_of(key) in ("optimizer", "lr_schedule")


def _sweep(runs: DataFrame, target: float | None) -> RateSweep:
    optimizer = kind(first(runs, "settings"), "optimizer") or "sgd"
    # optimizer=sgd leaves a user's module its optimizer, which may be any.
    is_packaged = first(runs, "problem_settings").get("model._target_", "").startswith("tsa.")
    title = first(runs, "title") + f", {optimizer}" * (is_packaged or optimizer != "sgd")
    runs["rate_scale"] = [float(settings.get(SCALE, 1)) for settings in runs["settings"]]
    runs["curve"] = runs["run"].map(_curve)
    lowest = runs["curve"].map(lambda curve: curve[-1].min(initial=math.inf))
    runs["lowest"] = lowest.mask(runs["diverged"], math.inf).groupby(runs["row"]).transform("max")
    runs = runs.sort_values(["group", "rate_scale"])
    lowest_rows = runs.loc[runs.groupby("group")["lowest"].idxmin()]
    # The fit takes one method of each size.
    sizes = lowest_rows[lowest_rows["is_fixed"]].drop_duplicates("first_size")
    fitted = runs[~runs["is_fixed"] | runs["group"].isin(sizes["group"])]
    if target is None:
        target = fitted["stop_loss"][fitted["is_fixed"]].max()
    if math.isnan(target):
        # All sizes but one get there. The smallest may be far too slow.
        lows = sorted(sizes["lowest"])
        target = float(FOUR_DIGITS.next_plus(Decimal(lows[: max(LEAST_SIZES, len(lows) - 1)][-1])))

    best = dict(zip(lowest_rows["group"], lowest_rows["row"], strict=True))
    late = _best_runs(fitted, target)
    if len(reached := split(late[late["is_fixed"]], "row")) < LEAST_SIZES:
        note = (
            f"Only {len(reached)} of the fixed batches reached an objective of {target:g} on every "
            f"seed, and a fit takes {LEAST_SIZES}. Sweep more sizes, raise stop.steps and "
            "stop.samples, or give a higher --target."
        )
        return RateSweep(title, runs, [], set(runs["row"]) - set(best.values()), [note])
    middle = reached[len(reached) // 2]
    step = EARLY_FRACTION * geometric_mean(middle["updates"])
    losses = (np.interp(step, x[0], np.minimum.accumulate(x[-1])) for x in middle["curve"])
    early = float(FOUR_DIGITS.next_plus(Decimal(max(losses))))
    stages = [
        _stage(_best_runs(fitted, loss)).assign(problem=title, stage=name, target=loss)
        for name, loss in (("early", early), ("late", target))
        if name == "late" or early > target
    ]
    best |= dict(zip(late["group"], late["row"], strict=True))
    notes = [note for stage in stages for note in _notes(stage, runs)]
    return RateSweep(title, runs, stages, set(runs["row"]) - set(best.values()), notes)


def _best_runs(runs: DataFrame, target: float) -> DataFrame:
    """Return each method's runs at its cheapest rate, among those where every seed gets there."""
    needs = [
        [interpolated_cost(x, curve[-1], target) for x in curve[:-1]] for curve in runs["curve"]
    ]
    runs = runs.copy()
    runs[["updates", "samples", "seconds"]] = np.where(runs[["diverged"]], math.inf, needs)
    rows = runs.groupby("row", sort=False).agg(
        group=("group", "first"), seeds=("run", "size"), samples=("samples", geometric_mean)
    )
    rows = rows[rows["samples"] < math.inf].sort_values(["seeds", "samples"], ascending=[0, 1])
    return runs[runs["row"].isin(rows.drop_duplicates("group").index)]


def _stage(runs: DataFrame) -> DataFrame:
    """Return the methods' geometric means over seeds, with the fit to the fixed batches."""
    costs = runs.drop_duplicates("row").set_index("row")
    costs.update(runs.groupby("row")[["updates", "samples"]].agg(geometric_mean))
    costs.update(runs.groupby("row")[["seconds", "peak_rate"]].median())
    fixed = costs[costs["is_fixed"]]
    by_seed = runs[runs["is_fixed"]].pivot_table("updates", "seed", "first_size", "last")
    by_seed = by_seed.reindex(columns=fixed["first_size"]).dropna().to_numpy()
    # Without a seed that every size has, there is one fit to the means, and no interval.
    samples = by_seed if len(by_seed) else [fixed["updates"].to_numpy()]
    logs = np.array([_fit(fixed["first_size"].to_numpy(), updates) for updates in samples])
    critical, least = np.exp(logs.mean(axis=0))
    factor = math.exp(stats.t.ppf(0.975, len(logs) - 1) * pd.Series(logs[:, 0]).sem())
    adaptive = runs[~runs["is_fixed"]]
    scales = pd.Series(map(_noise_scale, adaptive["run"], adaptive["updates"]), dtype=float)
    spare = (costs["updates"] / least - 1).clip(lower=0)
    implied = (SCALE, "trainer.accumulate_grad_batches")
    names = [" ".join(w for w in x.split() if not w.startswith(implied)) for x in costs["label"]]
    return costs.assign(
        critical_batch_size=critical,
        critical_batch_size_low=critical / factor,
        critical_batch_size_high=critical * factor,
        least_updates=least,
        noise_scale=geometric_mean(scales[scales > 0]),
        method=costs["first_size"].map("batch {:,}".format).where(costs["is_fixed"], names),
        # A fixed batch that takes as many updates has the size B / spare.
        samples_ratio=costs["samples"] * spare / (costs["updates"] * critical),
    )


def _notes(costs: DataFrame, runs: DataFrame) -> Iterator[str]:
    fixed, stage, target = costs[costs["is_fixed"]], first(costs, "stage"), first(costs, "target")
    sizes, critical = fixed["first_size"], first(costs, "critical_batch_size")
    if not 2 * sizes.min() <= critical <= sizes.max() / 2:
        further = "smaller ones, or run longer" if critical < 2 * sizes.min() else "larger ones"
        yield (
            f"The sizes that got to the {stage} target, {sizes.min():,} to {sizes.max():,}, do not "
            f"reach past the bend, so its critical batch size is a guess. Add {further}."
        )
    for end, edge, further in (("min", "lowest", "lower"), ("max", "highest", "higher")):
        ends = fixed["group"].map(runs.groupby("group")["rate_scale"].agg(end))
        if at_edge := [f"{size:,}" for size in sizes[fixed["rate_scale"] == ends]]:
            yield (
                f"For the {stage} target, the best rate is at the edge of the grid, its {edge}, "
                f"for batch {' and '.join(at_edge)}. Add {further} values of {SCALE}."
            )
    if is_bound(crossings(fixed, target, "estimate")):
        yield f"The costs of the {stage} target are rough, as the objective was evaluated rarely."


def _curve(run: Run) -> np.ndarray:
    """Return updates, samples, seconds and losses. A median of three keeps out a lucky dip."""
    curve = run.metrics[["step", "samples", "seconds", "training_loss"]].dropna()
    curve, summary = np.array(curve).T, run.summary
    if summary["status"] == "reached" and is_number(summary.get("objective")):
        # A run that was stopped at its target has got there, whatever its subset says.
        end = run.metrics[["step", "samples", "seconds"]].max()
        return np.c_[curve, (*end, summary["objective"])]
    if len(losses := curve[-1]) > 2:
        medians = np.median([losses[:-2], losses[1:-1], losses[2:]], axis=0)
        curve[-1] = np.r_[losses[0], medians, max(losses[-2:])]
    return curve


def _noise_scale(run: Run, updates: float) -> float:
    """Return its mean over so many updates, each weighted by its progress, b / (b + scale)."""
    rows = run.metrics[run.metrics["step"] <= math.ceil(updates)]
    scales, sizes = rows[["noise_scale", "batch_size"]].dropna().to_numpy().T
    return float(np.average(scales, weights=sizes / (sizes + scales))) if len(scales) else math.nan

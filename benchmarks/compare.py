"""Recipes × trainers × methods: the tables of docs/measurements.md.

    python benchmarks/compare.py [SUITE...] [--recipes gru] [--methods tsa ramp] [--seeds 1 2]

Runs that the results' folder has are not made again. The data is read from TSA_DATA_DIR.
"""

import argparse
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from pathlib import Path
from statistics import mean
from typing import Any

import recipes
from methods import METHODS, default_rule
from recipes import Recipe
from results import FOLDER, RATE_ALONE, Point, Results, Run, percent, search, show, table
from trainers import TRAINERS, forked, silence

from tsa.schedules import recipe as rule

TUNING_SEED = 0
LOSS_IN_TIME = "{loss} in {seconds}"


@dataclass(frozen=True)
class Suite:
    """
    Attributes:
        methods: each has a column of `LOSS_IN_TIME`.
        details: more columns. Each is a method, and a template of what `figures` gives.
        searches: whether the plain run's rate is searched, or is known to be the best.
    """

    recipes: dict[str, Recipe]
    methods: Sequence[str]
    trainer: str = "lightning"
    details: dict[str, tuple[str, str]] = field(default_factory=dict)
    searches: bool = True
    seeds: Sequence[int] = (1, 2, 3)


SHORTER = ["tsa_half", "tsa_two_thirds", "tsa"]
CUTTING = ["tsa", "group_by_length", "batch_rebalance", "flattening"]
UPDATES = {"tsa's updates": ("tsa", "{updates}")}
SPREAD = {"spread of plain seeds": ("plain", "{spread}")}
PADDING = {"tsa's memory": ("tsa", "{memory}"), "real positions": ("plain", "{real}")}
FITTED_ACCUMULATING = {name: r for name, r in recipes.FITTED.items() if r.micro_batches > 1}
SUITES = {
    "accumulating": Suite(
        FITTED_ACCUMULATING | recipes.ACCUMULATING, [*SHORTER, "beta1", "every", "ramp", "seesaw"]
    ),
    "long": Suite(recipes.LONG, SHORTER[1:], details=UPDATES),
    "heavy": Suite(recipes.HEAVY, SHORTER[1:], details=UPDATES),
    "padded": Suite(recipes.PADDED, CUTTING, "transformers", PADDING | SPREAD, False, seeds=[1, 2]),
    "pretrained": Suite(recipes.PRETRAINED, CUTTING, "transformers", PADDING, False, seeds=[1]),
    "merged": Suite(recipes.MERGED, ["tsa"], details=UPDATES | SPREAD, searches=False),
    "leaderboard": Suite(
        recipes.CASES,
        ["tsa", "seesaw", "fixed4", "schedule_free"],
        "tsa-train",
        SPREAD,
        searches=False,
    ),
    "delicate": Suite(recipes.DELICATE, ["tsa"], details=UPDATES | SPREAD),
    "optimizers-smaller": Suite(recipes.SMALLER_BY_OPTIMIZER, ["tsa"]),
    "optimizers-larger": Suite(recipes.LARGER_BY_OPTIMIZER, ["tsa"], details=UPDATES),
    "ddp": Suite(recipes.DDP, ["tsa", "fixed4"], "ddp-1gbit", UPDATES, searches=False),
    "fitted": Suite(recipes.FITTED, ["tsa"], details=UPDATES | SPREAD),
}


@dataclass(frozen=True)
class Bench:
    """A suite, with the file of its runs and with any changes to the rule's constants."""

    suite: Suite
    results: Results
    constants: Sequence[str] = ()

    def runs(self, name: str, methods: Sequence[str], seeds: Sequence[int]) -> dict[str, list[Run]]:
        points = {method: self._tuned(name, method) for method in methods}
        by_seed = [self._runs(name, points, seed) for seed in seeds]
        return {method: [runs[method] for runs in by_seed] for method in methods}

    def _tuned(self, name: str, method: str) -> Point:
        """The method's best point, which a seed of its own chooses."""

        def best(method: str, start: Any, moves: Sequence[Point]) -> Point:
            def loss_at(at: Point) -> float:
                return self._runs(name, {method: at}, TUNING_SEED)[method]["loss"]

            return search(loss_at, start, moves)

        suite, detuning = self.suite, self.suite.recipes[name].detuning
        power = best("plain", (0, 0), RATE_ALONE if suite.searches else ())[0]
        # One seed is only timed, and a rate that the user has missed stays missed.
        is_tuned = detuning == 1 and len(suite.seeds) > 1
        return best(method, (power + math.log2(detuning), 0), METHODS[method].moves * is_tuned)

    def _runs(self, name: str, points: dict[str, Point], seed: int) -> dict[str, Run]:
        """They run at once on one core, so that a drift in its speed touches them alike."""
        recipe, trainer, keys, jobs = self.suite.recipes[name], self.suite.trainer, {}, []
        for method, (power, setting) in points.items():
            chosen, rate = METHODS[method], float(f"{recipe.rate * 2.0**power:.6g}")
            key = {"recipe": name, "trainer": trainer, "method": method, "seed": seed, "rate": rate}
            key |= {"setting": setting} if setting else {}
            key |= {"constants": self.constants} if self.constants and chosen.schedule else {}
            changed, keys[method] = chosen.change(replace(recipe, rate=rate), setting), key
            schedule = chosen.schedule and chosen.schedule(changed)
            make = partial(TRAINERS[trainer], changed, schedule, seed, **chosen.options)
            jobs += [] if self.results.find(**key) else [partial(self.results.get, make, **key)]
        if jobs:
            _warm_up(recipe, trainer)
            # DDP takes both cores, and is timed by the wall clock.
            for together in [[job] for job in jobs] if "ddp" in trainer else [jobs]:
                forked(*together)
        return {method: self.results.find(**key) for method, key in keys.items()}

    def table(self, names: Sequence[str], methods: Sequence[str], seeds: Sequence[int]) -> str:
        columns = {METHODS[method].label: (method, LOSS_IN_TIME) for method in methods}
        columns |= {k: v for k, v in self.suite.details.items() if v[0] in ("plain", *methods)}
        rows: dict[str, dict[str, dict[str, float]]] = {}
        for name in names:
            is_decoder = "gpt2" in name
            own = [m for m in ("plain", *methods) if m != "flattening" or is_decoder]
            runs = self.runs(name, own, seeds)
            rows[f"`{name}`"] = {method: figures(runs[method], runs["plain"]) for method in own}
        if len(names) > 2:
            found = [*rows.values()]
            rows["**mean**"] = {
                method: {key: mean(row[method][key] for row in found) for key in values}
                for method, values in found[0].items()
                if all(method in row for row in found)
            }
        lines = [
            [name, *(_cell(row.get(method), text) for method, text in columns.values())]
            for name, row in rows.items()
        ]
        return table(["recipe", *columns], lines)


def figures(runs: Sequence[Run], plain_runs: Sequence[Run]) -> dict[str, float]:
    """Means over seeds, as shares of the plain runs'."""

    def share(key: str) -> float:
        ours, plain = (mean(run.get(key, 0) for run in each) for each in (runs, plain_runs))
        return ours / (plain or math.nan)

    losses = [run["loss"] for run in runs]
    return {key: share(key) for key in ("loss", "seconds", "updates", "memory")} | {
        "spread": (max(losses) - min(losses)) / mean(losses),
        "real": mean(run.get("real", 0) for run in runs),
    }


def _cell(found: dict[str, float] | None, template: str) -> str:
    if found is None:
        return ""
    texts = {key: f"{value:.2f}" for key, value in found.items()}
    texts |= {"loss": percent(found["loss"] - 1), "spread": f"{found['spread']:.1%}"}
    return template.format(**texts)


@cache
def _warm_up(recipe: Recipe, trainer: str) -> None:
    """Imports and data are paid for here, and the runs are forked from this process."""
    small = recipe
    if recipe.collate:
        recipe.data()
        small = replace(recipes.PADDED["bert_tagger"], batch_size=2)
        recipe.model()
    small = replace(small, steps=40 if small is recipe else 4, validations=1)
    TRAINERS["lightning" if "ddp" in trainer else trainer](small, default_rule(small), 0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("suites", nargs="+", choices=SUITES, metavar="SUITE", help=", ".join(SUITES))
    add("--recipes", nargs="+", help="of the suite's")
    add("--methods", nargs="+", choices=METHODS)
    add("--trainer", choices=TRAINERS)
    add("--seeds", nargs="+", type=int)
    add("--constants", nargs="+", default=[], help="of RecipeTSA, changed as in HEADROOM=2")
    add("--core", type=int, default=0, help="the one that the runs share")
    add("--results", type=Path, default=FOLDER, help="a new folder measures anew")
    add("--publish", action="store_true", help="put the tables into the manual")
    options = parser.parse_args()
    silence()
    for name, value in (word.split("=") for word in options.constants):
        setattr(rule, name, type(getattr(rule, name))(value))
    for name in options.suites:
        suite = replace(SUITES[name], trainer=options.trainer or SUITES[name].trainer)
        if unknown := set(options.recipes or ()) - set(suite.recipes):
            parser.error(f"{name} has no recipe {min(unknown)}, only {', '.join(suite.recipes)}")
        if hasattr(os, "sched_setaffinity"):
            os.sched_setaffinity(0, {0, 1} if "ddp" in suite.trainer else {options.core})
        bench = Bench(suite, Results(name, options.results), options.constants)
        chosen = (getattr(options, k) or getattr(suite, k) for k in ("recipes", "methods", "seeds"))
        show(name, bench.table(*chosen), options.publish)


if __name__ == "__main__":
    main()

"""Compares tsa with the plain run and with baselines, for docs/measurements.md.

    python benchmarks/compare.py SUITE... [--recipes gru] [--methods tsa ramp] [--seeds 1 2]

Runs that the results folder already has are not made again. The data is read from TSA_DATA_DIR.
`headline` makes no runs: it sums up those of `pretrained` and `accumulating`.
"""

import argparse
import gc
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from statistics import geometric_mean, mean, median

import recipes
from recipes import Recipe
from results import FOLDER, Results, Run, percent, show, table
from speed_up import Outcome, interval, loss_at, speed_up
from trainers import Stopwatch, in_turns, run, silence

from tsa.schedules import Milestones, RecipeTSA, Schedule

SEEDS = (1, 2, 3)


@dataclass(frozen=True)
class Method:
    """A change to a recipe, and the schedule that tsa follows, if it takes part."""

    label: str
    change: Callable[[Recipe], Recipe] = lambda recipe: recipe
    schedule: Callable[[Recipe], Schedule | None] = lambda recipe: None


def without_accumulation(recipe: Recipe) -> Recipe:
    count = recipe.micro_batches
    size, steps = recipe.batch_size // count, recipe.steps * count
    return replace(recipe, batch_size=size, steps=steps, micro_batches=1)


def with_tuned_beta1(recipe: Recipe) -> Recipe:
    assert recipe.tuned_beta1
    beta1, rate = recipe.tuned_beta1
    settings = getattr(recipe.optimizer, "keywords", {})
    change = {"betas": (float(beta1), settings.get("betas", (0.9, 0.999))[1])}
    change = {"momentum": beta1} if "momentum" in settings else change
    return replace(recipe, optimizer=partial(recipe.optimizer, **change), rate=rate)


def linear_ramp(recipe: Recipe) -> Schedule:
    """Return a rise from one micro-batch to the user's batch over the first half of the run."""
    size = recipe.batch_size
    stages = [[0, size // recipe.micro_batches], [recipe.steps * size // 2, size]]
    return Milestones(table=stages, ramp=True)


METHODS = {
    "plain": Method("the plain run, shortened"),
    "tsa": Method("**tsa**", schedule=lambda recipe: RecipeTSA()),
    "off": Method("accumulation off", without_accumulation),
    "ramp": Method("linear ramp", schedule=linear_ramp),
    "beta1": Method("tuned β1", with_tuned_beta1),
    "decay": Method("an added decay", partial(replace, decay="late")),
}


@dataclass(frozen=True)
class Suite:
    """Recipes, and for each method the lengths of its runs, as fractions of the recipe's.

    Attributes:
        one_seed: the methods that are run on the first seed alone, to save time.
    """

    recipes: dict[str, Recipe]
    lengths: dict[str, Sequence[float]]
    one_seed: Sequence[str] = ()


HALVES, THIRDS = (0.25, 0.5, 1), (0.35, 0.6, 1)
SUITES = {
    "pretrained": Suite(
        recipes.PRETRAINED,
        dict.fromkeys(("tsa", "off"), HALVES) | dict.fromkeys(("ramp", "beta1", "plain"), (0.5, 1)),
        one_seed=("ramp", "beta1", "plain"),
    ),
    "accumulating": Suite(
        recipes.ACCUMULATING, dict.fromkeys(("tsa", "off", "ramp", "beta1", "plain"), THIRDS)
    ),
    "constant": Suite(recipes.CONSTANT_RATE, {"tsa": (1,), "decay": (1,)}),
    "decaying": Suite(recipes.DECAYING, {"tsa": (1,)}),
    "delicate": Suite(recipes.DELICATE, {"tsa": (1,)}),
    "optimizers": Suite(recipes.OPTIMIZERS, {"tsa": (1,)}),
    "fitting": Suite(recipes.FITTING, {"tsa": (1,)}),
}


def job(recipe: Recipe, method: str, length: float, seed: int, watch: Stopwatch) -> Run:
    changed = METHODS[method].change(replace(recipe, steps=round(length * recipe.steps)))
    return run(changed, METHODS[method].schedule(changed), seed, watch)


@cache
def warm_up(recipe: Recipe) -> None:
    """Pay for imports and data in this process, from which the runs are forked."""
    run(replace(recipe, steps=4), RecipeTSA(), 0, Stopwatch())
    # A full collection in one of the runs would outweigh the differences between them.
    gc.freeze()


class Bench:
    """A suite, with the file of its runs."""

    def __init__(self, name: str, folder: Path = FOLDER, seeds: Sequence[int] = SEEDS) -> None:
        self.suite, self.results, self.seeds = SUITES[name], Results(name, folder), seeds

    def keys(self, name: str, method: str, length: float) -> list[Run]:
        is_rare = method in self.suite.one_seed and (method, length) != ("plain", 1)
        seeds = [seed for seed in self.seeds if seed == SEEDS[0] or not is_rare]
        key = {"recipe": name, "method": method, "length": length}
        return [key | {"seed": seed} for seed in seeds]

    def measure(self, name: str, methods: Sequence[str]) -> None:
        """Make the missing runs. Those of a seed take turns with a plain run, their yardstick."""
        recipe, lengths = self.suite.recipes[name], self.suite.lengths
        keys = [key for m in methods for length in lengths[m] for key in self.keys(name, m, length)]
        for plain in self.keys(name, "plain", 1):
            seed = plain["seed"]
            missing = [key for key in keys if key["seed"] == seed and not self.results.find(**key)]
            if not missing:
                continue
            group = [plain, *(key for key in missing if key != plain)]
            warm_up(recipe)
            found = in_turns([partial(job, recipe, k["method"], k["length"], seed) for k in group])
            for key, each in zip(group, found, strict=True):
                timed = each | {"time": each["seconds"] / found[0]["seconds"]}
                self.results.get(timed.copy, **key)

    def runs(self, name: str, method: str, length: float = 1) -> list[Run]:
        """Return those that have been made, one for each seed."""
        return [*filter(None, (self.results.find(**k) for k in self.keys(name, method, length)))]

    def names(self) -> list[str]:
        """Return the recipes that have been run."""
        return [name for name in self.suite.recipes if self.runs(name, "plain")]

    def ratio(self, figure: str, name: str, method: str, length: float = 1) -> float:
        """Return a figure's mean over seeds, as a ratio to the plain run's on the same seeds."""
        ours = self.runs(name, method, length)
        plain = (self.results.find(**x["key"] | {"method": "plain", "length": 1}) for x in ours)
        return sum(each[figure] for each in ours) / sum(each[figure] for each in plain)

    def outcomes(self, name: str, method: str) -> list[Outcome]:
        return [
            Outcome(*(self.ratio(figure, name, method, length) for figure in Outcome._fields))
            for length in self.suite.lengths[method]
        ]

    def spread(self, name: str) -> float:
        losses = [each["loss"] for each in self.runs(name, "plain")]
        return (max(losses) - min(losses)) / mean(losses)


def cell(outcome: Outcome) -> str:
    return f"{percent(outcome.loss - 1)} in {outcome.time:.2f}"


def whole_runs_column(bench: Bench, names: Sequence[str], method: str) -> list[str]:
    """Return a cell for each recipe's run on all its samples, and one for their mean."""
    whole = [bench.outcomes(name, method)[-1] for name in names]
    return [*map(cell, whole), cell(Outcome(*map(mean, zip(*whole, strict=True))))]


def recipes_table(header: Sequence[str], names: Sequence[str], columns: list[list[str]]) -> str:
    labels = [*(f"`{name}`" for name in names), "**mean**"]
    return table(["recipe", *header], zip(labels, *columns, strict=True))


def speed_up_cell(outcomes: Sequence[Outcome]) -> str:
    """Mark a lower bound with ≥, and a figure from beyond the longest run with ~."""
    mark = "≥" if all(each.loss <= 1 for each in outcomes) else "~" * (outcomes[-1].loss > 1)
    return f"{mark}{speed_up(outcomes):.2f}"


def against_no_accumulation(bench: Bench, name: str) -> float:
    """Return tsa's loss over that with accumulation off, in the time of tsa's whole run."""
    ours = bench.outcomes(name, "tsa")[-1]
    return ours.loss / loss_at(ours.time, bench.outcomes(name, "off"))


def speed_up_table(bench: Bench, names: Sequence[str], methods: Sequence[str]) -> str:
    header = [METHODS[method].label for method in methods]
    found = [[bench.outcomes(name, method) for name in names] for method in methods]
    columns = [[*map(speed_up_cell, c), f"{geometric_mean(map(speed_up, c)):.2f}"] for c in found]
    if {"tsa", "off"} <= set(methods):
        header += ["tsa, on all samples", "its loss against accumulation off"]
        against = [against_no_accumulation(bench, name) - 1 for name in names]
        columns.append(whole_runs_column(bench, names, "tsa"))
        columns.append([*map(percent, against), f"median {percent(median(against))}"])
    return recipes_table(header, names, columns)


def loss_table(bench: Bench, names: Sequence[str], methods: Sequence[str]) -> str:
    columns = [whole_runs_column(bench, names, method) for method in methods]
    spreads = [bench.spread(name) for name in names]
    columns.append([f"{spread:.1%}" for spread in (*spreads, mean(spreads))])
    header = [*(METHODS[method].label for method in methods), "spread"]
    return recipes_table(header, names, columns)


def suite_table(bench: Bench, names: Sequence[str] = (), methods: Sequence[str] = ()) -> str:
    kind = speed_up_table if len(bench.suite.lengths["tsa"]) > 1 else loss_table
    return kind(bench, names or bench.names(), methods or [*bench.suite.lengths])


def headline_recipes(folder: Path = FOLDER) -> list[tuple[Bench, str]]:
    """Return the recipes that accumulate, each with its suite."""
    benches = Bench("pretrained", folder), Bench("accumulating", folder)
    return [(bench, name) for bench in benches for name in bench.names()]


def headline(folder: Path = FOLDER) -> str:
    rows = []
    for method in SUITES["pretrained"].lengths:
        found = [speed_up(b.outcomes(name, method)) for b, name in headline_recipes(folder)]
        low, high = interval(found)
        cells = f"{geometric_mean(found):.2f}×", f"{low:.2f} to {high:.2f}", f"{min(found):.2f}×"
        rows.append([METHODS[method].label, *cells])
    return table(["method", "speed-up", "95% interval", "worst recipe"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("suites", nargs="+", choices=[*SUITES, "headline"], metavar="SUITE", help="%(choices)s")
    add("--recipes", nargs="+", default=[], help="some of the suite's")
    add("--methods", nargs="+", default=[], choices=METHODS)
    add("--seeds", nargs="+", default=SEEDS, type=int)
    add("--results", type=Path, default=FOLDER, help="a new folder measures anew")
    add("--publish", action="store_true", help="put the tables into the manual")
    options = parser.parse_args()
    silence()
    for suite in options.suites:
        if suite == "headline":
            show(suite, headline(options.results), options.publish)
            continue
        bench = Bench(suite, options.results, options.seeds)
        for chosen, known in (
            (options.recipes, bench.suite.recipes),
            (options.methods, bench.suite.lengths),
        ):
            if unknown := set(chosen) - set(known):
                parser.error(f"{suite} has no {min(unknown)}, only {', '.join(known)}")
        for name in options.recipes or bench.suite.recipes:
            bench.measure(name, options.methods or [*bench.suite.lengths])
        show(suite, suite_table(bench, options.recipes, options.methods), options.publish)


if __name__ == "__main__":
    main()

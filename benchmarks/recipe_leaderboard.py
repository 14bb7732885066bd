"""The leaderboard of recipes: tsa_recipe against opponents whose learning rates are tuned.

    .venv/bin/python benchmarks/recipe_leaderboard.py outputs/board.jsonl [--seeds 1] [--figure PNG]

Runs that the file has are not made again. The texts and the images are read from TSA_DATA_DIR.
docs/recipe-leaderboard.md has the figures and the method.
"""

import argparse
import contextlib
import io
import math
import sys
import tempfile
from functools import partial
from importlib.resources import files
from itertools import product
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf
from results import LONGER, Results, Run, Score, percent, pooled, print_table, score, tuned

from tsa.cli import train
from tsa.runs.reader import read_run

WAYS = {
    "plain": "the recipe",
    "tsa": "**`tsa_recipe`**",
    "seesaw": "Seesaw",
    **{f"fixed{k}": f"{k} times the batch" for k in (2, 4, 8, 16)},
    "free4": "Schedule-Free, 4 times the batch",
}
CASES = ["shakespeare_cosine", "wikitext_wsd", "fashion_mlp", "fashion_mlp_long", "mnist_cnn"]
# Where the search for Schedule-Free's rate starts.
FREE_RATE = 0.032
TUNING_SEED, VALIDATIONS = 0, 10


def case_of(name: str) -> Any:
    return OmegaConf.create((files("tsa.conf") / "case/recipe" / f"{name}.yaml").read_text())


def overrides(name: str, way: str, length: float) -> list[str]:
    case = case_of(name)
    n, steps = case["batch_size"], round(length * case["stop"]["steps"])
    if way == "free4":
        n, steps = 4 * n, steps // 4
        words = [
            *("optimizer=schedule_free", "lr_schedule=constant", "lr_schedule.warmup=0"),
            *(f"schedule=fixed/{n}", "keep_recipe=false", f"batch_size={n}"),
            *(f"optimizer.warmup_steps={steps // 20}", "++optimizer.betas=[0.9,0.99]"),
        ]
    elif way.startswith("fixed"):
        size = n * int(way.removeprefix("fixed"))
        words = [f"schedule=fixed/{size}", "schedule._target_=opponents.AcceleratedBatch"]
    else:
        words = ["schedule=" + {"plain": f"fixed/{n}", "tsa": "tsa_recipe"}.get(way, way)]
    return [*words, f"stop.steps={steps}", f"trainer.val_check_interval={steps // VALIDATIONS}"]


def fit(name: str, way: str, seed: int, rate: float, length: float) -> Run:
    with tempfile.TemporaryDirectory() as folder:
        sys.argv = [
            *("tsa-train", "experiment=leaderboard_recipes", f"case=recipe/{name}", "logger=none"),
            *(*overrides(name, way, length), f"optimizer.lr={rate:g}", f"seed={seed}"),
            *(f"hydra.sweep.dir='{folder}'", "hydra.sweep.subdir=run"),
        ]
        try:
            with contextlib.redirect_stdout(io.StringIO()):
                train.main()
        except SystemExit as stop:
            # A rate that diverges ends the sweep with a message, and is a result too.
            if stop.code in (130, 143) or not Path(folder, "run", "summary.json").exists():
                raise
        found = read_run(Path(folder, "run"))
    points = found.metrics.reindex(columns=["seconds", "val_loss"]).dropna()
    loss = math.inf if found.diverged else found.summary["val_loss"]
    return {
        "loss": loss,
        "updates": found.summary["steps"],
        "seconds": found.summary["seconds"],
        "curve": [*points.to_numpy()[:-1].tolist(), [found.summary["seconds"], loss]],
    }


def run(results: Results, name: str, way: str, seed: int, rate: float, length: float = 1) -> Run:
    make = partial(fit, name, way, seed, rate, length)
    return results.get(make, recipe=name, way=way, seed=seed, rate=rate, length=length)


def rate_of(results: Results, name: str, way: str) -> float:
    """The recipe's own is tuned already. Each fixed batch's search starts at the last one's."""
    rate = case_of(name)["optimizer"]["lr"]
    if way == "free4":
        rate = FREE_RATE
    elif not way.startswith("fixed"):
        return rate
    elif (k := int(way.removeprefix("fixed"))) > 2:
        rate = rate_of(results, name, f"fixed{k // 2}")
    return tuned(lambda each: run(results, name, way, TUNING_SEED, each)["loss"], rate)


def runs_of(results: Results, name: str, way: str, seed: int) -> list[Run]:
    """The run, and a longer one if the first never has the plain run's final loss."""
    target = run(results, name, "plain", seed, rate_of(results, name, "plain"))["loss"]
    found = [run(results, name, way, seed, rate := rate_of(results, name, way))]
    if all(loss > target for _, loss in found[0]["curve"]):
        found.append(run(results, name, way, seed, rate, LONGER))
    return found


def print_tables(scores: dict[str, dict[str, Score]]) -> None:
    rows = []
    for way, by_recipe in scores.items():
        updates, time, loss, _ = pooled(list(by_recipe.values())).cells()
        worst = percent(max(each.loss for each in by_recipe.values()))
        rows.append([WAYS[way], updates, time, loss, worst])
    print_table(["contender", "updates", "time", "loss", "worst loss"], rows)
    names = list(scores["plain"])
    rows = [
        [WAYS[way], *("{3} ({2})".format(*by_recipe[name].cells()) for name in names)]
        for way, by_recipe in scores.items()
    ]
    print_table(["time to the recipe's loss (final loss)", *(f"`{n}`" for n in names)], rows)
    rows = []
    for name, ours in scores.get("tsa", {}).items():
        others = {WAYS[way]: by_recipe[name] for way, by_recipe in scores.items()}
        sooner = [way for way, each in others.items() if each.time_to_loss < ours.time_to_loss]
        lower = [way for way, each in others.items() if each.loss < ours.loss]
        rows.append([f"`{name}`", *("; ".join(ways) or "none" for ways in (sooner, lower))])
    print_table(["recipe", "has the recipe's loss sooner", "ends lower"], rows, labels=3)


def draw(scores: dict[str, dict[str, Score]], path: Path) -> None:
    from matplotlib.figure import Figure

    names = list(scores["plain"])
    figure = Figure(figsize=(max(10, 2.5 * len(names)), 3.4), layout="constrained")
    fixed = [way for way in scores if way.startswith("fixed")]
    styles = {
        "fixed batches, tuned": (["plain", *fixed], {"marker": "o", "color": "0.45"}),
        "tsa_recipe, untuned": (["tsa"], {"marker": "*", "color": "#d55e00", "markersize": 14}),
        "Seesaw": (["seesaw"], {"marker": "s", "color": "#009e73"}),
        WAYS["free4"] + ", tuned": (["free4"], {"marker": "D", "color": "#0072b2"}),
    }
    for name, panel in zip(names, figure.subplots(1, len(names), squeeze=False)[0], strict=True):
        for label, (ways, style) in styles.items():
            found = [scores[way][name] for way in ways if way in scores]
            line = {"label": label, "linestyle": "-" if len(ways) > 1 else ""}
            panel.plot([s.time for s in found], [100 * s.loss for s in found], **line, **style)
        for way in fixed:
            place = scores[way][name].time, 100 * scores[way][name].loss
            text = way.removeprefix("fixed") + "×"
            panel.annotate(text, place, (4, 4), textcoords="offset points", color="0.35", size=8)
        panel.axhline(0, color="0.45", linestyle=":", linewidth=1)
        panel.set(title=name, xlabel="time, of the recipe's", xlim=(0, None))
        panel.margins(y=0.12)
        panel.spines[["top", "right"]].set_visible(False)
    figure.axes[0].set_ylabel("validation loss over the recipe's, %")
    handles = figure.axes[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=len(styles), frameon=False)
    figure.savefig(path, dpi=130)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("results", type=Path, help="a JSONL file that keeps the finished runs")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--ways", nargs="+", choices=WAYS, default=list(WAYS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3])
    parser.add_argument("--tune", action="store_true", help="only search for the rates")
    parser.add_argument("--figure", type=Path, help="draw the loss by the time")
    options = parser.parse_args()
    results, names = Results(options.results), options.cases
    ways = list(dict.fromkeys(["plain", *options.ways]))
    # The first run of a process pays for imports.
    fit("fashion_mlp", "tsa", 0, 0.001, length=0.05)
    if options.tune:
        for name, way in product(names, options.ways):
            print(name, way, rate_of(results, name, way), flush=True)
        return
    runs: dict[tuple[str, str], list[Run]] = {(name, way): [] for name in names for way in ways}
    for seed in options.seeds:
        for key, found in runs.items():
            found += runs_of(results, *key, seed)
    scores = {way: {n: score(runs[n, way], runs[n, "plain"]) for n in names} for way in ways}
    print_tables(scores)
    if options.figure:
        draw(scores, options.figure)


if __name__ == "__main__":
    main()

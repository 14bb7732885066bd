"""The time that TSATrainer saves on padded text, beside the Trainer's own ways to cut padding.

    .venv/bin/python benchmarks/trainer_padding.py outputs/trainer.jsonl [--seeds 1 2]

Runs that the file has are not made again. docs/how-to/transformers.md has the figures.
"""

import argparse
import tempfile
import time
from functools import partial
from pathlib import Path
from statistics import geometric_mean, mean
from typing import Any

import torch
import transformers
from padded_recipes import IGNORED, RECIPES, PaddedRecipe, Sample, collate, print_recipes
from results import Results, Run, percent, print_table, ratio, tuned

from tsa.integrations.transformers import TSATrainer

NAMES = ["classifier", "language_model", "tagger"]
WAYS = {
    "plain": "plain Trainer",
    "tsa": "**TSATrainer**",
    "grouped": "`group_by_length`",
    "rebalanced": "`batch_rebalance`",
}
# In one process `batch_rebalance` can only deal among the batches of one step, so it is given the
# recipe's batch in so many parts. Of 2 and 4, this was the faster.
PARTS = {"classifier": 4, "language_model": 4, "tagger": 2}
TUNING_SEED, FIRST_RATE = 0, 0.002


class Clock(transformers.TrainerCallback):
    """This process's CPU time from the first step to the last, and the positions computed."""

    def __init__(self) -> None:
        self.seconds, self.positions, self.tokens = 0.0, 0, 0

    def on_train_begin(self, *_: Any, **__: Any) -> None:
        self.seconds = -time.process_time()

    def on_train_end(self, *_: Any, **__: Any) -> None:
        self.seconds += time.process_time()

    def count(self, _model: Any, _args: Any, batch: Sample) -> None:
        if torch.is_grad_enabled():
            self.positions += batch["input_ids"].numel()
            self.tokens += int(batch["attention_mask"].sum())


@torch.no_grad()
def validation_loss(model: Any, samples: list[Sample]) -> float:
    """The mean over all labels, where the Trainer's would be one over batches."""
    batches = [collate(samples[start : start + 32]) for start in range(0, len(samples), 32)]
    counts = [int((batch["labels"] != IGNORED).sum()) for batch in batches]
    losses = [float(model.eval()(**batch).loss) for batch in batches]
    return sum(loss * count for loss, count in zip(losses, counts, strict=True)) / sum(counts)


def fit(recipe: PaddedRecipe, way: str, rate: float, seed: int, steps: int, parts: int = 1) -> Run:
    train, held_out = recipe.split()
    transformers.set_seed(seed)
    model, clock = recipe.model(), Clock()
    model.register_forward_pre_hook(clock.count, with_kwargs=True)
    order = {"grouped": "group_by_length", "rebalanced": "batch_rebalance"}.get(way, "random")
    with tempfile.TemporaryDirectory() as folder:
        args = transformers.TrainingArguments(
            folder,
            per_device_train_batch_size=recipe.batch_size // parts,
            gradient_accumulation_steps=parts,
            train_sampling_strategy=order,
            max_steps=steps,
            learning_rate=rate,
            warmup_steps=steps // 10,
            weight_decay=0.01,
            seed=seed,
            save_strategy="no",
            logging_strategy="no",
            disable_tqdm=True,
            use_cpu=True,
        )
        kind = TSATrainer if way == "tsa" else transformers.Trainer
        trainer = kind(model, args, collate, train, callbacks=[clock])
        trainer.remove_callback(transformers.PrinterCallback)
        trainer.train()
    return {
        "loss": validation_loss(model, held_out),
        "seconds": clock.seconds,
        "updates": getattr(trainer, "updates", steps),
        "positions": clock.positions,
        "tokens": clock.tokens,
    }


def run(results: Results, name: str, way: str, seed: int, rate: float) -> Run:
    recipe, parts = RECIPES[name], PARTS[name] if way == "rebalanced" else 1
    make = partial(fit, recipe, way, rate, seed, recipe.steps, parts)
    return results.get(make, recipe=name, way=way, seed=seed, rate=rate, steps=recipe.steps)


def rate_of(results: Results, name: str, way: str) -> float:
    """Tuned on a seed of its own. Only grouping changes what a step of the plain run holds."""
    at = partial(run, results, name, "grouped" if way == "grouped" else "plain", TUNING_SEED)
    return tuned(lambda rate: at(rate)["loss"], FIRST_RATE)


def print_tables(runs: dict[tuple[str, str], list[Run]], names: list[str], ways: list[str]) -> None:
    print_recipes(runs, names)
    columns = ("positions", "updates", "seconds", "loss")
    ratios = {
        (name, way): [ratio(found, runs[name, "plain"], column) for column in columns]
        for (name, way), found in runs.items()
        if way != "plain"
    }
    for way in ways[1:]:
        *costs, losses = zip(*(ratios[name, way] for name in names), strict=True)
        ratios["mean", way] = [*map(geometric_mean, costs), mean(losses)]
    titles = {"mean": "**mean**", **{name: RECIPES[name].title for name in names}}
    rows = [
        [titles[name], WAYS[way], *(f"{cost:.2f}" for cost in costs), percent(loss - 1)]
        for (name, way), (*costs, loss) in ratios.items()
    ]
    print_table(["recipe", "way", "tokens computed", "updates", "time", "loss"], rows, labels=2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("results", type=Path, help="a JSONL file that keeps the finished runs")
    parser.add_argument("--recipes", nargs="+", choices=NAMES, default=NAMES)
    parser.add_argument("--ways", nargs="+", choices=WAYS, default=list(WAYS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3, 4])
    parser.add_argument("--tune", action="store_true", help="only search for the rates")
    options = parser.parse_args()
    results, names = Results(options.results), options.recipes
    ways = list(dict.fromkeys(["plain", *options.ways]))
    torch.set_num_threads(1)
    transformers.logging.set_verbosity_error()
    # The first run of a process pays for imports.
    fit(RECIPES[names[0]], "tsa", 1e-3, 0, 6)
    runs: dict[tuple[str, str], list[Run]] = {(name, way): [] for name in names for way in ways}
    if options.tune:
        for key in runs:
            print(*key, rate_of(results, *key), flush=True)
        return
    # The ways take turns, so that a drift in the machine's speed touches them alike.
    for seed in options.seeds:
        for key, found in runs.items():
            found.append(run(results, *key, seed, rate_of(results, *key)))
    print_tables(runs, names, ways)


if __name__ == "__main__":
    main()

"""The time that TSABatchCallback saves on padded text, beside the other ways to cut padding.

    .venv/bin/python benchmarks/padded_text.py outputs/padded.jsonl [--seeds 1 2] [--figure PNG]

Runs that the file has are not made again. docs/time-saved.md has the figures and the method.
"""

import argparse
import logging
import math
import time
import warnings
from functools import partial
from itertools import product
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import pytorch_lightning as pl
import torch
import transformers
from opponents import AcceleratedBatch
from padded_recipes import IGNORED, PAD, RECIPES, Module, PaddedRecipe, collate, print_recipes
from results import LONGER, SCORE_COLUMNS, Results, Run, pooled, print_table, ratio, score, tuned
from torch.utils.data import DataLoader
from transformers.trainer_pt_utils import LengthGroupedSampler

from tsa import TSABatchCallback

WAYS = {
    "plain": "plain Lightning",
    "tsa": "**tsa**",
    "grouped": "length-grouped sampling",
    "fixed": "k = 4, regrouped",
}
TUNING_SEED, FIRST_RATE, VALIDATIONS = 0, 0.002, 10
# Longer runs are dear, so the time to the plain loss is from these seeds alone.
LONGER_SEEDS = (1, 2)


class Recorder(pl.Callback):
    """Notes the validation loss by seconds of training, and stops once it is down to `target`.

    Attributes:
        positions: those that went through the model in training, tsa's checks included.
        sizes: the steps so far and the samples in the update, for each of tsa's updates.
    """

    def __init__(self, device: str, ours: TSABatchCallback | None, target: float) -> None:
        self.ours, self.target = ours, target
        self.clock = time.process_time if device == "cpu" else _synchronized_clock
        self.curve: list[tuple[float, float]] = []
        self.sizes: dict[int, int] = {}
        self.seconds, self.started = 0.0, self.clock()
        self.positions = self.tokens = 0

    def count(self, model: Any, _args: Any, batch: dict[str, torch.Tensor]) -> None:
        if torch.is_grad_enabled():
            self.positions += batch["input_ids"].numel()
            self.tokens += (batch["input_ids"] != PAD).sum()
            if model.config.is_encoder_decoder:
                self.positions += batch["labels"].numel()
                self.tokens += (batch["labels"] != IGNORED).sum()

    def on_train_batch_end(self, *_: Any) -> None:
        if self.ours and (update := self.ours.last_update):
            self.sizes[update.recipe_total] = update.batch_size

    def on_validation_start(self, *_: Any) -> None:
        self.seconds += self.clock() - self.started

    def on_validation_end(self, trainer: pl.Trainer, _module: Any) -> None:
        loss = float(trainer.callback_metrics["val_loss"])
        self.curve.append((self.seconds, loss if math.isfinite(loss) else math.inf))
        trainer.should_stop |= loss <= self.target
        self.started = self.clock()


def _synchronized_clock() -> float:
    torch.cuda.synchronize()
    return time.perf_counter()


def fit(
    recipe: PaddedRecipe,
    way: str,
    rate: float,
    seed: int,
    steps: int,
    target: float = -math.inf,
    device: str = "cpu",
) -> Run:
    train, held_out = recipe.split()
    pl.seed_everything(seed, verbose=False)
    module, order, ours = Module(recipe.model(), rate), {"shuffle": True}, None
    if way == "grouped":
        order = {"sampler": LengthGroupedSampler(recipe.batch_size, train)}
    elif way != "plain":
        schedule = AcceleratedBatch(4 * recipe.batch_size) if way == "fixed" else None
        ours = TSABatchCallback(schedule, keep_recipe=True, micro_batch="auto")
    recorder = Recorder(device, ours, target)
    module.model.register_forward_pre_hook(recorder.count, with_kwargs=True)
    trainer = pl.Trainer(
        accelerator=device,
        devices=1,
        max_steps=steps,
        gradient_clip_val=1.0,
        callbacks=[*filter(None, [ours]), recorder],
        val_check_interval=steps if seed == TUNING_SEED else steps // VALIDATIONS,
        check_val_every_n_epoch=None,
        num_sanity_val_steps=0,
        logger=False,
        enable_checkpointing=False,
        enable_model_summary=False,
        enable_progress_bar=False,
    )
    trainer.fit(
        module,
        DataLoader(train, recipe.batch_size, collate_fn=collate, **order),
        DataLoader(held_out, 32, collate_fn=collate),
    )
    return {
        "loss": recorder.curve[-1][1],
        "seconds": recorder.seconds,
        "updates": ours.updates if ours else trainer.global_step,
        "positions": recorder.positions,
        "tokens": int(recorder.tokens),
        "curve": recorder.curve,
        "sizes": list(recorder.sizes.items()),
        "summary": str(ours.summary) if ours else "",
    }


def run(
    results: Results,
    name: str,
    way: str,
    seed: int,
    rate: float,
    length: float = 1,
    target: float = -math.inf,
) -> Run:
    recipe = RECIPES[name]
    make = partial(fit, recipe, way, rate, seed, round(length * recipe.steps), target)
    return results.get(make, recipe=name, way=way, seed=seed, rate=rate, length=length)


def rate_of(results: Results, name: str, way: str) -> float:
    """tsa takes the plain run's."""
    at = partial(run, results, name, "plain" if way == "tsa" else way, TUNING_SEED)
    return tuned(lambda rate: at(rate)["loss"], FIRST_RATE)


def runs_of(results: Results, name: str, way: str, seed: int) -> list[Run]:
    """The run, and a longer one if the first never has the plain run's final loss."""
    target = run(results, name, "plain", seed, rate_of(results, name, "plain"))["loss"]
    found = [run(results, name, way, seed, rate := rate_of(results, name, way))]
    if seed in LONGER_SEEDS and all(loss > target for _, loss in found[0]["curve"]):
        found.append(run(results, name, way, seed, rate, LONGER, target))
    return found


def print_tables(runs: dict[tuple[str, str], list[Run]], names: list[str], ways: list[str]) -> None:
    print_recipes(runs, names)
    scores = {key: score(found, runs[key[0], "plain"], LONGER_SEEDS) for key, found in runs.items()}
    tokens = {
        key: ratio((r for r in found if r["length"] == 1), runs[key[0], "plain"], "positions")
        for key, found in runs.items()
    }
    rows = [
        [RECIPES[name].title, WAYS[way], f"{tokens[name, way]:.2f}", *scores[name, way].cells()]
        for name in names
        for way in ways
        if way != "plain"
    ]
    for way in ways[1:]:
        computed = geometric_mean(tokens[name, way] for name in names)
        together = pooled([scores[name, way] for name in names])
        rows.append(["**mean**", WAYS[way], f"{computed:.2f}", *together.cells()])
    print_table(["recipe", "way", "tokens computed", *SCORE_COLUMNS], rows, labels=2)


def draw(runs: dict[tuple[str, str], list[Run]], names: list[str], path: Path) -> None:
    import numpy as np
    from matplotlib.figure import Figure

    figure = Figure(figsize=(2.9 * len(names), 4.8), layout="constrained")
    panels = figure.subplots(2, len(names), squeeze=False, height_ratios=[3, 2])
    for name, (top, bottom) in zip(names, panels.T, strict=True):
        recipe, steps = RECIPES[name], np.arange(1, RECIPES[name].steps + 1)
        for way, label, colour in (("plain", WAYS["plain"], "0.4"), ("tsa", "with tsa", "#d55e00")):
            usual = [r for r in runs[name, way] if r["length"] == 1]
            seconds, losses = np.mean([r["curve"] for r in usual], axis=0).T
            top.plot(seconds, losses, "o-", markevery=[-1], color=colour, label=label)
            if way == "plain":
                top.axhline(losses[-1], color=colour, linestyle=":", linewidth=1)
            tables = [np.array(r["sizes"] or [(recipe.steps, recipe.batch_size)]) for r in usual]
            sizes = [table[table[:, 0].searchsorted(steps), 1] for table in tables]
            bottom.plot(steps, np.mean(sizes, axis=0), color=colour)
        top.set(title=recipe.title, xlabel="seconds of training", xlim=(0, None))
        bottom.set(xlabel="step", xlim=(0, recipe.steps), ylim=(0, None))
        for panel in (top, bottom):
            panel.spines[["top", "right"]].set_visible(False)
    panels[0, 0].set_ylabel("validation loss")
    panels[1, 0].set_ylabel("samples in an update")
    panels[0, 0].legend(frameon=False)
    figure.savefig(path, dpi=130)


def prepare(recipe: PaddedRecipe, device: str = "cpu") -> None:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    logging.disable(logging.INFO)
    transformers.logging.set_verbosity_error()
    # The first fit of a process pays for imports.
    fit(recipe, "fixed", 1e-3, TUNING_SEED, 8, device=device)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("results", type=Path, help="a JSONL file that keeps the finished runs")
    parser.add_argument("--recipes", nargs="+", choices=RECIPES, default=list(RECIPES))
    parser.add_argument("--ways", nargs="+", choices=WAYS, default=list(WAYS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3, 4])
    parser.add_argument("--tune", action="store_true", help="only search for the rates")
    parser.add_argument("--figure", type=Path, help="draw tsa against the plain run")
    options = parser.parse_args()
    results, names = Results(options.results), options.recipes
    prepare(RECIPES[names[0]])
    if options.tune:
        for name, way in product(names, options.ways):
            print(name, way, rate_of(results, name, way), flush=True)
        return
    ways = list(dict.fromkeys(["plain", *options.ways, *(["tsa"] if options.figure else [])]))
    runs: dict[tuple[str, str], list[Run]] = {(name, way): [] for name in names for way in ways}
    # The ways take turns, so that a drift in the machine's speed touches them alike.
    for seed in options.seeds:
        for key, found in runs.items():
            found += runs_of(results, *key, seed)
    print_tables(runs, names, ways)
    if options.figure:
        draw(runs, names, options.figure)


if __name__ == "__main__":
    main()

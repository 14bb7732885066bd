"""TSABatchCallback(keep_recipe=True, micro_batch="auto") against plain Lightning, on one thread.

    .venv/bin/python benchmarks/check_recipe.py               # updates, time and excess loss
    .venv/bin/python benchmarks/check_recipe.py --time-only   # the first two
    .venv/bin/python benchmarks/check_recipe.py --opponents   # also tunes fixed batches, at length

Seconds are the process's CPU time in `fit`. The columns are explained in docs/rule.md.
"""

import argparse
import json
import logging
import math
import time
import warnings
from dataclasses import replace
from pathlib import Path
from statistics import geometric_mean, mean

import pytorch_lightning as pl
import torch
from small_recipes import RECIPES, UNSEEN, SmallRecipe, loss_of, validation_loss
from torch.utils.data import DataLoader, TensorDataset

from tsa import TSABatchCallback
from tsa.report.recipe_board import updates_needed
from tsa.schedules import Constant


class Module(pl.LightningModule):
    def __init__(self, recipe: SmallRecipe) -> None:
        super().__init__()
        self.recipe, self.model = recipe, recipe.model()

    def training_step(self, batch, index):
        loss = loss_of(self.model, *batch)
        self.log("loss", loss)
        return loss

    def configure_optimizers(self):
        optimizer = self.recipe.optimizer(self.parameters(), lr=self.recipe.rate)
        rates = torch.optim.lr_scheduler.LambdaLR(optimizer, self.recipe.rate_factor)
        return [optimizer], [{"scheduler": rates, "interval": "step"}]


def fit(recipe: SmallRecipe, way: str, seed: int) -> list[float]:
    """Loss, updates and seconds. `way` is plain, shorter, tsa, or "K RATE" for a fixed batch."""
    callbacks = []
    if way == "shorter":
        recipe = replace(recipe, steps=recipe.steps * 4 // 5)
    elif way == "tsa":
        callbacks = [TSABatchCallback(keep_recipe=True, micro_batch="auto")]
    elif way != "plain":
        k, factor = way.split()
        recipe = replace(recipe, rate=recipe.rate * float(factor))
        fixed = Constant(int(k) * recipe.batch_size)
        callbacks = [TSABatchCallback(fixed, keep_recipe=True, micro_batch="auto")]
    loader = DataLoader(TensorDataset(*recipe.training_set()), recipe.batch_size, shuffle=True)
    pl.seed_everything(seed, verbose=False)
    module = Module(recipe)
    trainer = pl.Trainer(
        accelerator="cpu",
        max_steps=recipe.steps,
        gradient_clip_val=recipe.clip,
        callbacks=callbacks,
        logger=False,
        enable_checkpointing=False,
        enable_model_summary=False,
        enable_progress_bar=False,
    )
    started = time.process_time()
    trainer.fit(module, loader)
    seconds = time.process_time() - started
    updates = callbacks[0].updates if callbacks else trainer.global_step
    return [validation_loss(module.model, recipe.data()[1]), updates, seconds]


class Check:
    def __init__(self, seeds: int, cache: Path | None) -> None:
        self.seeds, self.cache = range(1, seeds + 1), cache
        self.results = json.loads(cache.read_text()) if cache and cache.exists() else {}

    def result(self, name: str, way: str, seed: int) -> list[float]:
        if (key := f"{name} {way} {seed}") not in self.results:
            self.results[key] = fit(RECIPES[name], way, seed)
            if self.cache:
                self.cache.write_text(json.dumps(self.results))
        return self.results[key]

    def means(self, name: str, *ways: str) -> list[list[float]]:
        """The ways take turns, so that a machine's moods touch them alike."""
        by_seed = [[self.result(name, way, seed) for way in ways] for seed in self.seeds]
        return [list(map(mean, zip(*runs, strict=True))) for runs in zip(*by_seed, strict=True)]

    def tuned(self, name: str, k: int) -> str:
        """The fixed batch, at the rate that halving and doubling find best for the first seed."""
        losses, best = {}, 1.0
        while untried := [f for f in (best, best / 2, best * 2) if f not in losses]:
            losses[untried[0]] = self.result(name, f"{k} {untried[0]}", 1)[0]
            best = min(losses, key=lambda factor: (losses[factor], factor))
        return f"{k} {best}"

    def row(self, name: str, columns: int) -> list[float]:
        plain, ours = self.means(name, "plain", "tsa")
        ratios = [ours[1] / plain[1], ours[2] / plain[2]]
        if columns == 2:
            return ratios
        unit = self.means(name, "shorter")[0][0] - plain[0]
        excess = (ours[0] - plain[0]) / unit if unit > 0 else math.nan
        if columns == 3:
            return [*ratios, excess]
        line = [(plain[1], plain[0])]
        for k in (2, 4, 8, 16):
            loss, updates, _ = self.means(name, self.tuned(name, k))[0]
            line.append((updates, loss))
            if loss > ours[0] and loss > plain[0] + unit:
                break
        return [*ratios, excess, updates_needed(line, ours[0]) / ours[1]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--recipes", nargs="+", choices=RECIPES, default=list(UNSEEN))
    parser.add_argument("--seeds", type=int, help="3, or 2 with --time-only")
    parser.add_argument("--time-only", action="store_true")
    parser.add_argument("--opponents", action="store_true")
    parser.add_argument("--cache", type=Path, help="a file that keeps the finished runs")
    options = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    logging.disable(logging.INFO)
    # The first fit of a process pays for imports.
    fit(replace(RECIPES[options.recipes[0]], steps=60), "tsa", 0)
    check = Check(options.seeds or (2 if options.time_only else 3), options.cache)
    columns = ["updates", "time", "excess", "fixed batch's updates"]
    columns = columns[: 2 if options.time_only else 4 if options.opponents else 3]
    print("| recipe |", " | ".join(columns), "|")
    rows = []
    for name in options.recipes:
        rows.append(check.row(name, len(columns)))
        print(f"| {name} |", " | ".join(f"{value:.2f}" for value in rows[-1]), "|", flush=True)
    pools = (geometric_mean, geometric_mean, mean, geometric_mean)
    means = (pool(column) for pool, column in zip(pools, zip(*rows, strict=True), strict=False))
    print("| mean |", " | ".join(f"{value:.2f}" for value in means), "|")


if __name__ == "__main__":
    main()

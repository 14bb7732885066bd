"""TSABatchCallback(keep_recipe=True, micro_batch="auto") against plain Lightning, on one thread.

    python benchmarks/check_recipe.py [--recipes gpt_short] [--seeds 1 2]

Seconds are the process's CPU time in `fit`. Runs that benchmarks/results/merged.jsonl has are not
made again. docs/rule.md has the figures.
"""

import argparse
import logging
import time
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import mean

import pytorch_lightning as pl
import torch
from results import Results, Run, percent, print_table, ratio
from small_recipes import RECIPES, UNSEEN, SmallRecipe, loss_of, validation_loss
from torch.utils.data import DataLoader, TensorDataset

from tsa import TSABatchCallback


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


def fit(recipe: SmallRecipe, method: str, seed: int) -> Run:
    callbacks = [TSABatchCallback(keep_recipe=True, micro_batch="auto")] * (method == "tsa")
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
    loss = validation_loss(module.model, recipe.data()[1])
    return {"loss": loss, "updates": updates, "seconds": seconds}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "--results", type=Path, default=Path(__file__).parent / "results/merged.jsonl"
    )
    parser.add_argument("--recipes", nargs="+", choices=RECIPES, default=list(UNSEEN))
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3])
    options = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    logging.disable(logging.INFO)
    # The first fit of a process pays for imports.
    fit(replace(RECIPES[options.recipes[0]], steps=60), "tsa", 0)
    results, rows = Results(options.results), {}
    for name in options.recipes:
        runs: dict[str, list[Run]] = {"plain": [], "tsa": []}
        # The methods take turns, so that a drift in the machine's speed touches them alike.
        for seed in options.seeds:
            for method, found in runs.items():
                make = partial(fit, RECIPES[name], method, seed)
                found.append(results.get(make, recipe=name, method=method, seed=seed))
        keys = ("updates", "seconds", "loss")
        rows[f"`{name}`"] = [ratio(runs["tsa"], runs["plain"], key) for key in keys]
    rows["**mean**"] = [*map(mean, zip(*rows.values(), strict=True))]
    cells = ([name, f"{x[0]:.2f}", f"{x[1]:.2f}", percent(x[2] - 1)] for name, x in rows.items())
    print_table(["recipe", "updates", "time", "loss"], cells)


if __name__ == "__main__":
    main()

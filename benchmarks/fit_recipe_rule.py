"""What each constant of RecipeTSA does, in a plain loop with TSAOptimizer.

    .venv/bin/python benchmarks/fit_recipe_rule.py default GROWTH=0.3 haste=2 accelerates=0

A cell is the validation loss against the recipe's own, and the share of its updates. The models
are tiny, and the rule is told the savings of the kind of model that each stands for.
"""

import argparse
import json
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import geometric_mean, mean
from typing import NamedTuple
from unittest import mock

import hard_recipes
import small_recipes
import torch
from small_recipes import SmallRecipe, loss_of, validation_loss

from tsa import TSAOptimizer
from tsa.optim import acceleration, scaling
from tsa.optim.step_cost import StepCost
from tsa.schedules import RecipeTSA, Savings
from tsa.schedules import recipe as rule

RECIPES = small_recipes.RECIPES | hard_recipes.FITTED | hard_recipes.UNSEEN


class Result(NamedTuple):
    """`updates` is a share of the recipe's."""

    loss: float
    accuracy: float
    updates: float


@dataclass
class Batches:
    """A shuffled epoch, without a DataLoader's cost for each sample."""

    recipe: SmallRecipe
    steps: int
    random: torch.Generator

    def __len__(self) -> int:
        return self.steps

    def __iter__(self):
        inputs, targets = self.recipe.training_set()
        order = torch.randperm(len(inputs), generator=self.random)
        for rows in order.split(self.recipe.batch_size)[: self.steps]:
            batch = {"inputs": inputs[rows], "targets": targets[rows]}
            if self.recipe.savings[1]:
                tokens = batch["inputs"][:, : int((batch["inputs"] > 0).sum(1).max())]
                batch |= {"inputs": tokens, "attention_mask": (tokens > 0).long()}
            yield batch


def train(recipe: SmallRecipe, schedule: RecipeTSA | None, seed: int) -> Result:
    """With no schedule, it is the recipe's own run."""
    torch.manual_seed(seed)
    model, random = recipe.model(), torch.Generator().manual_seed(seed)
    parameters = list(model.parameters())
    optimizers = recipe.optimizer(parameters, lr=recipe.rate)
    optimizers = optimizers if isinstance(optimizers, list) else [optimizers]
    if schedule:
        options = {"batch_size": recipe.batch_size, "model": model, "verbose": False}
        optimizers = [TSAOptimizer(each, schedule, **options) for each in optimizers]
    rates = [torch.optim.lr_scheduler.LambdaLR(each, recipe.rate_factor) for each in optimizers]

    def loss_fn(batch: dict) -> torch.Tensor:
        return loss_of(model, batch["inputs"], batch["targets"])

    epoch, scores = len(recipe.training_set()[0]) // recipe.batch_size, []
    for done in range(0, recipe.steps, epoch):
        batches = Batches(recipe, min(epoch, recipe.steps - done), random)
        model.train()
        with mock.patch.object(StepCost, "savings", lambda *_: Savings(recipe.savings[0])):
            for batch in optimizers[0].batches(batches) if schedule else batches:
                for optimizer in optimizers:
                    optimizer.zero_grad()
                loss_fn(batch).backward()
                if recipe.clip:
                    torch.nn.utils.clip_grad_norm_(parameters, recipe.clip, foreach=True)
                for each in (*optimizers, *rates):
                    each.step()
            for optimizer in optimizers[1:] if schedule else ():
                optimizer.flush()
        if recipe.by_best_epoch or done + epoch >= recipe.steps:
            scores.append((validation_loss(model, recipe.data()[1]), accuracy(model, recipe)))
    loss, right = min(loss for loss, _ in scores), max(right for _, right in scores)
    if not schedule:
        return Result(loss, right, 1.0)
    return Result(loss, right, mean(each.updates for each in optimizers) / recipe.steps)


@torch.no_grad()
def accuracy(model: torch.nn.Module, recipe: SmallRecipe) -> float:
    inputs, labels = recipe.data()[1]
    return float((model(inputs).argmax(1) == labels).float().mean()) if recipe.by_best_epoch else 0


def run_variant(variant: str, recipe: SmallRecipe, seed: int) -> Result:
    """`variant` is a list such as GROWTH=0.3,haste=2. `rate` and `steps` multiply the recipe's."""
    pairs = (word.split("=") for word in variant.split(",") if word != "default")
    changes = {name: float(value) for name, value in pairs}
    rate, steps = recipe.rate * changes.pop("rate", 1), recipe.steps * changes.pop("steps", 1)
    recipe = replace(recipe, rate=rate, steps=round(steps))
    haste = changes.pop("haste", 1)
    with ExitStack() as patches:
        for name, value in changes.items():
            owners = (rule, acceleration, scaling, RecipeTSA)
            owner = next(each for each in owners if hasattr(each, name))
            patches.enter_context(mock.patch.object(owner, name, value))
        return train(recipe, RecipeTSA(haste) if haste else None, seed)


class Runs:
    """Keeps the finished runs in a file."""

    def __init__(self, seeds: int, cache: Path) -> None:
        self.seeds, self.cache = range(1, seeds + 1), cache
        self.results = json.loads(cache.read_text()) if cache.exists() else {}

    def of(self, name: str, variant: str) -> list[Result]:
        keys = {seed: f"{name} {variant} {seed}" for seed in self.seeds}
        for seed, key in keys.items():
            if key not in self.results:
                self.results[key] = run_variant(variant, RECIPES[name], seed)
                self.cache.parent.mkdir(exist_ok=True)
                self.cache.write_text(json.dumps(self.results))
        return [Result(*self.results[key]) for key in keys.values()]


def means(results: list[Result]) -> Result:
    return Result(*map(mean, zip(*results, strict=True)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("variants", nargs="+")
    parser.add_argument("--recipes", nargs="+", choices=RECIPES, default=list(hard_recipes.FITTED))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--cache", type=Path, default=Path("outputs/rule_runs.json"))
    options = parser.parse_args()
    torch.set_num_threads(1)
    runs = Runs(options.seeds, options.cache)
    print("| variant |", " | ".join(options.recipes), "| mean |")
    for variant in options.variants:
        cells = []
        for name in options.recipes:
            own, ours = (means(runs.of(name, each)) for each in ("haste=0", variant))
            cells.append((ours.loss / own.loss - 1, ours.updates))
        cells.append((mean(cell[0] for cell in cells), geometric_mean(cell[1] for cell in cells)))
        row = " | ".join(f"{change:+.1%} at {share:.2f}" for change, share in cells)
        print(f"| {variant} | {row} |", flush=True)


if __name__ == "__main__":
    main()

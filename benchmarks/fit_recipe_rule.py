"""What each constant of RecipeTSA does, in a plain torch loop that drives the real rule.

    .venv/bin/python benchmarks/fit_recipe_rule.py default GROWTH=0.3 haste=2 accelerates=0

A cell is the excess validation loss, in units of what a fifth fewer samples costs, and the share
of the recipe's updates. The unit is taken as 0.29 of what half the samples cost, which is less
noisy, and is what a loss that falls as one over the root of the samples would give.
"""

import argparse
import json
from contextlib import ExitStack, nullcontext
from dataclasses import replace
from pathlib import Path
from statistics import geometric_mean, mean
from unittest import mock

import torch
from small_recipes import FITTED, RECIPES, SmallRecipe, loss_of, validation_loss

from tsa.measure.gradient_split import squared_length
from tsa.optim import acceleration
from tsa.optim.scaling import Past, known_rule, scaled
from tsa.schedules import GradientSplit, Recipe, RecipeTSA, Schedule, Setting, Step
from tsa.schedules import recipe as rule


def simulate(recipe: SmallRecipe, schedule: Schedule, seed: int) -> tuple[float, int]:
    """The validation loss, and the updates."""
    (inputs, targets), n = recipe.training_set(), recipe.batch_size
    torch.manual_seed(seed)
    model = recipe.model()
    weights = flattened(model)
    optimizer = recipe.optimizer([weights], lr=recipe.rate)
    epoch = len(inputs) // n
    passes = range(recipe.steps // epoch + 1)
    order = torch.cat([torch.randperm(len(inputs))[: epoch * n] for _ in passes])
    kept = Recipe(n, recipe.steps, epoch, acceleration.is_damped(optimizer, known_rule(optimizer)))
    schedule.start(Setting(learning_rate=recipe.rate, recipe=kept))
    past = Past()
    while (done := past.recipe_steps) < recipe.steps:
        k = min(schedule.batch_size // n, recipe.steps - done, epoch - done % epoch)
        half = k // 2 if schedule.reads_split else 0
        weights.grad.zero_()
        squares = []
        for part in filter(len, order[done * n : (done + k) * n].tensor_split([half * n])):
            (loss_of(model, inputs[part], targets[part]) * (len(part) / n / k)).backward()
            if half:
                squares.append(squared_length(optimizer, {weights: weights.grad}, weights.device))
        if schedule.accelerates and k > 1 and isinstance(optimizer, torch.optim.SGD):
            past = acceleration.cut_spike([weights.grad], float(weights.grad.norm()) ** 2, k, past)
        if recipe.clip:
            torch.nn.utils.clip_grad_norm_(weights, recipe.clip)
        rate = recipe.rate * mean(map(recipe.rate_factor, range(done, done + k)))
        optimizer.param_groups[0]["lr"] = rate
        carry = (optimizer, known_rule(optimizer), k, [rate])
        if schedule.accelerates and k > 1:
            settings = acceleration.accelerated(*carry, past)
        else:
            settings = scaled(*carry) if k > 1 else nullcontext()
        with settings:
            optimizer.step()
        past, done = past.after(k), done + k
        step = Step(past.updates, k * n, rate, done * n, recipe_steps=k, recipe_total=done)
        if half:
            part_square, whole_square = map(float, squares)
            step.split = GradientSplit(half / k, part_square * (k / half) ** 2, whole_square)
        schedule.update(step)
    return validation_loss(model, recipe.data()[1]), past.updates


def flattened(model: torch.nn.Module) -> torch.Tensor:
    """One tensor of which the weights and gradients are views, as it is quicker to update."""
    parameters = list(model.parameters())
    weights = torch.nn.utils.parameters_to_vector(parameters).detach()
    weights.grad = torch.zeros_like(weights)
    sizes = [parameter.numel() for parameter in parameters]
    views = zip(parameters, weights.split(sizes), weights.grad.split(sizes), strict=True)
    for parameter, values, gradient in views:
        parameter.data, parameter.grad = values.view_as(parameter), gradient.view_as(parameter)
    return weights


def run_variant(variant: str, recipe: SmallRecipe, seed: int) -> tuple[float, int]:
    """`variant` is a list such as GROWTH=0.3,haste=2. `length` is a share of the recipe's."""
    pairs = (word.split("=") for word in variant.split(",") if word != "default")
    changes = {name: float(value) for name, value in pairs}
    recipe = replace(recipe, steps=int(recipe.steps * changes.pop("length", 1)))
    schedule = RecipeTSA(changes.pop("haste", 1))
    with ExitStack() as patches:
        for name, value in changes.items():
            owner = next(each for each in (rule, acceleration, RecipeTSA) if hasattr(each, name))
            patches.enter_context(mock.patch.object(owner, name, value))
        return simulate(recipe, schedule, seed)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("variants", nargs="+")
    parser.add_argument("--recipes", nargs="+", choices=RECIPES, default=list(FITTED))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--cache", type=Path, default=Path("outputs/fit_recipe_rule.json"))
    options = parser.parse_args()
    torch.set_num_threads(1)
    cache = json.loads(options.cache.read_text()) if options.cache.exists() else {}

    def means(variant: str, name: str) -> tuple[float, float]:
        results = []
        for seed in range(1, options.seeds + 1):
            if (key := f"{name} {variant} {seed}") not in cache:
                cache[key] = run_variant(variant, RECIPES[name], seed)
                options.cache.write_text(json.dumps(cache))
            results.append(cache[key])
        return mean(loss for loss, _ in results), mean(updates for _, updates in results)

    print("| variant |", " | ".join(options.recipes), "| mean |")
    for variant in options.variants:
        cells = []
        for name in options.recipes:
            own, halved = (means(each, name)[0] for each in ("haste=0", "haste=0,length=0.5"))
            loss, updates = means(variant, name)
            cells.append(((loss - own) / (0.29 * (halved - own)), updates / RECIPES[name].steps))
        cells.append((mean(cell[0] for cell in cells), geometric_mean(cell[1] for cell in cells)))
        row = " | ".join(f"{excess:.2f} at {share:.3f}" for excess, share in cells)
        print(f"| {variant} | {row} |", flush=True)


if __name__ == "__main__":
    main()

"""Fits the CPU's prices in tsa/measure/step_cost.py, on one thread, and shows how well they hold.

    .venv/bin/python benchmarks/step_prices.py

The price of an all-reduce is not among them.
"""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import callback_costs
import numpy as np
import padded_recipes
import small_recipes
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from tsa.optim.step_cost import ADAMW_PASSES, StepCost
from tsa.ranks import Ranks


def least_seconds(action: Callable[[], Any], repeats: int = 6) -> float:
    def seconds() -> float:
        started = time.process_time()
        action()
        return time.process_time() - started

    return min(seconds() for _ in range(repeats))


def passes() -> Iterator[tuple[nn.Module, Callable[[], Tensor]]]:
    """Models with their losses, at a small batch and at a large one."""
    wide = partial(small_recipes.mlp, 196, 1024, 1024, 10), partial(small_recipes.gpt2, 256)
    models = [(small_recipes.fashion, m) for m in (small_recipes.mlp2, small_recipes.wide_cnn)]
    models += [(small_recipes.long_plays, m) for m in (small_recipes.gpt2, small_recipes.Recurrent)]
    models += zip((small_recipes.fashion, small_recipes.long_plays), wide, strict=True)
    for data, build in models:
        for rows in (8, 128):
            model, batch = build(), [column[:rows] for column in data()[0]]
            yield model, partial(small_recipes.loss_of, model, *batch)
    for recipe in padded_recipes.RECIPES.values():
        for rows in (1, recipe.batch_size):
            model, padded = recipe.model(), padded_recipes.collate(recipe.split()[0][:rows])
            yield model, lambda model=model, padded=padded: model(**padded).loss


def print_fit(names: list[str], counts: list[list[int]], seconds: list[float]) -> None:
    """Least squares of the relative error."""
    shares = np.array(counts) / np.array(seconds)[:, None]
    prices = np.linalg.lstsq(shares, np.ones(len(seconds)), rcond=None)[0]
    found = ", ".join(f"{name} {price:.1e}" for name, price in zip(names, prices, strict=True))
    print(f"{found}: {min(shares @ prices):.2f} to {max(shares @ prices):.2f} of the true times")


def step_seconds() -> float:
    """Of Lightning's loop and the loader, around a model that computes next to nothing."""
    loader = DataLoader([(torch.zeros(1), 0)] * 32 * 500, 32)
    module = callback_costs.Recipe(nn.Linear(1, 2), torch.optim.SGD)
    seconds = least_seconds(
        lambda: callback_costs.trainer("cpu", None, max_epochs=1).fit(module, loader), repeats=3
    )
    return seconds / len(loader)


def main() -> None:
    torch.set_num_threads(1)
    counts, seconds, sizes, updates = [], [], [], []
    for model, loss in passes():
        cost = StepCost(Ranks())
        cost.begin()
        loss()
        cost.stop()
        counts.append([cost._layers, cost._multiply_adds, cost._activations])
        seconds.append(least_seconds(lambda m=model, loss=loss: (m.zero_grad(), loss().backward())))
        weights = list(model.parameters())
        sizes.append([ADAMW_PASSES * len(weights), ADAMW_PASSES * sum(p.numel() for p in weights)])
        updates.append(least_seconds(torch.optim.AdamW(weights).step))
    # A step pays this price twice: once for itself, and once for its forward pass.
    print(f"step {step_seconds() / 2:.1e}")
    print_fit(["layer", "multiply_add", "activation"], counts, seconds)
    print_fit(["tensor_pass", "weight_pass"], sizes, updates)


if __name__ == "__main__":
    main()

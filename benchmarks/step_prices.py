"""Fits the CPU's prices in tsa/optim/step_cost.py, on one thread, and shows how well they hold.

    .venv/bin/python benchmarks/step_prices.py

The prices of an all-reduce and of a weight's gradient are not among them.
"""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import recipes
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader
from trainers import Module, quiet_trainer, silence

from tsa.optim.step_cost import ADAMW_PASSES, StepCost
from tsa.ranks import Ranks


def least_seconds(action: Callable[[], Any], repeats: int = 6) -> float:
    def seconds() -> float:
        started = time.process_time()
        action()
        return time.process_time() - started

    return min(seconds() for _ in range(repeats))


def passes() -> Iterator[tuple[nn.Module, Callable[[], Tensor]]]:
    """Yield models with their losses, at a small batch and at a large one."""
    small = [recipes.FITTING[name] for name in ("fit_mlp", "fit_gpt", "fit_cnn")]
    wide = [replace(small[0], model=partial(recipes.mlp, 196, 1024, 1024, 10))]
    wide.append(replace(small[1], model=partial(recipes.Transformer, 2, 256)))
    wide.append(replace(small[1], model=recipes.Recurrent))
    for recipe in (*small, *wide):
        for rows in (8, 128):
            model, batch = recipe.model(), next(iter(replace(recipe, batch_size=rows).loader()))
            yield model, partial(recipes.loss_of, model, batch)


def print_fit(names: list[str], counts: list[list[int]], seconds: list[float]) -> None:
    """Print the prices with the least squared relative error."""
    shares = np.array(counts) / np.array(seconds)[:, None]
    prices = np.linalg.lstsq(shares, np.ones(len(seconds)), rcond=None)[0]
    found = ", ".join(f"{name} {price:.1e}" for name, price in zip(names, prices, strict=True))
    print(f"{found}: {min(shares @ prices):.2f} to {max(shares @ prices):.2f} of the true times")


def step_seconds() -> float:
    """Return the time of Lightning's loop and the loader, around a tiny model."""
    loader = DataLoader([(torch.zeros(1), 0)] * 32 * 500, 32)
    module = Module(recipes.FITTING["fit_plain_sgd"], nn.Linear(1, 2))
    seconds = least_seconds(
        lambda: quiet_trainer("cpu", None, max_epochs=1).fit(module, loader), repeats=3
    )
    return seconds / len(loader)


def main() -> None:
    silence()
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

"""Runs that accumulate gradients, in Lightning: the default rule beside four baselines.

    python benchmarks/accumulating.py [--recipes gpt_8x] [--methods tsa ramp] [--seeds 1 2 3]

Runs that benchmarks/results/accumulating.jsonl has are not made again. docs/time-saved.md has the
figures and the method.
"""

import argparse
import logging
import time
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import mean
from typing import Any

import pytorch_lightning as pl
import torch
from hard_recipes import OPTIMIZERS
from results import Results, Run, percent, print_table, ratio, tuned
from small_recipes import (
    R,
    Recurrent,
    SmallRecipe,
    adamw,
    calm_gpt1,
    calm_gpt2,
    fashion,
    gpt1,
    long_plays,
    long_wiki,
    loss_of,
    mlp2,
    mnist,
    narrow_cnn,
    sgd,
    validation_loss,
    wide_cnn,
)

from tsa import TSABatchCallback
from tsa.schedules import Constant, Milestones, RecipeTSA, Seesaw


class Adapted(torch.nn.Module):
    """A frozen linear layer with LoRA of rank 4."""

    def __init__(self, base: torch.nn.Linear) -> None:
        super().__init__()
        self.base, self.down = base, torch.nn.Linear(base.in_features, 4, bias=False)
        self.up = torch.nn.Linear(4, base.out_features, bias=False)
        torch.nn.init.zeros_(self.up.weight)

    def forward(self, inputs: torch.Tensor) -> torch.Tensor:
        return self.base(inputs) + self.up(self.down(inputs))


def pretrained(has_lora: bool) -> torch.nn.Module:
    """The small transformer, after 600 steps on Wikipedia."""
    if not PRETRAINED:
        with torch.random.fork_rng(devices=[]):
            module = Module(R(long_wiki, calm_gpt2, 64, 600, adamw(), 0.01, "linear", clip=1), 0)
            train(module, 1, None)
        PRETRAINED.update(module.model.state_dict())
    model = calm_gpt2()
    model.load_state_dict(PRETRAINED)
    for parent in [*model.requires_grad_(False).modules()] if has_lora else ():
        for name, child in [*parent.named_children()]:
            if isinstance(child, torch.nn.Linear):
                setattr(parent, name, Adapted(child))
    return model


PRETRAINED: dict[str, torch.Tensor] = {}
tuned_fully, adapted = partial(pretrained, False), partial(pretrained, True)
# Each with the micro-batches in its step. The rule was chosen on FITTED alone.
FITTED = {
    "gpt_8x": (R(long_plays, calm_gpt1, 256, 120, adamw(), 0.02, "linear", 0.1, clip=1), 8),
    "cnn_adamw": (R(fashion, narrow_cnn, 256, 120, adamw(), 0.02, "linear", 0.1), 4),
}
UNSEEN = {
    "gpt_long": (R(long_wiki, gpt1, 64, 450, adamw(0.99, 0.1), 0.02, clip=1), 4),
    "gru": (R(long_wiki, Recurrent, 128, 90, torch.optim.Adam, 0.04, clip=1), 4),
    "fine_tune": (R(long_plays, tuned_fully, 128, 60, adamw(), 0.004, "linear", 0.1, clip=1), 4),
    "lora": (R(long_plays, adapted, 128, 60, adamw(), 0.016, "linear", 0.1, clip=1), 4),
    "cnn_sgd": (R(mnist, wide_cnn, 256, 120, sgd(0.9, 5e-4), 0.2), 4),
    "mlp_overfit": (R(fashion, mlp2, 256, 240, adamw(), 0.004, set_size=4096), 4),
}
OTHERS = {
    **{name: (optimizer, rate) for name, (optimizer, _, rate) in OPTIMIZERS.items()},
    **{name.lower(): (getattr(torch.optim, name), 0.016) for name in ("NAdam", "RAdam", "Adamax")},
    "rmsprop": (torch.optim.RMSprop, 0.008),
}
del OTHERS["muon_and_adamw"]
BY_OPTIMIZER = {
    name: (R(long_plays, gpt1, 128, 90, optimizer, rate, "linear", 0.1, clip=1), 4)
    for name, (optimizer, rate) in OTHERS.items()
}
RECIPES = FITTED | UNSEEN | BY_OPTIMIZER
METHODS = {
    "tsa_short": "**tsa**, ⅔ of the samples",
    "tsa": "**tsa**",
    "beta1": "tuned β1",
    "every": "every micro-batch",
    "ramp": "linear ramp",
    "seesaw": "Seesaw",
}
TUNING_SEED = 0


class Module(pl.LightningModule):
    def __init__(self, recipe: SmallRecipe, seed: int) -> None:
        super().__init__()
        torch.manual_seed(seed)
        self.recipe, self.model, self.seed = recipe, recipe.model(), seed

    def training_step(self, batch: list[torch.Tensor], index: int) -> torch.Tensor:
        return loss_of(self.model, *batch)

    def configure_optimizers(self) -> Any:
        weights = [p for p in self.parameters() if p.requires_grad]
        optimizer = self.recipe.optimizer(weights, lr=self.recipe.rate)
        rates = torch.optim.lr_scheduler.LambdaLR(optimizer, self.recipe.rate_factor)
        return [optimizer], [{"scheduler": rates, "interval": "step"}]


def train(module: Module, parts: int, callback: TSABatchCallback | None) -> float:
    """Gives the seconds. The batches are made beforehand, so that no loader hides the rest."""
    recipe, draw = module.recipe, torch.Generator().manual_seed(module.seed)
    (inputs, targets), samples = recipe.training_set(), recipe.steps * recipe.batch_size
    epochs = [
        torch.randperm(len(inputs), generator=draw) for _ in range(samples // len(inputs) + 1)
    ]
    order = torch.cat(epochs)[:samples].split(recipe.batch_size // parts)
    loader = torch.utils.data.DataLoader([(inputs[i], targets[i]) for i in order], batch_size=None)
    trainer = pl.Trainer(
        accelerator="cpu",
        max_epochs=1,
        accumulate_grad_batches=parts,
        gradient_clip_val=recipe.clip,
        callbacks=[*filter(None, [callback])],
        barebones=True,
    )
    started = time.process_time()
    trainer.fit(module, loader)
    return time.process_time() - started


def fit(name: str, method: str, seed: int, rate: float, beta1: float) -> Run:
    recipe, parts = RECIPES[name]
    steps = round(recipe.steps * (2 / 3 if method == "tsa_short" else 1))
    recipe, size = replace(recipe, rate=rate, steps=steps), recipe.batch_size
    if method == "beta1":
        second = recipe.optimizer([torch.zeros(1)], lr=rate).defaults.get("betas", (0, 0))[1]
        options = {"betas": (beta1, second)} if second else {"momentum": beta1}
        # SGD's rate keeps the length of its steps.
        rate *= 1 if second else (1 - beta1) / 0.1
        recipe = replace(recipe, optimizer=partial(recipe.optimizer, **options), rate=rate)
    schedule = {
        "tsa": RecipeTSA(),
        "tsa_short": RecipeTSA(),
        "every": Constant(size // parts),
        "ramp": Milestones([[0, size // parts], [steps * size // 2, size]], ramp=True),
        "seesaw": Seesaw(),
    }.get(method)
    callback, module = (
        schedule and TSABatchCallback(schedule, keep_recipe=True),
        Module(recipe, seed),
    )
    seconds = train(module, parts, callback)
    return {
        "loss": validation_loss(module.model, [x[:4000] for x in recipe.data()[1]]),
        "seconds": seconds,
        "updates": callback.updates if callback else steps,
        "advice": callback and [note for note in callback.summary.notes if "as long" in note],
    }


def run(
    results: Results, name: str, method: str, seed: int, rate: float, beta1: float = 0.9
) -> Run:
    key = {"recipe": name, "method": method, "seed": seed, "rate": rate, "beta1": beta1}
    return results.get(partial(fit, name, method, seed, rate, beta1), **key)


def runs_of(results: Results, name: str, method: str, seeds: list[int]) -> list[Run]:
    """All have the plain run's best rate. β1 is the better of 0.7 and 0.8 on the tuning seed."""
    at = partial(run, results, name)
    rate = tuned(lambda rate: at("plain", TUNING_SEED, rate)["loss"], RECIPES[name][0].rate)
    betas = (0.7, 0.8) if method == "beta1" else (0.9,)
    beta1 = min(betas, key=lambda b: len(betas) > 1 and at(method, TUNING_SEED, rate, b)["loss"])
    return [at(method, seed, rate, beta1) for seed in seeds]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    default = Path(__file__).parent / "results/accumulating.jsonl"
    parser.add_argument("--results", type=Path, default=default)
    parser.add_argument("--recipes", nargs="+", choices=RECIPES, default=[*FITTED, *UNSEEN])
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=[*METHODS])
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3])
    options = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    logging.disable(logging.INFO)
    results, rows, changes = Results(options.results), [], []
    for name in options.recipes:
        plain = runs_of(results, name, "plain", options.seeds)
        found = [runs_of(results, name, method, options.seeds) for method in options.methods]
        changes.append([[ratio(each, plain, key) for key in ("loss", "seconds")] for each in found])
        rows.append([f"`{name}`", *(f"{percent(x - 1)} in {t:.2f}" for x, t in changes[-1])])
    means = [map(mean, zip(*column, strict=True)) for column in zip(*changes, strict=True)]
    rows.append(["**mean**", *(f"{percent(x - 1)} in {t:.2f}" for x, t in means)])
    print_table(["recipe", *(METHODS[method] for method in options.methods)], rows)


if __name__ == "__main__":
    main()

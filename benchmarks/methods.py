"""What is done to a recipe: nothing, what tsa does, or what a baseline does."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch
from recipes import Recipe
from results import RATE_ALONE, SETTING_ALONE, Point

from tsa.schedules import Constant

Node = dict[str, Any]


class AcceleratedBatch(Constant):
    """A fixed batch, with the Nesterov step and the momentum floor that RecipeTSA's updates get."""

    accelerates = True


@dataclass(frozen=True)
class Method:
    """
    Attributes:
        schedule: gives its config node. With none, tsa has no part in the run.
        change: of the recipe, given the search's second setting.
        moves: those of its own search. With none it has the plain run's rate.
        options: for the trainer.
    """

    label: str
    schedule: Callable[[Recipe], Node] | None = None
    change: Callable[[Recipe, int], Recipe] = lambda recipe, _: recipe
    moves: tuple[Point, ...] = ()
    options: dict[str, Any] = field(default_factory=dict)


def node(name: str, **settings: Any) -> Node:
    return {"_target_": name if "." in name else f"tsa.schedules.{name}", **settings}


def default_rule(_: Recipe) -> Node:
    return node("RecipeTSA")


def shortened(share: float, recipe: Recipe, _: int) -> Recipe:
    return replace(recipe, steps=round(share * recipe.steps))


def with_shorter_memory(recipe: Recipe, power: int) -> Recipe:
    """β1 or the momentum is 0.8, 0.6, 0.2 and so on. SGD's rate keeps the length of its steps."""
    beta1 = max(0.0, 1 - 0.2 * 2.0**power)
    if betas := recipe.optimizer([torch.zeros(1)], lr=1.0).defaults.get("betas"):
        return replace(recipe, optimizer=partial(recipe.optimizer, betas=(beta1, betas[1])))
    optimizer = partial(recipe.optimizer, momentum=beta1)
    return replace(recipe, optimizer=optimizer, rate=recipe.rate * (1 - beta1) / 0.1)


def ramp(recipe: Recipe) -> Node:
    """Megatron-LM's, over the first half of the run."""
    size = recipe.batch_size
    stages = [[0, size // recipe.micro_batches], [recipe.steps * size // 2, size]]
    return node("Milestones", table=stages, ramp=True)


def fixed(k: int) -> Method:
    def schedule(recipe: Recipe) -> Node:
        return node("methods.AcceleratedBatch", n=k * recipe.batch_size)

    return Method(f"{k}× the batch", schedule, moves=RATE_ALONE)


def schedule_free(recipe: Recipe, _: int) -> Recipe:
    return replace(recipe, batch_size=4 * recipe.batch_size, steps=recipe.steps // 4)


def in_parts(recipe: Recipe, _: int) -> Recipe:
    """In one process `batch_rebalance` can only share out one step's samples."""
    return replace(recipe, micro_batches=min(4, recipe.batch_size // 4))


def sampling(name: str, **settings: Any) -> Method:
    return Method(f"`{name}`", options={"sampling": name}, **settings)


METHODS = {
    "plain": Method("plain"),
    "tsa": Method("**tsa**", default_rule),
    "tsa_two_thirds": Method("**tsa**, ⅔ of the samples", default_rule, partial(shortened, 2 / 3)),
    "tsa_half": Method("**tsa**, half", default_rule, partial(shortened, 1 / 2)),
    "hasty": Method("**tsa**, `haste=3`", lambda _: node("RecipeTSA", haste=3)),
    "beta1": Method("tuned β1", change=with_shorter_memory, moves=RATE_ALONE + SETTING_ALONE),
    "every": Method(
        "every micro-batch",
        lambda recipe: node("Constant", n=recipe.batch_size // recipe.micro_batches),
        moves=RATE_ALONE,
    ),
    "ramp": Method("linear ramp", ramp, moves=RATE_ALONE),
    "seesaw": Method("Seesaw", lambda _: node("Seesaw"), moves=RATE_ALONE),
    **{f"fixed{k}": fixed(k) for k in (2, 4, 8)},
    "schedule_free": Method(
        "Schedule-Free, 4× the batch", None, schedule_free, RATE_ALONE, {"is_schedule_free": True}
    ),
    "group_by_length": sampling("group_by_length", moves=RATE_ALONE),
    "batch_rebalance": sampling("batch_rebalance", change=in_parts),
    "flattening": Method("flattening collator", options={"flattens": True}),
}

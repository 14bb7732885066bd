"""What the three trainers share: a step's batches in, an update now and then out."""

import math
from collections.abc import Iterable
from dataclasses import replace
from statistics import fmean
from typing import Any

from torch.optim.lr_scheduler import ReduceLROnPlateau

from tsa.batching.lookahead import Item, Lookahead
from tsa.batching.regrouper import Regrouper
from tsa.errors import InputError
from tsa.optim import saved_state
from tsa.optim.controller import Controller
from tsa.optim.feedback import gradients, is_plain_sgd, learning_rate
from tsa.optim.summary import Summary
from tsa.schedules import AdaDamp, Recipe, RecipeTSA, Schedule, Setting

# Under this many steps to an epoch, the summary names its length as the limit.
_SHORT_EPOCH = 8


class Engine:
    """For each step: `begin_step`, `take` for each of its batches, and `controller.end_step`.

    Args:
        regrouper: None leaves the batches as they are.

    Attributes:
        loss_factor: what the trainer must multiply the loss of the batch just taken by.
    """

    def __init__(self, controller: Controller, regrouper: Regrouper | None) -> None:
        self.controller, self.feedback = controller, controller.feedback
        self.regrouper = regrouper
        self.loss_factor = 1.0
        self._weights: list[float] = []

    def begin_step(
        self, upcoming: Lookahead, recipe: Recipe, steps_left: float, batches: int = 1
    ) -> None:
        """Plan a step of so many batches. If it begins an update, regroup that update's batches."""
        controller, regrouper = self.controller, self.regrouper
        controller.plan(recipe, steps_left)
        controller.merged, self._weights = 1, []
        if regrouper is None:
            return
        # Gradients that DDP has already averaged can no longer be weighted by this process.
        # The run's first step is such a one, and an update's steps must all be weighted alike.
        is_local = controller.reduction.is_local and self.feedback.steps > 0
        is_shared = controller.reduction.ddp is not None and not is_local
        if controller.begins_update and self.may_grow:
            regrouper.check(upcoming, controller.steps)
            controller.cost.padding = regrouper.padding_share
            if controller.k > 1:
                count, halfway = controller.k * batches, controller.steps_to_halfway * batches
                regrouper.regroup(upcoming, count, halfway)
        weights = [item.weight for item in list(upcoming.waiting)[:batches]]
        controller.weight = 1.0 if is_shared or not weights else sum(weights) / len(weights)

    @property
    def may_grow(self) -> bool:
        """Whether k is over 1, or the schedule is looking for a reason to raise it."""
        controller, schedule = self.controller, self.feedback.schedule
        has_room = controller.recipe and schedule.largest_batch >= 2 * controller.recipe.batch_size
        is_looking = bool(schedule.reads_split and has_room and not controller.obstacle)
        return controller.k > 1 or (is_looking and controller.steps > 1)

    def take(self, upcoming: Lookahead) -> Item | None:
        if (item := upcoming.take()) is not None:
            self.loss_factor = item.weight / self.controller.weight
            self._weights.append(item.weight)
            if self.regrouper is not None:
                self.regrouper.count_own(item)
        return item

    def weigh_as_taken(self) -> None:
        """Before a step that may have had more batches than `begin_step` was told."""
        controller, weight = self.controller, fmean(self._weights or [self.controller.weight])
        if weight != controller.weight and controller.reduction.ddp is None:
            for gradient in gradients(controller.primary.optimizer).values():
                gradient.mul_(controller.weight / weight)
            controller.weight = weight

    def state_dict(self, upcoming: Lookahead | None, **own: Any) -> dict[str, Any]:
        """As this process sees it, with the trainer's `own` entries."""
        own |= self.controller.state_dict()
        own["regrouper"] = self.regrouper and self.regrouper.state_dict()
        own["waiting"] = upcoming.state_dict() if upcoming else []
        return {
            **saved_state.capture(self.feedback),
            "keeps_recipe": True,
            "process_count": self.feedback.ranks.count,
            "processes": [own],
        }

    def load_state_dict(self, state: dict[str, Any], own: dict[str, Any]) -> None:
        """The waiting batches are the trainer's to restore, once its loader is in place."""
        saved_state.check_same_rule(state, self.feedback.schedule, keeps_recipe=True)
        saved_state.restore(state, self.feedback)
        self.controller.load_state_dict(own)
        if self.regrouper is not None and own["regrouper"]:
            self.regrouper.load_state_dict(own["regrouper"])
            self.controller.cost.padding = self.regrouper.padding_share

    def summary(self, merged_steps: int = 0, notes: Iterable[str] = ()) -> Summary:
        """`notes` say why no forward pass was saved, and count only where none was."""
        controller, feedback, regrouper = self.controller, self.feedback, self.regrouper
        real, computed, users = regrouper.positions if regrouper else (0, 0, 0)
        cut = (users - computed) / (users - real) if users > real else 0.0
        found = []
        if controller.obstacle:
            found.append(f"The batch could not grow: {controller.obstacle}.")
        elif cut <= 0 and not merged_steps:
            if regrouper and regrouper.obstacle:
                found.append(f"Nothing was regrouped: {regrouper.obstacle}.")
            found += notes
        if feedback.steps > 0.8 * controller.steps > 0 and not controller.obstacle:
            if (((recipe := controller.recipe) and recipe.epoch_steps) or math.inf) < _SHORT_EPOCH:
                found.append("An update never spans two epochs. Longer ones would leave room.")
            elif isinstance(feedback.schedule, RecipeTSA) and feedback.schedule.haste:
                found.append(
                    "The gradient's noise, and the time that could be saved, did not justify a "
                    "larger batch. A higher haste would trade loss for fewer updates."
                )
        if controller.reduction.obstacle:
            found.append(f"DDP reduced at every step: {controller.reduction.obstacle}.")
        return replace(
            feedback.summary(),
            steps=controller.steps,
            padding=1 - real / users if users else 0.0,
            padding_cut=max(0.0, cut),
            merged_steps=merged_steps,
            notes=tuple(found),
        )


def checked_schedule(schedule: Schedule | None, owner: str) -> Schedule:
    """For a trainer that cannot run the model on samples of its own choice."""
    if not isinstance(schedule, Schedule | None):
        raise InputError(f"schedule must be an instance of tsa.schedules.Schedule: {schedule!r}")
    if schedule is not None and (
        schedule.needs or schedule.reads_noise or isinstance(schedule, AdaDamp)
    ):
        raise InputError(
            f"{type(schedule).__name__} measures the model or its loss, which {owner} cannot do. "
            "Use RecipeTSA, Constant or Milestones here, or use TSABatchCallback."
        )
    return schedule or RecipeTSA()


def setting_of(controller: Controller, recipe: Recipe) -> Setting:
    """What a schedule is told at the start of a kept recipe."""
    optimizer = controller.accumulators[0].optimizer
    return Setting(
        set_size=recipe.epoch_steps and recipe.epoch_steps * recipe.batch_size,
        loader_batch_size=recipe.batch_size,
        learning_rate=learning_rate(optimizer),
        users_plain_sgd=is_plain_sgd(optimizer),
        recipe=controller.described(recipe),
    )


def judges_progress(value: object) -> bool:
    """Early stopping, pruning or a plateau scheduler, which would take waiting for a plateau."""
    name = type(value).__name__
    is_named = "Stop" in name or "PruningCallback" in name or isinstance(value, ReduceLROnPlateau)
    return is_named or bool(getattr(value, "__dict__", {}).get("patience"))

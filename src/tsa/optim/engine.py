"""What the three trainers share: a step's gradient in, an update now and then out."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from torch.optim.lr_scheduler import ReduceLROnPlateau

from tsa.errors import InputError
from tsa.optim import saved_state
from tsa.optim.controller import Controller
from tsa.optim.feedback import is_plain_sgd, learning_rate
from tsa.optim.summary import Summary
from tsa.schedules import AdaDamp, Recipe, RecipeTSA, Schedule, Setting


class Engine:
    """For each step: `controller.plan`, the user's own step, and `controller.end_step`."""

    def __init__(self, controller: Controller) -> None:
        self.controller, self.feedback = controller, controller.feedback

    def state_dict(self, **own: Any) -> dict[str, Any]:
        """As this process sees it, with the trainer's `own` entries."""
        return {
            **saved_state.capture(self.feedback),
            "keeps_recipe": True,
            "process_count": self.feedback.ranks.count,
            "processes": [own | self.controller.state_dict()],
        }

    def load_state_dict(self, state: dict[str, Any], own: dict[str, Any]) -> None:
        saved_state.check_same_rule(state, self.feedback.schedule, keeps_recipe=True)
        saved_state.restore(state, self.feedback)
        self.controller.load_state_dict(own)

    def summary(self, merged_steps: int = 0, notes: Iterable[str] = ()) -> Summary:
        controller, schedule = self.controller, self.feedback.schedule
        found, steps = [], controller.steps
        if controller.obstacle:
            found.append(f"The batch could not grow: {controller.obstacle}.")
        elif self.feedback.steps > 0.8 * steps > 0:
            reason = f"{type(schedule).__name__} asked for no larger batch, or had no room for one"
            if isinstance(schedule, RecipeTSA):
                savings = controller.cost.savings(controller.reduction.obstacle == "")
                reason = schedule.restraint(steps, savings)
            amount = "Few" if self.feedback.steps < steps else "No"
            found.append(f"{amount} updates were saved: {reason}.")
        found += () if merged_steps or controller.obstacle else notes
        if controller.reduction.obstacle:
            found.append(f"DDP reduced at every step: {controller.reduction.obstacle}.")
        summary = self.feedback.summary()
        return replace(summary, steps=steps, merged_steps=merged_steps, notes=tuple(found))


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

"""What the schedules that keep a recipe share."""

from tsa.errors import InputError
from tsa.schedules.base import Schedule
from tsa.schedules.observations import Recipe, Setting


class WholeStepSchedule(Schedule):
    """Chooses how many of the recipe's steps go into the next update, starting with one.

    Attributes:
        n: the recipe's batch size.
        steps: the steps in the run, if that is known.
        epoch_steps: those in an epoch, if that is known.
    """

    keeps_recipe = True

    def __init__(self, max_batch: int | None = None, step_size: float | None = None) -> None:
        super().__init__(None, max_batch, step_size)
        self.n = 1
        self.steps: int | None = None
        self.epoch_steps: int | None = None

    def start(self, setting: Setting) -> None:
        if (recipe := setting.recipe) is None:
            raise InputError(
                f"{type(self).__name__} needs a recipe to keep: a batch size, an optimizer and its "
                "learning rates. Use it with TSABatchCallback or tsa-train."
            )
        super().start(setting)
        self.n, self.steps, self.epoch_steps = recipe.batch_size, recipe.steps, recipe.epoch_steps
        self.take(1)

    def follow(self, recipe: Recipe) -> None:
        # A batch that has grown keeps its size. One that has not follows the user's, down too.
        size = self.batch_size if self.batch_size > self.n else 0
        self.n, self.steps, self.epoch_steps = recipe.batch_size, recipe.steps, recipe.epoch_steps
        super().follow(recipe)
        self.take(size / self.n)

    def take(self, recipe_steps: float) -> None:
        """Put so many steps into the next update, rounded down and at least one."""
        self.batch_size = self.n * int(max(1, min(recipe_steps, self.largest_batch / self.n)))

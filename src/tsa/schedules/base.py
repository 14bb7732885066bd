"""The class that every schedule extends."""

import copy
from collections.abc import Iterator
from typing import Any, ClassVar

from tsa.limits import MAX_BATCH
from tsa.schedules.checks import count, number
from tsa.schedules.observations import Recipe, Setting, Step, Vector


class Schedule:
    """Decides the batch size and the step size of the next step.

    A subclass overrides `update`, and calls `resize` from it. Its attributes are its state: they
    go into checkpoints, so they hold numbers, strings, vectors, and lists and dicts of these.

    Examples:
        >>> class DoubleEveryTenSteps(Schedule):
        ...     def update(self, step):
        ...         if step.number % 10 == 0:
        ...             self.resize(2 * self.batch_size)

    Args:
        n0: the first batch size. None is the DataLoader's own, or else `default_n0`.
        max_batch: the largest batch size. The training set's size is always a limit too.
        step_size: used where the schedule owns the step size. None is 1/L.

    Attributes:
        batch_size: the size of the next batch.
        alpha: the step size of the next step, where the schedule owns it.
    """

    default_n0: ClassVar[int] = 1
    needs: ClassVar[tuple[str, ...]] = ()
    """Names of the constants that the rule reads, besides the L of the default step size."""
    reads_gradient: ClassVar[bool] = False
    reads_noise: ClassVar[bool] = False
    reads_split: bool = False
    """Asked anew for each update."""
    borrows_gradient: ClassVar[bool] = False
    """Whether it touches the gradient only through `inner_products` and `vectors.blend`, and so
    needs no copy of it. Its `update` then comes before the optimizer's step. Not inherited."""
    has_rough_sizes: ClassVar[bool] = False
    """Whether its sizes may be rounded down to whole forward passes."""
    keeps_recipe: ClassVar[bool] = False
    """Whether it has a meaning only under `keep_recipe`, which it then turns on."""
    plannable: ClassVar[bool] = False
    """Whether the constants alone decide every size, so that tsa-plan can list them."""
    tunes_step_size: ClassVar[bool] = False
    """Whether it finds a step size by itself, which it can do for plain SGD only."""
    estimate = "first_weights"
    """How the L of its step size 1/L is measured: see `tsa.schedules.checks.estimate_of`."""

    def __init__(
        self, n0: int | None = None, max_batch: int | None = None, step_size: float | None = None
    ) -> None:
        self.n0 = None if n0 is None else count("schedule.n0", n0)
        self.max_batch = None if max_batch is None else count("schedule.max_batch", max_batch)
        self.step_size = (
            None if step_size is None else number("schedule.step_size", step_size, above=0)
        )
        self.largest_batch = self.max_batch or MAX_BATCH
        self.batch_size = self.n0 or self.default_n0
        self.alpha = 0.0

    def needed_constants(self, owns_step_size: bool) -> tuple[str, ...]:
        """Names of the constants that must be given or measured before `start`."""
        steps_by_curvature = owns_step_size and self.step_size is None and not self.tunes_step_size
        return ("L", *self.needs) if steps_by_curvature and "L" not in self.needs else self.needs

    def start(self, setting: Setting) -> None:
        """Set the first batch size and step size. A subclass that extends it calls it first."""
        self.largest_batch = min(self.max_batch or MAX_BATCH, setting.set_size or MAX_BATCH)
        self.resize(self.n0 or setting.loader_batch_size or self.default_n0)
        if setting.learning_rate is not None:
            self.alpha = setting.learning_rate
        elif self.step_size is not None:
            self.alpha = self.step_size
        else:
            self.alpha = self.default_step_size(setting)

    def follow(self, recipe: Recipe) -> None:
        """Under `keep_recipe`: the user's run as it is now. Its loader or optimizer may change."""
        epoch = recipe.batch_size * (recipe.epoch_steps or MAX_BATCH)
        self.largest_batch = min(self.max_batch or MAX_BATCH, epoch)

    def default_step_size(self, setting: Setting) -> float:
        """The first step size, where the schedule owns it and was given none."""
        return 1 / setting.constants["L"]

    def safe_step_size(self, step: Step) -> float:
        """The step size to take, now that the loss and the gradient are known.

        It is asked just before each update, where the schedule owns the step size.
        """
        return self.alpha

    def update(self, step: Step) -> None:
        """Take note of a finished step."""

    def inner_products(self, gradient: Vector) -> dict[str, tuple[Vector, Vector]]:
        """The pairs whose products the rule needs, by name. They leave the device together."""
        return {}

    def product(self, step: Step, name: str) -> float:
        """One of `inner_products`, as the vectors were before `update`; 0 if it names no such."""
        if step.products is not None:
            return step.products.get(name, 0.0)
        pair = self.inner_products(step.gradient).get(name)
        return 0.0 if pair is None else float(pair[0] @ pair[1])

    def resize(self, batch_size: float) -> None:
        """Set the size of the next batch, rounded down and kept within the limits."""
        self.batch_size = int(max(1, min(batch_size, self.largest_batch)))

    def metrics(self) -> dict[str, float]:
        """Values to record beside the last step, such as Q1 and Q2. The names never change."""
        return {}

    def state_dict(self) -> dict[str, Any]:
        # Sums that are as large as the model are handed out as torch hands out weights.
        shared = _tensors(vars(self)) if self.borrows_gradient else ()
        return copy.deepcopy(vars(self), {id(tensor): tensor for tensor in shared})

    def load_state_dict(self, state: dict[str, Any]) -> None:
        vars(self).update(copy.deepcopy(state))


def _tensors(value: Any) -> Iterator[Any]:
    if hasattr(value, "untyped_storage"):
        yield value
    elif isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _tensors(item)

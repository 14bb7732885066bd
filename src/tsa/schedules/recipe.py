"""TSA's criterion for a recipe that the user has already tuned."""

import math

from tsa.schedules.checks import number
from tsa.schedules.observations import Setting, Step
from tsa.schedules.whole_steps import WholeStepSchedule

MEMORY = 0.95
GROWTH = 1.05
FEWEST_UPDATES = 150
LOOK_EVERY = 8


class RecipeTSA(WholeStepSchedule):
    """Keeps the batch at a share of the size at which noise and progress balance.

    Args:
        haste: more gives fewer updates and a higher loss.
        max_batch: the largest batch size.
    """

    reads_split = True

    def __init__(
        self, haste: float = 1.0, max_batch: int | None = None, step_size: float | None = None
    ) -> None:
        super().__init__(max_batch, step_size)
        self.haste = number("schedule.haste", haste, least=0)
        self.signal = self.noise = 0.0
        self.k = 1.0

    def start(self, setting: Setting) -> None:
        super().start(setting)
        self.signal = self.noise = 0.0
        self.k = 1.0

    def update(self, step: Step) -> None:
        if (split := step.split) and 0 < split.whole_square < math.inf:
            odds = split.part_share / (1 - split.part_share)
            share = (split.part_square / split.whole_square - 1) * odds
            self.signal += (1 - MEMORY) * (1 - share - self.signal)
            self.noise += (1 - MEMORY) * (step.recipe_steps * share - self.noise)
            wanted = 0.5 * self.haste * self.noise / max(self.signal, 1e-9)
            most = (self.steps or math.inf) / FEWEST_UPDATES
            self.k = max(self.k, min(wanted, GROWTH * self.k, most))
        looks = self.haste > 0 and step.number % LOOK_EVERY == 0
        self.take(max(self.k, 2 if looks else 1))

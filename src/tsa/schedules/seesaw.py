"""The rival that grows the batch where the recipe lowers its learning rate."""

from tsa.schedules.observations import Setting, Step
from tsa.schedules.whole_steps import WholeStepSchedule


class Seesaw(WholeStepSchedule):
    """k is the recipe's highest learning rate so far over its present one (arXiv 2510.14717).

    So k is 1 through a warm-up, and under a constant rate. Where the recipe halves its rate, the
    batch doubles, and Adam's rate, scaled, falls by √2.
    """

    def __init__(self, max_batch: int | None = None, step_size: float | None = None) -> None:
        super().__init__(max_batch, step_size)
        self.peak_rate = 0.0

    def start(self, setting: Setting) -> None:
        super().start(setting)
        self.peak_rate = 0.0

    def update(self, step: Step) -> None:
        if step.recipe_rate > 0:
            self.peak_rate = max(self.peak_rate, step.recipe_rate)
            # A rate cut tenfold is to give 10, whichever way its float was rounded.
            self.take(self.peak_rate / step.recipe_rate + 1e-6)

"""The public callback."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, Literal

import torch
from pytorch_lightning import LightningModule, Trainer

from tsa.errors import InputError
from tsa.integrations.lightning import compatibility
from tsa.integrations.lightning.base import Callback
from tsa.integrations.lightning.fit import Fit, FitOptions, log
from tsa.integrations.lightning.hooks import callbacks_of
from tsa.integrations.lightning.internals import TrainerAccess
from tsa.integrations.lightning.recipe_fit import RecipeFit
from tsa.integrations.lightning.resized_fit import ResizedFit
from tsa.optim.migrations import upgraded
from tsa.optim.rules import Rule
from tsa.optim.summary import Summary
from tsa.schedules import AutoTSA, Constants, RecipeTSA, Schedule, Step
from tsa.schedules.checks import count


class TSABatchCallback(Callback):
    """Let a schedule set the batch size of every update of a Lightning Trainer.

    Args:
        schedule: the rule. None is `AutoTSA()`, or `RecipeTSA()` under `keep_recipe`.
        constants: used as given. Those that the schedule needs besides are measured.
        micro_batch: the most samples in one forward pass. None is the DataLoader's batch size.
            "auto" is a size that fits the device, and turns `tsa.unpad` on.
        set_step_size: whether the schedule sets the learning rate too. With "auto" it does so
            for plain SGD with no learning-rate scheduler.
        seed: decides the order of the samples, augmentation and dropout. None is the seed of the
            DataLoader's generator, or else torch's.
        start_at_loader_size: whether a schedule with no `n0` starts at the DataLoader's batch
            size, or at its default.
        keep_recipe: keep the samples, the steps, the hooks and the learning rates of the run
            without the callback. The gradients of k of its steps then make one update.
        carry_over: under `keep_recipe`, a scaling rule for an optimizer that has none.
            It is given a parameter group and k, and returns the settings that change.

    Attributes:
        schedule: from the first step on, a running copy of the one that was given.
        constants: from the first step on, with the measured ones filled in.
        summary: what the last `fit` did. Its few lines are logged as it ends.
        current_fit: the run in progress, unless the callback leaves it alone. Internal.
    """

    def __init__(
        self,
        schedule: Schedule | None = None,
        constants: Constants | None = None,
        micro_batch: int | Literal["auto"] | None = None,
        set_step_size: bool | Literal["auto"] = False,
        seed: int | None = None,
        start_at_loader_size: bool = True,
        keep_recipe: bool = False,
        carry_over: Rule | None = None,
    ) -> None:
        if not isinstance(schedule, Schedule | None):
            raise InputError(
                f"schedule must be an instance of tsa.schedules.Schedule: {schedule!r}"
            )
        if not isinstance(constants, Constants | None):
            raise InputError(f"constants must be a tsa.Constants, not {constants!r}.")
        if set_step_size not in (True, False, "auto"):
            raise InputError(f'set_step_size must be True, False or "auto", not {set_step_size!r}.')
        if micro_batch not in (None, "auto"):
            micro_batch = count("micro_batch", micro_batch)
        if keep_recipe not in (True, False):
            raise InputError(f"keep_recipe must be True or False, not {keep_recipe!r}.")
        keep_recipe = keep_recipe or (schedule is not None and schedule.keeps_recipe)
        if keep_recipe and set_step_size is True:
            raise InputError(
                "keep_recipe keeps the optimizer's learning rates, so the schedule cannot set "
                "them. Drop set_step_size=True."
            )
        if carry_over is not None and not (keep_recipe and callable(carry_over)):
            raise InputError(
                "carry_over must be a function of a parameter group and k, and needs "
                "keep_recipe=True."
            )
        self.schedule = schedule or (RecipeTSA() if keep_recipe else AutoTSA())
        self.constants = constants or Constants()
        self._options = FitOptions(
            *(self.schedule, self.constants, micro_batch, set_step_size, seed),
            *(start_at_loader_size, keep_recipe, carry_over),
        )
        self._state: dict[str, Any] = {}
        self._plain_steps: int | None = None
        self.current_fit: Fit | None = None
        self.summary = Summary()

    @property
    def updates(self) -> int:
        """The real steps that the optimizers have taken."""
        if self.current_fit is not None and self.current_fit.has_started:
            return self.current_fit.engine.updates
        return self._state.get("updates", 0) if self._plain_steps is None else self._plain_steps

    @property
    def last_update(self) -> Step | None:
        """The last update of the `fit` in progress."""
        fit = self.current_fit
        return fit.engine.last_update if fit and fit.has_started else None

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if stage != "fit":
            return
        if sum(isinstance(callback, TSABatchCallback) for callback in callbacks_of(trainer)) > 1:
            raise InputError("A Trainer can have only one TSABatchCallback.")
        self._release()
        self._plain_steps = None
        if not self._options.keep_recipe:
            compatibility.check_trainer(trainer, pl_module)
        elif reason := compatibility.obstacle_to_growth(trainer, pl_module):
            self._plain_steps = trainer.global_step
            warnings.warn(
                f"Training is as without TSABatchCallback, which cannot work with {reason}.",
                stacklevel=2,
            )
            return
        mode = RecipeFit if self._options.keep_recipe else ResizedFit
        self.current_fit = mode(TrainerAccess(trainer, self), self._options, self._publish)
        self.current_fit.access.wrap_fit_loop(partial(self._run, self.current_fit))

    def on_load_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        if trainer.precision == "64-true":
            # Lightning has loaded the weights into float32, and converts the module only later.
            pl_module.double().load_state_dict(checkpoint["state_dict"], strict=False)

    def on_before_optimizer_step(
        self, trainer: Trainer, pl_module: LightningModule, optimizer: torch.optim.Optimizer
    ) -> None:
        if self.current_fit is not None:
            self.current_fit.before_optimizer_step(optimizer)

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        if self.current_fit is None:
            self._plain_steps = trainer.global_step
        elif trainer.loggers:
            self.current_fit.log_if_due()

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.current_fit is not None and self.current_fit.has_started:
            self.current_fit.log(self.current_fit.access.logged_steps() - 1)
            self.summary = self.current_fit.summary()
            if trainer.is_global_zero:
                log.info("%s", self.summary)

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        self._release()

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._release()

    def state_dict(self) -> dict[str, Any]:
        if (fit := self.current_fit) and fit.has_started and fit.is_running:
            return fit.state()
        return self._state

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        # Not in `state_dict`, which one process may ask for alone.
        states = checkpoint.get("callbacks", {})
        if (fit := self.current_fit) and fit.is_running and self.state_key in states:
            states[self.state_key] = fit.with_all_processes(states[self.state_key])

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._state = upgraded(state_dict)
        if self.current_fit is not None and not self.current_fit.is_running:
            self.current_fit.expect_resume()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "current_fit": None}

    def _run(self, fit: Fit, fit_loop: Callable[[], None]) -> None:
        with fit.running(self._state):
            has_ended = False
            try:
                fit_loop()
                has_ended = True
            finally:
                # Kept for a checkpoint that is saved after `fit`, and for a further `fit`.
                if fit.has_started:
                    # After an error the other processes may not be there to gather from.
                    self._state = fit.with_all_processes(fit.state()) if has_ended else fit.state()

    def _publish(self, schedule: Schedule, constants: Constants) -> None:
        self.schedule, self.constants = schedule, constants
        # The running objects hold all of it now, and a second copy would be as large as the model.
        self._state = {}

    def _release(self) -> None:
        if self.current_fit is not None:
            self.current_fit.access.release()
            self.current_fit = None

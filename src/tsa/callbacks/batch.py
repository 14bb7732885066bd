"""The public callback."""

from collections.abc import Callable
from typing import Any, Literal

import torch

from tsa.callbacks import compatibility, saved_state
from tsa.callbacks.base import Callback
from tsa.callbacks.fit import Fit, FitOptions
from tsa.errors import InputError
from tsa.schedules import AutoTSA, Constants, Schedule
from tsa.schedules.checks import count


class TSABatchCallback(Callback):
    """Lets a schedule set the batch size of every step of a Trainer.

    Args:
        schedule: the rule. None is `AutoTSA()`, starting at the DataLoader's own batch size.
        constants: used as given. Those that the schedule needs besides are measured.
        micro_batch: the most samples in one forward pass. None is the DataLoader's own batch
            size, and "auto" is a size that fits the device.
        set_step_size: whether the schedule sets the learning rate too. With "auto" it does so
            for plain SGD with no learning-rate scheduler.
        seed: decides the order of the samples, augmentation and dropout. None is the seed of the
            DataLoader's generator, or else torch's.
        start_at_loader_size: whether a schedule with no `n0` starts at the DataLoader's batch
            size, or at its own default.

    Attributes:
        schedule: from the first step on, a running copy of the one that was given.
        constants: from the first step on, with the measured ones filled in.
        fit: the parts at work while `Trainer.fit` runs.
    """

    def __init__(
        self,
        schedule: Schedule | None = None,
        constants: Constants | None = None,
        micro_batch: int | Literal["auto"] | None = None,
        set_step_size: bool | Literal["auto"] = False,
        seed: int | None = None,
        start_at_loader_size: bool = True,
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
        self.schedule = schedule or AutoTSA()
        self.constants = constants or Constants()
        self._options = FitOptions(
            self.schedule, self.constants, micro_batch, set_step_size, seed, start_at_loader_size
        )
        self._state: dict[str, Any] = {}
        self.fit: Fit | None = None

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        if stage != "fit":
            return
        compatibility.check_trainer(trainer, pl_module)
        if sum(isinstance(callback, TSABatchCallback) for callback in trainer.callbacks) > 1:
            raise InputError("A Trainer can have only one TSABatchCallback.")
        self.fit = Fit(trainer, self._options, on_start=self._publish)
        self.fit.access.wrap_fit_loop(self._run)

    def on_load_checkpoint(self, trainer: Any, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        if trainer.precision == "64-true":
            # Lightning has loaded the weights into float32, and converts the module only later.
            pl_module.double().load_state_dict(checkpoint["state_dict"], strict=False)

    def on_before_optimizer_step(
        self, trainer: Any, pl_module: Any, optimizer: torch.optim.Optimizer
    ) -> None:
        assert self.fit is not None
        self.fit.stepping.before_update(optimizer)

    def on_train_batch_end(
        self, trainer: Any, pl_module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        assert self.fit is not None
        stepping = self.fit.stepping
        previous = stepping.last
        stepping.finish()
        if (step := stepping.last) is None:
            return
        if step.batch_size > stepping.probe.layout.micro_batch and "loss" in (outputs or ()):
            # Lightning has only the first micro-batch's.
            outputs["loss"] = torch.full_like(outputs["loss"], step.loss)
        if not trainer.loggers:
            return
        is_new_size = previous is None or previous.batch_size != step.batch_size
        every = trainer.log_every_n_steps
        if is_new_size or stepping.position.is_over or (every and step.number % every == 0):
            self._log(trainer)

    def on_train_end(self, trainer: Any, pl_module: Any) -> None:
        self._log(trainer)

    def on_exception(self, trainer: Any, pl_module: Any, exception: BaseException) -> None:
        self._release()

    def teardown(self, trainer: Any, pl_module: Any, stage: str) -> None:
        self._release()

    def state_dict(self) -> dict[str, Any]:
        if self.fit is not None and self.fit.has_started:
            # A callback that comes before this one may save as soon as the update is made.
            self.fit.stepping.finish()
            self._state = self.fit.state()
        return self._state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        saved_state.check_format(state_dict)
        self._state = state_dict

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "fit": None}

    def _run(self, fit_loop: Callable[[], None]) -> None:
        assert self.fit is not None
        with self.fit.running(self._state):
            try:
                fit_loop()
            finally:
                # Kept for a checkpoint that is saved after `fit`, and for a further `fit`.
                if self.fit.has_started:
                    # An error may have come between an update and its end. With several
                    # processes the others may not be there to finish it with.
                    if self.fit.subject.ranks.count == 1:
                        self.fit.stepping.finish()
                    self._state = self.fit.state()

    def _publish(self, schedule: Schedule, constants: Constants) -> None:
        self.schedule, self.constants = schedule, constants

    def _log(self, trainer: Any) -> None:
        assert self.fit is not None
        if self.fit.has_started and (metrics := self.fit.stepping.unlogged_metrics()):
            for logger in trainer.loggers:
                logger.log_metrics(metrics, step=trainer.global_step - 1)

    def _release(self) -> None:
        if self.fit is not None:
            self.fit.access.release()
            self.fit = None

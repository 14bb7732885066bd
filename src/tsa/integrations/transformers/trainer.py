"""The Trainer's methods that are overridden. Each hands over to the `Run`."""

import copy
import sys
import warnings
from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import torch
from transformers import Trainer

from tsa.errors import InputError
from tsa.integrations.transformers.compatibility import unsupported
from tsa.integrations.transformers.run import Run
from tsa.integrations.transformers.unpadding import UnpaddingCallback
from tsa.optim.plan import checked_options
from tsa.optim.rules import Rule
from tsa.optim.summary import Summary, with_unpadding
from tsa.replacing import replaced
from tsa.schedules import Schedule
from tsa.seeds import kept_random_state

if TYPE_CHECKING:
    _Base: Any = Trainer
else:
    _Base = object


class TSATrainerMixin(_Base):
    """Let a schedule choose the batch size of each update of any Trainer.

    Name it before the trainer: `class TSASFTTrainer(TSATrainerMixin, SFTTrainer)`. It takes that
    trainer's arguments, and these by name.

    Args:
        schedule: chooses k. None is `RecipeTSA()`.
        micro_batch: "auto" turns `tsa.unpad` on while `train` runs. None leaves the model alone.
        carry_over: a scaling rule, for an optimizer that has none. It is given a parameter group
            and k, and returns the settings that change.
    """

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if Trainer in cls.__mro__[: cls.__mro__.index(TSATrainerMixin)]:
            raise InputError(
                f"TSATrainerMixin must come before the trainer among the bases of {cls.__name__}, "
                "or it has no effect."
            )

    def __init__(
        self,
        *args: Any,
        schedule: Schedule | None = None,
        micro_batch: Literal["auto"] | None = "auto",
        carry_over: Rule | None = None,
        **kwargs: Any,
    ) -> None:
        if micro_batch not in ("auto", None):
            raise InputError(
                f'micro_batch must be "auto" or None, not {micro_batch!r}. The size of a forward '
                "pass is per_device_train_batch_size."
            )
        self._tsa_schedule = copy.deepcopy(checked_options(schedule, carry_over, "TSATrainer"))
        self._tsa_unpads, self._tsa_rule = micro_batch == "auto", carry_over
        self._tsa_unpadding: UnpaddingCallback | None = None
        self._tsa_run: Run | None = None
        self._tsa_summary = Summary()
        self._tsa_notes: tuple[str, ...] = ()
        super().__init__(*args, **kwargs)

    @property
    def updates(self) -> int:
        """The number of real optimizer steps. `state.global_step` counts the steps, as it did."""
        return self.summary.updates

    @property
    def summary(self) -> Summary:
        """What the latest call of `train` has done so far."""
        if self._tsa_unpadding is None:
            return self._tsa_summary
        steps, notes = self.state.global_step, self._tsa_notes
        summary = self._tsa_run.summary() if self._tsa_run else Summary(steps, steps, notes=notes)
        return with_unpadding(summary, self._tsa_unpadding.held.summary)

    def flush(self) -> None:
        """Make an update from whatever is summed. Every process must call it."""
        if self._tsa_run is not None:
            self._tsa_run.flush()

    def train(self, *args: Any, **kwargs: Any) -> Any:
        run = None
        if reason := unsupported(self):
            note = f"TSATrainer does not support {reason}, so it updates as the plain Trainer does."
            if self.is_world_process_zero() and note not in self._tsa_notes:
                warnings.warn(note, stacklevel=2)
            self._tsa_notes = (note,)
        else:
            run = Run(self, self._tsa_schedule, self._tsa_rule)
        unpadded = UnpaddingCallback(self, self._tsa_unpads)
        self._tsa_run, self._tsa_unpadding = run, unpadded
        # First, so that the user's callbacks find an epoch's last update made.
        self.callback_handler.callbacks[:0] = self._tsa_callbacks()
        try:
            # On the instance, since a subclass's `training_step` need not call its parent's.
            patches = {"training_step": run.around(self.training_step)} if run else {}
            with replaced(self, **patches):
                output = super().train(*args, **kwargs)
        finally:
            unpadded.held.release()
            for callback in self._tsa_callbacks():
                self.remove_callback(callback)
            self._tsa_summary, self._tsa_run, self._tsa_unpadding = self.summary, None, None
            if run is not None:
                run.close()
        if self.is_world_process_zero():
            print(self.summary, file=sys.stderr)
        return output

    def get_batch_samples(
        self, epoch_iterator: Iterator[Any], num_batches: int, device: torch.device
    ) -> tuple[list[Any], Any]:
        if (run := self._tsa_run) is not None:
            run.before_reading(epoch_iterator)
        batches, items = super().get_batch_samples(epoch_iterator, num_batches, device)
        if run is not None and batches:
            run.begin_step(batches, items)
        return batches, items

    def evaluate(self, *args: Any, **kwargs: Any) -> Any:
        if self._tsa_run is not None and self.control.should_evaluate:
            self._tsa_run.before_evaluation()
        return super().evaluate(*args, **kwargs)

    def log(self, logs: dict[str, float], *args: Any, **kwargs: Any) -> None:
        if self._tsa_run is not None and self.control.should_log and "loss" in logs:
            self._tsa_run.add_logs(logs)
        super().log(logs, *args, **kwargs)

    def get_resumed_dataloader(self, dataloader: Any, num_batches: int) -> Any:
        resumed = super().get_resumed_dataloader
        if self._tsa_run is not None and resumed.__func__ is Trainer.get_resumed_dataloader:
            num_batches = self._tsa_run.batches_to_skip(num_batches)
        return resumed(dataloader, num_batches)

    def _tsa_callbacks(self) -> list[Any]:
        return [each for each in (self._tsa_run, self._tsa_unpadding) if each is not None]

    # No callback is told of a checkpoint's folder, so these three private methods are needed.

    def _save_optimizer_and_scheduler(self, output_dir: str) -> None:
        super()._save_optimizer_and_scheduler(output_dir)
        Path(output_dir).mkdir(parents=True, exist_ok=True)
        if self._tsa_run is not None:
            self._tsa_run.save(output_dir)

    def _load_optimizer_and_scheduler(self, checkpoint: str | None) -> None:
        super()._load_optimizer_and_scheduler(checkpoint)
        if self._tsa_run is not None:
            self._tsa_run.checkpoint = checkpoint

    def _load_rng_state(self, checkpoint: str | None) -> None:
        # It comes after the first batches were read, and would undo what their collator drew.
        is_set = self._tsa_run is not None and self._tsa_run.has_set_randomness
        with kept_random_state(self.args.device) if is_set else nullcontext():
            super()._load_rng_state(checkpoint)


class TSATrainer(TSATrainerMixin, Trainer):
    """`transformers.Trainer` with `TSATrainerMixin`. It takes the arguments of both."""

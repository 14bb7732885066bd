"""One call of `train`: the Trainer makes the user's own run, and the engine makes the updates."""

import copy
import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from accelerate.data_loader import DataLoaderStateMixin
from torch.nn.parallel import DistributedDataParallel
from transformers import Trainer, TrainerCallback

from tsa.batching.loader_facts import stated_batch_size, stated_length
from tsa.batching.ranks import Ranks
from tsa.batching.rows import row_count
from tsa.batching.seeds import random_state, set_random_state
from tsa.measure.replacing import replaced
from tsa.optim import saved_state
from tsa.optim.controller import Controller
from tsa.optim.engine import Engine, judges_progress, setting_of
from tsa.optim.feedback import Feedback
from tsa.optim.scaling import Past, Rule
from tsa.optim.stand_in import innermost, renew_wrapper
from tsa.optim.summary import Summary
from tsa.schedules import Recipe, Schedule

_STATE_FILE = "tsa_state_{}.pt"


class Run(TrainerCallback):
    """
    Attributes:
        checkpoint: the folder that the Trainer has resumed from.
        has_set_randomness: whether a resumed epoch has restored the random state by itself.
    """

    def __init__(self, trainer: Trainer, schedule: Schedule, rule: Rule | None) -> None:
        # By their types its model and optimizer may be None, which they are not during `train`.
        self.trainer: Any = trainer
        self._schedule, self._rule = schedule, rule
        args = trainer.args
        self.ranks = Ranks(args.process_index, args.world_size, args.device)
        self.checkpoint: str | None = None
        self.engine: Any = None
        self.has_set_randomness = False
        # From a checkpoint: the epoch's steps before it, and the batches to read again.
        self._skipped = self._reread = 0

    def summary(self) -> Summary:
        return self.engine.summary() if self.engine else Summary()

    def close(self) -> None:
        if self.engine is not None:
            self.engine.controller.close()
            self.engine = None
            renew_wrapper(self.trainer.optimizer)

    def on_train_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        # `auto_find_batch_size` begins anew after an attempt that ran out of memory.
        self.close()
        trainer, ranks, self._loader = self.trainer, self.ranks, kwargs["train_dataloader"]
        self._size = stated_batch_size([self._loader]) or state.train_batch_size
        self._size //= ranks.count if trainer.accelerator.split_batches else 1
        each, batches = args.gradient_accumulation_steps, stated_length(self._loader)
        epoch_steps = math.ceil(batches / each) if batches else None
        self._recipe = Recipe(self._size * each * ranks.count, state.max_steps, epoch_steps)
        judges = [*trainer.callback_handler.callbacks, trainer.lr_scheduler]
        is_judged = args.metric_for_best_model or state.is_hyper_param_search
        self._is_judged = not ranks.all(not (is_judged or any(map(judges_progress, judges))))
        self._counts_rows: bool | None = None
        # The samples of the step under way, and the items of a step whose weight is 1.
        self._samples, self._unit = 0, 0.0
        # The random states from which the last two steps' batches were read.
        self._randomness: list[Any] = [None, None]
        self._start()
        self._resume()

    def on_epoch_begin(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        self._epoch_start, self._skipped = state.global_step - self._skipped, 0

    def on_optimizer_step(self, *_: Any, **__: Any) -> None:
        controller = self.engine.controller
        controller.end_step(is_left_out=controller.steps == self._steps_before)
        self._samples = 0

    def on_epoch_end(self, *_: Any, **__: Any) -> None:
        self.engine.controller.flush()

    def before_evaluation(self) -> None:
        """Planned evaluations that are judged find no update open, but a callback may add one."""
        if self._is_judged or self.trainer.control.should_training_stop:
            self.engine.controller.flush()

    def before_reading(self, iterator: Iterator[Any]) -> None:
        """Accelerate's loaders collate one batch ahead, so a resumed epoch reads its last step's
        again. A collator that draws random numbers then gives the next batch as it did.
        """
        device, each = self.ranks.device, self.trainer.args.gradient_accumulation_steps
        if self._reread:
            before, now = self._randomness
            for left in range(self._reread, 0, -1):
                if left == each:
                    set_random_state(before or now, device)
                next(iterator, None)
            set_random_state(now, device)
            self._reread, self._randomness, self.has_set_randomness = 0, [None, before], True
        self._randomness = [self._randomness[1], random_state(device)]

    def begin_step(self, batches: list[Any], items: Any) -> None:
        """`items` is the Trainer's `num_items_in_batch`: the step's tokens, if it counts them."""
        controller, ranks = self.engine.controller, self.ranks
        if self._counts_rows is None:
            self._counts_rows = row_count(batches[0]) == self._size
        rows = [self._counts_rows and row_count(batch) for batch in batches]
        self._samples = ranks.count * sum(each or self._size for each in rows)
        self._follow()
        controller.plan(self._recipe, self._steps_left())
        controller.feedback.taken += self._samples
        self._steps_before = controller.steps
        if controller.begins_update:
            self._unit = 0.0
        if controller.k > 1:
            # A gradient that DDP has averaged must have one weight on all processes.
            own = self._samples if items is None else torch.as_tensor(items).float().mean()
            (count,) = ranks.mean_numbers([own])
            self._unit = self._unit or count
            controller.weight = count / (self._unit or 1)

    def complete(self, logs: dict[str, float]) -> None:
        feedback, planned = self.engine.feedback, self.engine.controller.k * self._recipe.batch_size
        logs["batch_size"] = feedback.sizes[-1] if feedback.sizes else planned
        logs["updates"] = feedback.updates

    def save(self, folder: str) -> None:
        """Each process writes a file of its own, and optimizer.pt stays the plain Trainer's."""
        if self.engine is None:
            return
        # A step that a signal has cut into is made again.
        after_step = [self._randomness[1], random_state(self.ranks.device)]
        randomness = self._randomness if self._samples else after_step
        with replaced(self.engine.feedback, taken=self.engine.feedback.taken - self._samples):
            state = self.engine.state_dict(unit=self._unit, randomness=randomness)
        state |= {"counts_rows": self._counts_rows, "loader_size": self._size}
        torch.save(state, Path(folder, _STATE_FILE.format(self.ranks.rank)))

    def batches_to_skip(self, count: int) -> int:
        if self._randomness[1] is not None:
            self._reread = min(count, self.trainer.args.gradient_accumulation_steps + 1)
        return count - self._reread

    def _start(self) -> None:
        trainer, ranks = self.trainer, self.ranks
        groups = trainer.optimizer.param_groups
        parameters = [p for group in groups for p in group["params"]]
        modules = trainer.model_wrapped.modules()
        ddp = next((each for each in modules if isinstance(each, DistributedDataParallel)), None)
        feedback = Feedback(copy.deepcopy(self._schedule), ranks, parameters)
        controller = Controller(feedback, self._rule, ddp)
        controller.reduction.has_scaler = trainer.accelerator.scaler is not None
        self.engine = Engine(controller)
        self._optimizer = None
        self._follow()
        feedback.schedule.start(setting_of(controller, self._recipe))

    def _follow(self) -> None:
        """A callback may have put in another optimizer."""
        if self.trainer.optimizer is not self._optimizer:
            self._optimizer = self.trainer.optimizer
            self.engine.controller.follow([innermost(self._optimizer)])
            renew_wrapper(self._optimizer)

    def _resume(self) -> None:
        trainer, ranks, recipe = self.trainer, self.ranks, self._recipe
        done, self._reread = trainer.state.global_step, 0
        skips = not trainer.args.ignore_data_skip
        self._skipped = done % (recipe.epoch_steps or recipe.steps or 1) if skips else 0
        if self.checkpoint is None:
            return
        paths = [Path(self.checkpoint, _STATE_FILE.format(rank)) for rank in (ranks.rank, 0)]
        path = next(filter(Path.is_file, paths), None)
        if not ranks.all(path is not None) or path is None:
            # The plain Trainer wrote it, and each of its steps was an update.
            self.engine.controller.primary.past = Past(done, done)
            return
        state = saved_state.upgraded(torch.load(path, map_location="cpu", weights_only=True))
        (own,) = state["processes"]
        self.engine.load_state_dict(state, own)
        was = state["process_count"], state["loader_size"], own["recipe"] and own["recipe"][0]
        if skips and was == (ranks.count, self._size, recipe.batch_size):
            self._unit, self._randomness = own["unit"], own["randomness"]
            self._counts_rows = state["counts_rows"]
        elif self.engine.controller.primary.steps:
            if ranks.rank == 0:
                warnings.warn(
                    "The checkpoint is from between two updates, and this run has other batches "
                    "or processes. The open update is made now, from the steps that it has.",
                    stacklevel=2,
                )
            self.engine.controller.flush()

    def _steps_left(self) -> float:
        """Until the end of the epoch or of the run, or until something judges the weights."""
        tells_end = isinstance(self._loader, DataLoaderStateMixin)
        if tells_end and self.trainer.accelerator.gradient_state.end_of_dataloader:
            return 1
        state, epoch_steps = self.trainer.state, self._recipe.epoch_steps or math.inf
        left = [state.max_steps - state.global_step]
        left.append(epoch_steps - (state.global_step - self._epoch_start))
        if self._is_judged and self.trainer.args.eval_strategy == "steps":
            first = max(state.global_step + 1, self.trainer.args.eval_delay)
            left.append(math.ceil(first / state.eval_steps) * state.eval_steps - state.global_step)
        return max(1, min(left))

"""One call of `train`: the Trainer makes the user's own run, and the session makes the updates."""

import copy
import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from accelerate.data_loader import DataLoaderStateMixin
from transformers import Trainer, TrainerCallback

from tsa.batches import row_count, stated_batch_size, stated_length
from tsa.integrations.judges import judge_progress
from tsa.optim import saved_state
from tsa.optim.session import Clipping, Rule, Session
from tsa.optim.summary import Summary
from tsa.ranks import Ranks
from tsa.schedules import Recipe, Schedule
from tsa.seeds import random_state, set_random_state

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
        self._session: Any = None
        self.has_set_randomness = False
        # From a checkpoint: the epoch's steps before it, and the batches to read again.
        self._skipped = self._reread = 0

    def summary(self) -> Summary:
        return self._session.summary() if self._session else Summary()

    def close(self) -> None:
        if self._session is not None:
            self._session.close()
            self._session = None

    def flush(self) -> None:
        if self._session is not None:
            self._session.flush()

    def on_train_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        # `auto_find_batch_size` begins anew after an attempt that ran out of memory.
        self.close()
        trainer, ranks, self._loader = self.trainer, self.ranks, kwargs["train_dataloader"]
        self._size = stated_batch_size([self._loader]) or state.train_batch_size
        # The loaders of GRPO and RLOO give the prompts of several steps at once.
        self._size //= getattr(args, "steps_per_generation", None) or 1
        self._size //= ranks.count if trainer.accelerator.split_batches else 1
        each, batches = args.gradient_accumulation_steps, stated_length(self._loader)
        epoch_steps = math.ceil(batches / each) if batches else None
        self._recipe = Recipe(
            self._size * each * ranks.count, state.max_steps, epoch_steps, micro_batches=each
        )
        judges = [*trainer.callback_handler.callbacks, trainer.lr_scheduler]
        is_judged = args.metric_for_best_model or state.is_hyper_param_search
        self._is_judged = not ranks.all(not (is_judged or judge_progress(judges)))
        self._counts_rows: bool | None = None
        self._is_within_step = False
        # The random states from which the last two steps' batches were read.
        self._randomness: list[Any] = [None, None]
        self._session = Session(
            [trainer.optimizer],
            copy.deepcopy(self._schedule),
            ranks,
            [trainer.model_wrapped],
            rule=self._rule,
            scaler=trainer.accelerator.scaler,
            clipping=Clipping(args.max_grad_norm) if args.max_grad_norm else None,
            may_be_edited=self._sees_gradient(),
        )
        # Each step of a checkpoint that the plain Trainer wrote was an update.
        self._session.start(self._recipe, steps=state.global_step)
        self._resume()

    def on_epoch_begin(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        self._epoch_start, self._skipped = state.global_step - self._skipped, 0

    def on_optimizer_step(self, *_: Any, **__: Any) -> None:
        self._session.after_step()
        self._is_within_step = False

    def on_epoch_end(self, *_: Any, **__: Any) -> None:
        self.flush()

    def before_evaluation(self) -> None:
        """Planned evaluations that are judged find no update open, but a callback may add one."""
        if self._is_judged or self.trainer.control.should_training_stop:
            self.flush()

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
        if self._counts_rows is None:
            self._counts_rows = row_count(batches[0]) == self._size
        rows = [self._counts_rows and row_count(batch) for batch in batches]
        samples = self.ranks.count * sum(each or self._size for each in rows)
        # A callback may have put in another optimizer.
        self._session.follow([self.trainer.optimizer])
        items = samples if items is None else items
        self._session.before_batch(self._recipe, self._steps_left(), samples, items, batches)
        self._is_within_step, self._place, self._count = True, 0, len(batches)

    def before_micro_batch(self, model: Any) -> None:
        if self._recipe.micro_batches > 1 and self._is_within_step:
            self._place += 1
            is_last = self._place == self._count
            needs_gradient = self._session.before_micro_batch(self._place, self._count, is_last)
            if needs_gradient and hasattr(model, "set_requires_gradient_sync"):
                # Until FSDP2 has reduced a gradient, no process has its shard.
                model.set_requires_gradient_sync(True)

    def after_micro_batch(self, loss: torch.Tensor) -> None:
        self._session.note_loss(loss)
        if self._recipe.micro_batches > 1 and self._is_within_step:
            self._session.after_backward()

    def complete(self, logs: dict[str, float]) -> None:
        logs |= {"batch_size": self._session.batch_size, "updates": self._session.updates}
        logs |= {name: x for name, x in self._session.metrics().items() if name == "noise_scale"}

    def save(self, folder: str) -> None:
        """Each process writes a file of its own, and optimizer.pt stays the plain Trainer's."""
        if self._session is None:
            return
        # A step that a signal has cut into is made again.
        after_step = [self._randomness[1], random_state(self.ranks.device)]
        randomness = self._randomness if self._is_within_step else after_step
        state = self._session.state_dict(randomness=randomness)
        state |= {"counts_rows": self._counts_rows, "loader_size": self._size}
        torch.save(state, Path(folder, _STATE_FILE.format(self.ranks.rank)))

    def batches_to_skip(self, count: int) -> int:
        if self._randomness[1] is not None:
            self._reread = min(count, self.trainer.args.gradient_accumulation_steps + 1)
        return count - self._reread

    def _sees_gradient(self) -> bool:
        """A callback, or a subclass's method, that runs between a backward pass and its step."""
        hooks = ("on_substep_end", "on_pre_optimizer_step", "training_step", "_clip_grad_norm")
        owners = (self.trainer, *self.trainer.callback_handler.callbacks)
        found = (getattr(owner, hook, None) for owner in owners for hook in hooks)
        homes = (getattr(each, "__module__", "") for each in found if each is not None)
        return not all(home.startswith(("transformers.", "tsa.")) for home in homes)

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
            return
        state = saved_state.upgraded(torch.load(path, map_location="cpu", weights_only=True))
        (own,) = state["processes"]
        self._session.load_state_dict(state, own)
        was = state["process_count"], state["loader_size"], own["recipe"] and own["recipe"][0]
        if skips and was == (ranks.count, self._size, recipe.batch_size):
            self._randomness, self._counts_rows = own["randomness"], state["counts_rows"]
        elif self._session.open_steps:
            if ranks.rank == 0:
                warnings.warn(
                    "The checkpoint is from between two updates, and this run has other batches "
                    "or processes. The open update is made now, from the steps that it has.",
                    stacklevel=2,
                )
            self.flush()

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

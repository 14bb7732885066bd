"""One call of `train`: the Trainer makes the user's own run, and the engine makes the updates."""

import copy
import math
import sys
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from accelerate.data_loader import DataLoaderStateMixin
from transformers import Trainer, TrainerCallback

from tsa.batches import row_count, stated_batch_size, stated_length
from tsa.integrations.transformers import compatibility
from tsa.integrations.user_code import EARLY_STOPPERS, PLATEAU_SCHEDULERS, has_class
from tsa.optim.engine import Engine
from tsa.optim.migrations import upgraded
from tsa.optim.plan import MicroBatch
from tsa.optim.rules import Rule
from tsa.optim.summary import Summary, settings_of
from tsa.ranks import Ranks
from tsa.schedules import Recipe, Schedule
from tsa.seeds import random_state, set_random_state

_STATE_FILE = "tsa_state_{}.pt"
_LOGGED = ("batch_size", "updates", "applied_lr", "noise_scale")


class Run(TrainerCallback):
    """Tell the engine of the Trainer's micro-batches and steps, and save and restore its state.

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
        self._engine: Any = None
        self.has_set_randomness = False
        # From a checkpoint: the epoch's steps before it, and the batches to read again.
        self._skipped = self._reread = 0

    def summary(self) -> Summary:
        return self._engine.summary() if self._engine else Summary()

    def close(self) -> None:
        if self._engine is not None:
            self._engine.close()
            self._engine = None

    def flush(self) -> None:
        if self._engine is not None:
            self._engine.flush()

    def on_train_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        # `auto_find_batch_size` begins anew after an attempt that ran out of memory.
        self.close()
        trainer, ranks, self._loader = self.trainer, self.ranks, kwargs["train_dataloader"]
        # A trainer that generates its samples loads the prompts of several micro-batches at once.
        stated = None if compatibility.generates(trainer) else stated_batch_size([self._loader])
        self._size = stated or state.train_batch_size
        self._size //= ranks.count if trainer.accelerator.split_batches else 1
        self._recipe = self._user_recipe()
        self._is_judged = not ranks.all(not compatibility.judges_evaluations(trainer))
        self._counts_rows: bool | None = None
        self._is_within_step = self._is_early = False
        # The step's micro-batches: those to come, last first; those begun; those with an update.
        self._coming: list[MicroBatch] = []
        self._place = self._applied = 0
        # The random states from which the last two steps' batches were read.
        self._randomness: list[Any] = [None, None]
        self._engine = Engine(
            [trainer.optimizer],
            copy.deepcopy(self._schedule),
            ranks,
            [trainer.model_wrapped],
            rule=self._rule,
            scaler=trainer.accelerator.scaler,
            find_obstacle=lambda: compatibility.obstacle(trainer),
        )
        # Each step of a checkpoint that the plain Trainer wrote was an update.
        self._engine.start(self._recipe, steps=state.global_step)
        self._resume()

    def on_epoch_begin(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        self._epoch_start, self._skipped = state.global_step - self._skipped, 0

    def on_optimizer_step(self, *_: Any, **__: Any) -> None:
        self._engine.after_step()
        if not self._is_early:
            self._is_within_step, self._place, self._applied = False, 0, 0

    def on_epoch_end(self, *_: Any, **__: Any) -> None:
        if self._engine.interrupt_step():
            self._step_early()
        if not self.trainer.control.should_training_stop:
            # The Trainer does not come back to a step in which a callback has ended the epoch.
            self._is_within_step, self._applied = False, 0
        self.flush()

    def before_evaluation(self) -> None:
        """Make the open update, if a callback has asked for an evaluation that is judged."""
        if self._is_judged or self.trainer.control.should_training_stop:
            self.flush()

    def before_reading(self, iterator: Iterator[Any]) -> None:
        """Record the random state from which a step's batches are read.

        Accelerate's loaders collate one batch ahead, so a resumed epoch reads its last step's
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
        """Describe a step's micro-batches. `items` are its tokens, if the Trainer counts them."""
        if self._counts_rows is None:
            self._counts_rows = row_count(batches[0]) == self._size
        rows = [self._counts_rows and row_count(batch) for batch in batches]
        samples = [self.ranks.count * (each or self._size) for each in rows]
        # A callback may have put in another optimizer, or changed the accumulation.
        self._engine.follow([self.trainer.optimizer])
        self._recipe, left = self._user_recipe(), self._steps_left()
        weight = torch.as_tensor(items).flatten()[0].float() if items is not None else sum(samples)
        is_shared = items is not None and self.trainer.args.average_tokens_across_devices
        if self.ranks.count > 1 and not is_shared:
            weight = torch.as_tensor(weight).to(self.ranks.device, torch.float32, copy=True)
            weight = self.ranks.sum(weight) / self.ranks.count
        step = MicroBatch(self._recipe, 0, 1, len(batches), True, left, left == 1, weight)
        self._coming = [replace(step, samples=count) for count in reversed(samples)]
        self._is_within_step, self._place = True, 0

    def around(self, training_step: Callable[..., Any]) -> Callable[..., Any]:
        """Return a function that takes the place of the Trainer's `training_step`."""
        return lambda *args, **kwargs: self._run_micro_batch(training_step, *args, **kwargs)

    def _run_micro_batch(
        self, original: Callable[..., Any], model: Any, inputs: Any, *args: Any, **kwargs: Any
    ) -> Any:
        """Run the Trainer's forward and backward pass, and an early step if one is due."""
        if not self._coming:
            return original(model, inputs, *args, **kwargs)
        engine, micro_batch = self._engine, self._coming.pop()
        self._is_within_step, self._place = True, self._place + 1
        if self._place <= self._applied:
            # It had its update before the checkpoint, and runs again only for the logged loss.
            engine.reduce_next_backward()
            loss = original(model, inputs, *args, **kwargs)
            model.zero_grad()
            return loss
        micro_batch.place, micro_batch.batch = self._place, inputs
        micro_batch.ends_step = self.trainer.accelerator.sync_gradients
        if is_early := engine.before_micro_batch(micro_batch):
            engine.reduce_next_backward()
        engine.record_loss(loss := original(model, inputs, *args, **kwargs))
        engine.after_micro_batch()
        if is_early:
            self._step_early()
        return loss

    def add_logs(self, logs: dict[str, float]) -> None:
        logs |= {name: x for name, x in self._engine.metrics().items() if name in _LOGGED}
        # The Trainer's W&B callback has started its run by now.
        run = getattr(sys.modules.get("wandb"), "run", None)
        if run and "wandb" in self.trainer.args.report_to and "tsa" not in run.config:
            run.config.update({"tsa": settings_of(self._schedule)})

    def save(self, folder: str) -> None:
        """Write this process's state to a file, so that optimizer.pt stays the plain Trainer's."""
        if self._engine is None:
            return
        # A step that a signal has cut into is made again.
        after_step = [self._randomness[1], random_state(self.ranks.device)]
        randomness = self._randomness if self._is_within_step else after_step
        state = self._engine.state_dict(randomness=randomness, applied=self._applied)
        state |= {"counts_rows": self._counts_rows, "loader_size": self._size}
        torch.save(state, Path(folder, _STATE_FILE.format(self.ranks.rank)))

    def batches_to_skip(self, count: int) -> int:
        if self._randomness[1] is not None:
            self._reread = min(count, self.trainer.args.gradient_accumulation_steps + 1)
        return count - self._reread

    def _user_recipe(self) -> Recipe:
        trainer, batches = self.trainer, stated_length(self._loader)
        each = trainer.args.gradient_accumulation_steps
        return Recipe(
            self._size * each * self.ranks.count,
            trainer.state.max_steps,
            math.ceil(batches / each) if batches else None,
            micro_batches=each,
            may_cool_down=not has_class([trainer.lr_scheduler], PLATEAU_SCHEDULERS),
            may_end_early=has_class(trainer.callback_handler.callbacks, EARLY_STOPPERS),
        )

    def _step_early(self) -> None:
        """Do what the Trainer does at a step's end, but for its scheduler and its counters."""
        trainer, self._is_early = self.trainer, True
        args, handler, model = trainer.args, trainer.callback_handler, trainer.model_wrapped
        # Accelerate's optimizer steps only under this flag, which the Trainer sets for each batch.
        trainer.accelerator.sync_gradients = True
        if args.max_grad_norm and hasattr(trainer, "_clip_grad_norm"):
            trainer._clip_grad_norm(model)
        elif args.max_grad_norm:
            trainer.accelerator.clip_grad_norm_(model.parameters(), args.max_grad_norm)
        trainer.control = handler.on_pre_optimizer_step(args, trainer.state, trainer.control)
        trainer.optimizer.step()
        self._applied = self._place
        trainer.control = handler.on_optimizer_step(args, trainer.state, trainer.control)
        model.zero_grad()
        trainer.accelerator.sync_gradients = self._is_early = False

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
        state = upgraded(torch.load(path, map_location="cpu", weights_only=True))
        (local,) = state["processes"]
        self._engine.load_state_dict(state, local)
        was = (
            state["process_count"],
            state["loader_size"],
            (local["plan"]["recipe"] or {}).get("batch_size"),
        )
        if skips and was == (ranks.count, self._size, recipe.batch_size):
            self._randomness, self._counts_rows = local["randomness"], state["counts_rows"]
            self._applied = local.get("applied", 0)
        elif self._engine.has_open_update:
            if ranks.rank == 0:
                warnings.warn(
                    "The checkpoint is from between two updates, and this run has other batches "
                    "or processes. The open update is made now, from the steps that it has.",
                    stacklevel=2,
                )
            self.flush()

    def _steps_left(self) -> float:
        """Return the steps until the epoch or the run ends, or an evaluation is judged."""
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

"""One call of `train`: the Trainer makes the user's own run, and the engine makes the updates."""

import copy
import math
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel
from torch.utils._pytree import tree_map_only
from transformers import Trainer, TrainerCallback

from tsa.batching.loader_facts import stated_batch_size, stated_length
from tsa.batching.ranks import Ranks
from tsa.batching.regrouper import Regrouper
from tsa.batching.rows import row_count
from tsa.integrations.transformers.compatibility import regrouping_obstacle
from tsa.integrations.transformers.feed import REREAD, Feed
from tsa.measure.loss_check import CheckedModel
from tsa.measure.measured_model import MeasuredModel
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
    Args:
        collect: the Trainer's own `get_batch_samples`.
        deals: whether an update's samples may be regrouped by length.

    Attributes:
        checkpoint: the folder that the Trainer has resumed from.
    """

    def __init__(
        self,
        trainer: Trainer,
        collect: Callable[..., tuple[list[Any], Any]],
        schedule: Schedule,
        deals: bool,
        rule: Rule | None,
    ) -> None:
        # By their types its model and optimizer may be None, which they are not during `train`.
        self.trainer: Any = trainer
        self._collect = collect
        self._schedule, self._deals, self._rule = schedule, deals, rule
        args = trainer.args
        self.ranks = Ranks(args.process_index, args.world_size, args.device)
        self.checkpoint: str | None = None
        self.engine: Any = None
        self._notes: list[str] = []
        # From a checkpoint: the epoch's steps before it, its batches, and those to read again.
        self._skipped = self._reread = 0
        self._saved_feed: dict[str, Any] | None = None

    def summary(self) -> Summary:
        return self.engine.summary(notes=self._notes) if self.engine else Summary()

    def close(self) -> None:
        if self.engine is not None:
            self.engine.controller.close()
            self.engine = None
            renew_wrapper(self.trainer.optimizer)

    def on_train_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        # `auto_find_batch_size` begins anew after an attempt that ran out of memory.
        self.close()
        trainer, ranks, self._loader = self.trainer, self.ranks, kwargs["train_dataloader"]
        self.feed = Feed(None, ranks.device)
        self._size = stated_batch_size([self._loader]) or state.train_batch_size
        self._size //= ranks.count if trainer.accelerator.split_batches else 1
        each, batches = args.gradient_accumulation_steps, stated_length(self._loader)
        epoch_steps = math.ceil(batches / each) if batches else None
        self._recipe = Recipe(self._size * each * ranks.count, state.max_steps, epoch_steps)
        judges = [*trainer.callback_handler.callbacks, trainer.lr_scheduler]
        is_judged = args.metric_for_best_model or state.is_hyper_param_search
        self._is_judged = not ranks.all(not (is_judged or any(map(judges_progress, judges))))
        self._counts_rows: bool | None = None
        # What a step of weight 1 divides its loss by, and a factor for the update's weights.
        self._items: Any = None
        self._scale = 1.0
        # The weights of the steps since the loss was last logged.
        self._unlogged: list[float] = []
        self._factors: list[float] = []
        self._start()
        self._resume()

    def on_epoch_begin(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        self.feed = Feed(self._loader, self.ranks.device)
        self._epoch_start, self._skipped = state.global_step - self._skipped, 0
        if self.engine.regrouper is not None and self._saved_feed is None:
            self.engine.regrouper.rechecks.note_epoch(self.engine.controller.steps)

    def on_optimizer_step(self, *_: Any, **__: Any) -> None:
        controller = self.engine.controller
        controller.end_step(is_left_out=controller.steps == self._steps_before)
        self.feed.taken, self._factors = [], []

    def on_epoch_end(self, *_: Any, **__: Any) -> None:
        self.engine.controller.flush()

    def before_evaluation(self) -> None:
        """Planned evaluations that are judged find no update open, but a callback may add one."""
        if self._is_judged or self.trainer.control.should_training_stop:
            self.engine.controller.flush()

    def begin_step(self, iterator: Iterator[Any], count: int) -> tuple[list[Any], Any]:
        """The batches of a step, and their `num_items_in_batch`."""
        engine, feed, device = self.engine, self.feed, self.ranks.device
        controller, feed.iterator = engine.controller, iterator
        if self._saved_feed is not None:
            feed.load_state_dict(self._saved_feed, self._reread)
            self._saved_feed = None
        if not (items := feed.upcoming.peek(count)):
            return self._collect(iterator, count, device)
        if self._counts_rows is None:
            self._counts_rows = row_count(items[0].batch) == self._size
        self._follow()
        each = self.trainer.args.gradient_accumulation_steps
        left = 1 if items[-1].is_last else self._steps_left()
        engine.begin_step(feed.upcoming, self._recipe, left, each)
        if controller.begins_update:
            self._weigh_update(each)
        self._factors, self._steps_before = [], controller.steps
        for _ in items:
            engine.take(feed.upcoming)
            self._factors.append(engine.loss_factor)
        feed.note_taken(items)
        engine.feedback.taken += self._samples()
        # An epoch's last step may have fewer batches. Regrouped ones count as any others do.
        share = len(items) / each if items[0].role == "dealt" else 1
        controller.weight *= share * (self._scale if items[0].role == "dealt" else 1)
        self._unlogged.append(controller.weight * sum(self._factors) / len(items))
        self._factors = [factor / share for factor in self._factors]
        batches, own_items = self._collect(iter([item.batch for item in items]), count, device)
        return batches, own_items if self._items is None else self._items * controller.weight

    def weighted(self, step: Callable[[Any], Tensor], items: Any) -> Tensor:
        """Run `training_step` for the step's next batch, with that batch's weight.

        No flag tells reliably whether a model divides by `num_items_in_batch`. So the loss and
        that count are multiplied alike: where it does divide, the two cancel.
        """
        if not self._factors:
            return step(items)
        engine, trainer, factor = self.engine, self.trainer, self._factors.pop(0)
        if self.feed.taken[0].role == "dealt":
            trainer.current_gradient_accumulation_steps = trainer.args.gradient_accumulation_steps
        if engine.regrouper is not None:
            engine.regrouper.rechecks.before_forward()
        if factor == 1:
            loss = step(items)
        else:
            accelerator, backward = trainer.accelerator, trainer.accelerator.backward
            with replaced(accelerator, backward=lambda loss, **kw: backward(loss * factor, **kw)):
                loss = step(None if items is None else items * factor) * factor
        if engine.regrouper is not None:
            engine.regrouper.rechecks.after_forward()
        engine.controller.note_loss(loss)
        return loss if engine.controller.weight == 1 else loss * engine.controller.weight

    def complete(self, logs: dict[str, float]) -> None:
        """The Trainer's mean over the steps becomes one by their weights. All processes call it."""
        weights, self._unlogged = self._unlogged or [1.0], []
        (mean_weight,) = self.ranks.mean_numbers([sum(weights) / len(weights)])
        feedback, planned = self.engine.feedback, self.engine.controller.k * self._recipe.batch_size
        logs["loss"] /= mean_weight
        logs["batch_size"] = feedback.sizes[-1] if feedback.sizes else planned
        logs["updates"] = feedback.updates

    def save(self, folder: str) -> None:
        """Each process writes a file of its own, and optimizer.pt stays the plain Trainer's."""
        if self.engine is None:
            return
        own = {"feed": self.feed.state_dict(), "weighing": [self._items, self._scale]}
        with replaced(self.engine.feedback, taken=self.engine.feedback.taken - self._samples()):
            state = self.engine.state_dict(None, **own)
        state |= {"counts_rows": self._counts_rows, "loader_size": self._size}
        Path(folder).mkdir(parents=True, exist_ok=True)
        torch.save(state, Path(folder, _STATE_FILE.format(self.ranks.rank)))

    def batches_to_skip(self, count: int) -> int:
        self._reread = min(count, REREAD) if self._saved_feed is not None else 0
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
        if obstacle := regrouping_obstacle(trainer):
            self._notes = [f"Nothing was regrouped: {obstacle}."] if self._deals else []
        regrouper = Regrouper(self._checked_model, ranks, weighs_all=True, deals=self._deals)
        self.engine = Engine(controller, None if obstacle else regrouper)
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
        done, self._saved_feed, self._reread = trainer.state.global_step, None, 0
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
            self._saved_feed = own["feed"] if self._skipped else None
            items, self._scale = own["weighing"]
            self._items = items.to(ranks.device) if isinstance(items, Tensor) else items
            self._counts_rows = state["counts_rows"]
        elif self.engine.controller.primary.steps:
            if ranks.rank == 0:
                warnings.warn(
                    "The checkpoint is from between two updates, and this run has other batches "
                    "or processes. The open update is made now, from the steps that it has.",
                    stacklevel=2,
                )
            self.engine.controller.flush()

    def _samples(self) -> int:
        """Those of the step under way, as if every process had as many as this one."""
        rows = [self._counts_rows and row_count(item.batch) for item in self.feed.taken]
        return self.ranks.count * sum(each or self._size for each in rows)

    def _steps_left(self) -> float:
        """Until the end of the epoch or of the run, or until something judges the weights."""
        state, epoch_steps = self.trainer.state, self._recipe.epoch_steps or math.inf
        left = [state.max_steps - state.global_step]
        left.append(epoch_steps - (state.global_step - self._epoch_start))
        if self._is_judged and self.trainer.args.eval_strategy == "steps":
            first = max(state.global_step + 1, self.trainer.args.eval_delay)
            left.append(math.ceil(first / state.eval_steps) * state.eval_steps - state.global_step)
        return max(1, min(left))

    def _weigh_update(self, each: int) -> None:
        """Count the items as the Trainer would for one large batch, and share them out."""
        engine, self._items, self._scale = self.engine, None, 1.0
        if engine.controller.k == 1 or not (engine.regrouper and engine.regrouper.denominator):
            return
        if self.ranks.all(self.feed.upcoming.waiting[0].role == "own"):
            return
        items = self.feed.upcoming.peek(engine.controller.k * each)
        self._scale = math.ceil(len(items) / each) * each / len(items)
        _, total = self._collect(iter([i.batch for i in items]), len(items), self.ranks.device)
        if total is not None:
            self._items = total * each / (self._scale * sum(item.weight for item in items))

    def _checked_model(self) -> CheckedModel:
        trainer = self.trainer
        # As `training_step` is about to do. An evaluation leaves the other mode behind.
        trainer.model.train()
        measured = MeasuredModel(
            trainer.model,
            self.ranks,
            precision=trainer.compute_loss_context_manager,
            skips_frozen=True,
            step=self._mean_loss,
            owners=[trainer],
        )
        return CheckedModel(measured, self.engine.controller.primary.parameters())

    def _mean_loss(self, batch: Any) -> Tensor:
        """Processes make unequal numbers of these calls, so none may wait for another."""
        trainer = self.trainer
        local: dict[str, Any] = {
            "gather": partial(tree_map_only, Tensor, torch.atleast_1d),
            "reduce": lambda tensor, *_, **__: tensor,
        }
        with (
            replaced(trainer, log=lambda *_, **__: None),
            replaced(trainer.accelerator, **(local if self.ranks.count > 1 else {})),
        ):
            (batch,), items = self._collect(iter([batch]), 1, self.ranks.device)
            trainer.current_gradient_accumulation_steps = 1
            inputs = trainer._prepare_inputs(batch)
            return trainer.compute_loss(trainer.model, inputs, num_items_in_batch=items)

"""Under `keep_recipe`: Lightning makes the user's own run, and the engine makes the updates."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import torch

from tsa.batches import row_count, stated_batch_size
from tsa.integrations.lightning.batch_feed import BatchFeed
from tsa.integrations.lightning.fit import Fit
from tsa.integrations.lightning.hooks import PACKAGES, defines, step_boundary_hook
from tsa.integrations.lightning.internals import (
    EarlySteps,
    EpochPosition,
    OneBatch,
    Unread,
    skips_backward,
)
from tsa.integrations.lightning.lookahead import Item
from tsa.integrations.lightning.merging.check import MergeCheck
from tsa.integrations.lightning.merging.merger import Merger
from tsa.integrations.lightning.upcoming import draws_of
from tsa.integrations.user_code import EARLY_STOPPERS, PLATEAU_SCHEDULERS, has_class, user_hook
from tsa.optim import migrations, saved_state
from tsa.optim.merging import MergingEngine
from tsa.optim.plan import MicroBatch, user_code_obstacle
from tsa.optim.summary import Summary, settings_of
from tsa.resizing.layout import Layout
from tsa.schedules import Recipe

_AVERAGERS = {"StochasticWeightAveraging", "WeightAveraging", "AveragedModel"}
# Lightning's own `max_epochs`, where the user has given no length.
_DEFAULT_EPOCHS = 1000


class RecipeFit(Fit):
    """Every batch, hook and counter is Lightning's own."""

    engine: MergingEngine

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.feed = BatchFeed(self.loading, self.trainer.strategy.root_device)
        # From the loading of a checkpoint until the loader is back where it was, no epoch may be
        # begun, since that would take batches from a stream.
        self._is_closed = False
        self._local_state: dict[str, Any] = {}
        self._counts = [0, 0]
        self._item: Item | None = None
        self._size = 0
        self._counts_rows: bool | None = None
        self._is_judged = self._begins_epoch = self._is_early = False
        # What the Trainer's callbacks and schedulers say of the run, as of this epoch.
        self._facts: dict[str, bool] = {}
        self.loading.tap_iteration(self._loaders_to_read, restores_states=lambda: self._is_closed)

    def expect_resume(self) -> None:
        super().expect_resume()
        self._is_closed = True

    def state(self) -> dict[str, Any]:
        is_within_step = self.position.steps % self.trainer.accumulate_grad_batches
        local = self.engine.state_dict(
            bool(is_within_step and not self.position.is_over),
            # A step that a signal has cut into is made again.
            feed=self.feed.state(self._item),
            merger=self.merger.state_dict(),
        )
        return {
            **local,
            **super().state(),
            "counts": self._counts,
            "loader_epoch": self.loading.loader_epoch(),
            "loader_size": self._size,
            "counts_rows": self._counts_rows,
        }

    def with_all_processes(self, state: dict[str, Any]) -> dict[str, Any]:
        if not self.has_started:
            return state
        is_sharded = any(hasattr(p, "placements") for p in self.measured.parameters)
        return saved_state.gathered(state, self.measured.ranks, is_sharded)

    def _summary(self) -> Summary:
        summary = replace(self.engine.summary(), merged_steps=self.merger.merged_steps)
        return summary.with_notes(*self.merger.notes())

    def _record_loader(self, loader: Any) -> None:
        self._loader = loader

    def _loaders_to_read(self) -> Sequence[Any]:
        if self._is_closed:
            return [Unread(loader) for loader in self.loading.loaders]
        self.feed.epoch_begins()
        return self.loading.loaders

    @contextmanager
    def _prepared(self) -> Iterator[None]:
        access, state, ranks = self.access, self._state, self.measured.ranks
        if state:
            saved_state.check_same_rule(state, self.options.schedule, keeps_recipe=True)
            self._counts = state["counts"]
        # A further `fit` with no checkpoint goes on as Lightning would have it.
        if state and self._is_from_checkpoint:
            self._local_state = saved_state.local_entry(state, ranks, self.position.is_over)
            self.resuming.resume_at(
                self.position, state["counts"], state["logged_values"], self._go_back
            )
            self.loading.reload_as_of(state["loader_epoch"])
        elif self._is_closed:
            self._reopen()
        del state
        self.samples = draws_of(self._loader, self.options.seed, ranks, lambda: self.feed.upcoming)
        access.wrap_epoch(self._run_epoch)
        access.wrap_validation(self._validate)
        with closing(self.samples):
            yield

    def _go_back(self) -> None:
        """In the midst of an epoch, the loader is reopened once the epoch's hooks have run."""
        self.feed.restore_randomness(self._local_state["feed"])
        if self.position.is_over:
            self._reopen()

    def _reopen(self) -> None:
        self._is_closed = False
        if self._local_state:
            self.feed.reopen(self._local_state["feed"], self.position.is_over)
        else:
            self.loading.restart()

    def _start(self) -> None:
        access, ranks, state = self.access, self.measured.ranks, self._state
        self._size, self._counts_rows = state.get("loader_size", 0), state.get("counts_rows")
        self._read_loader_size()
        trainer, options, scaler = self.trainer, self.options, self._scaler()
        self._make_probe(Layout(self._size, ranks.rank, ranks.count))
        self.engine = engine = MergingEngine(
            trainer.optimizers,
            self.schedule,
            ranks,
            [trainer.strategy.model],
            rule=options.carry_over,
            scaler=scaler,
            find_obstacle=lambda: user_code_obstacle(step_boundary_hook(trainer)),
            probe=self.probe,
        )
        access.undo.callback(engine.close)
        self._early = EarlySteps(access, engine.after_micro_batch)
        self.merger = Merger(
            MergeCheck(access, self.measured, engine, options.micro_batch, self._size)
        )
        self._is_judged = not ranks.all(not self._judges_validation())
        self._read_facts()
        for logger in trainer.loggers:
            logger.log_hyperparams({"tsa": settings_of(self.schedule)})
        if not state:
            with self._measured_constants() as constants:
                engine.start(self._recipe(), constants)
            return
        local = self._local_state or state["processes"][ranks.rank % len(state["processes"])]
        if access.module.automatic_optimization:
            scale = scaler.get_scale() if scaler else 1
            limit, is_by_value = (
                trainer.gradient_clip_val,
                trainer.gradient_clip_algorithm == "value",
            )
            local = migrations.unscaled_and_clipped(local, scale, limit, is_by_value)
        new_step: dict[str, Any] = {} if self._local_state else {"pending": {}, "gradients": {}}
        engine.load_state_dict(state, local | new_step)
        self.merger.load_state_dict(local["merger"])
        if not self._is_closed:
            self._local_state = {}

    def _schedulers(self) -> list[Any]:
        """Return the Trainer's schedulers, and the module's attributes, which may hold one."""
        configs = self.trainer.lr_scheduler_configs
        return [*(config.scheduler for config in configs), *vars(self.access.module).values()]

    def _judges_validation(self) -> bool:
        """Return True if something may take the wait for an update for a plateau."""
        owners = [*self.trainer.callbacks, self.access.module]
        hook = user_hook(owners, ("on_validation_end", "on_validation_epoch_end"), PACKAGES)
        judges = EARLY_STOPPERS | PLATEAU_SCHEDULERS
        return bool(hook) or has_class([*owners, *self._schedulers()], judges)

    def _read_facts(self) -> None:
        trainer = self.trainer
        found = [*trainer.callbacks, *self._schedulers(), *self.access.module.children()]
        has_no_length = trainer.max_epochs == _DEFAULT_EPOCHS and trainer.max_steps < 0
        self._facts = {
            "may_cool_down": not has_class(found, PLATEAU_SCHEDULERS | _AVERAGERS),
            "may_end_early": has_no_length or has_class(found, EARLY_STOPPERS | {"Timer"}),
        }

    def _end_step(self) -> None:
        """Make the update of a step that the epoch's end has cut short."""
        if self.engine.interrupt_step():
            self._early.step(lambda: None)
            self.engine.after_step()

    def _flush(self) -> None:
        """Update through the module's `optimizer_step`, which may constrain the weights."""
        module, trainer = self.access.module, self.trainer

        def step(optimizer: Any) -> None:
            index = self.access.steps_in_epoch() - 1
            module.optimizer_step(trainer.current_epoch, index, optimizer, lambda: None)

        is_overridden = module.automatic_optimization and defines(module, "optimizer_step")
        self.engine.flush(step if is_overridden else None)

    def _read_loader_size(self) -> None:
        if stated := stated_batch_size(self.loading.loaders):
            self._size = stated
        elif not (self._size and (self._is_closed or self.feed.taken)):
            first = self.feed.upcoming.peek(1)
            rows = row_count(first[0].batch) if first else None
            self._size, self._counts_rows = self.measured.ranks.gather(rows or 1)[0], True

    def _micro_batches(self) -> int:
        """Return those in a step. SWA raises the count for its last epoch, which trains nothing."""
        return 1 if skips_backward(self.trainer) else self.trainer.accumulate_grad_batches

    def _recipe(self) -> Recipe:
        trainer, each = self.trainer, self._micro_batches()
        batches, epochs = trainer.num_training_batches, trainer.max_epochs or 0
        epoch_steps = math.ceil(batches / each) if math.isfinite(batches) else None
        limits = [epoch_steps * epochs] if epoch_steps and epochs > 0 else []
        if trainer.max_steps > 0:
            # Lightning counts the steps of every optimizer.
            limits.append(math.ceil(trainer.max_steps / len(trainer.optimizers)))
        size, steps = self._size * each * trainer.world_size, min(limits, default=None)
        return Recipe(size, steps, epoch_steps, micro_batches=each, **self._facts)

    def _steps_left(self, is_last: bool) -> float:
        """Return the steps until the epoch or the run ends, or a validation is judged."""
        trainer, taken = self.trainer, self.access.steps_in_epoch()
        each = trainer.accumulate_grad_batches
        if is_last or skips_backward(trainer):
            return 1
        left = [math.inf]
        if math.isfinite(batches := trainer.num_training_batches):
            left.append(math.ceil(batches / each) - taken // each)
        if trainer.max_steps >= 0:
            left.append(
                math.ceil((trainer.max_steps - trainer.global_step) / len(trainer.optimizers))
            )
        if self._is_judged and math.isfinite(batches := self.access.batches_to_validation()):
            left.append((taken % each + batches) // each)
        for config in trainer.lr_scheduler_configs:
            if config.reduce_on_plateau and config.interval == "step":
                period = config.frequency * max(1, getattr(config.scheduler, "patience", 1)) // each
                left.append(period - trainer.global_step % period if period else 1)
        return max(1, min(left))

    def _run_epoch(self, original: Callable[[], None]) -> None:
        trainer, self._begins_epoch = self.trainer, True
        original()
        if self.has_started:
            # An early stop, or a stream that ends unannounced, leaves an update unmade.
            self._end_step()
            self._flush()
            if not (trainer.should_stop or trainer.global_step >= trainer.max_steps >= 0):
                self.position = self.position._replace(is_over=True)

    def _validate(self, original: Callable[[], Any]) -> Any:
        if self.has_started and self.trainer.should_stop:
            self._end_step()
        if self.has_started and (self._is_judged or self.trainer.should_stop):
            self._flush()
        return original()

    def _run_batch(self, original: Callable[[Any], None], fetcher: Any) -> None:
        is_resumed = self._is_closed
        if is_resumed:
            self._reopen()
            self.access.continue_epoch_at(self.position.steps)
        self.start()
        if self._begins_epoch:
            self._begins_epoch, self._local_state = False, {}
            self._read_loader_size()
            self._read_facts()
            self.merger.begin_epoch(self._size, is_resumed)
        self.engine.follow(self.trainer.optimizers)
        while self.merger.can_skip_batch(self.feed.upcoming):
            self._fetch()
            self.access.skip_batch(self.merger.skip_step)
            self._record_position(is_ahead=False)
        original(OneBatch(self._fetch))
        self._record_position()

    def _fetch(self) -> tuple[Any, bool]:
        upcoming, each = self.feed.upcoming, self._micro_batches()
        if not (first := self.feed.peek_for_now()):
            raise StopIteration
        rows = row_count(first[0].batch) or self._size
        if self._counts_rows is None:
            self._counts_rows = rows == self._size
        samples = self.trainer.world_size * (rows if self._counts_rows else self._size)
        left, taken = self._steps_left(first[0].is_last), self.access.steps_in_epoch()
        place = taken % each + 1
        ends_step = (
            place == each or first[0].is_last or taken + 1 == self.trainer.num_training_batches
        )
        micro_batch = MicroBatch(self._recipe(), samples, place, each, ends_step, left, left == 1)
        micro_batch.batch = first[0].batch
        self._is_early = self.engine.before_micro_batch(micro_batch)
        self.merger.prepare(upcoming, place - 1, each)
        self._item = item = upcoming.waiting.popleft()
        return item.batch, item.is_last

    def _record_position(self, is_ahead: bool = True) -> None:
        """Record a finished batch. Lightning counts its step for the loggers only later."""
        access, epoch = self.access, self.trainer.current_epoch
        if self._item is None:
            return
        self.feed.record_taken(self._item)
        self._item = None
        self.position = EpochPosition(epoch, access.steps_in_epoch(), access.ends_epoch())
        self._counts = [
            access.batches_in_all(),
            access.logged_steps() + (is_ahead and not access.is_accumulating()),
        ]

    def _optimize(self, original: Callable[..., Any], *arguments: Any) -> Any:
        # A hook of this very batch may have put in another optimizer.
        self.engine.follow(self.trainer.optimizers)
        assert self._item is not None
        run = partial(self._early.run if self._is_early else original, *arguments)
        outputs = self.merger.optimize(run, arguments[-1], self._item)
        self.engine.after_micro_batch()
        if self._is_early or not self.access.is_accumulating():
            self.engine.after_step(must_have_stepped=self.access.module.automatic_optimization)
        self._record_position()
        return outputs

    def _forward(self, original: Callable[..., Any], *arguments: Any) -> Any:
        if self.schedule.reads_noise:
            self.probe.record_batch(arguments[0], row_count(arguments[0]) or 1)
        return self.merger.forward(partial(super()._forward, original, *arguments))

    def _backward(self, original: Callable[..., Any], loss: Any, *args: Any, **kw: Any) -> Any:
        def backward(loss: torch.Tensor) -> None:
            original(loss, *args, **kw)
            self.engine.record_loss(loss.mean() if loss.dim() else loss)

        if self._is_early:
            self.engine.reduce_next_backward()
        self.merger.backward(backward, loss)
        return loss.detach()

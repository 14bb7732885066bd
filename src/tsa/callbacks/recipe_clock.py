"""Under `keep_recipe`: Lightning runs the user's recipe, and most of its steps are put off."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any

from torch import nn
from torch.optim import Optimizer

from tsa.batching.batch_feed import BatchFeed, Item
from tsa.batching.joining import Joiner
from tsa.batching.layout import Chunk, Layout
from tsa.batching.loader_facts import draws_of, ends_ragged, stated_batch_size
from tsa.batching.rows import row_count
from tsa.callbacks import compatibility
from tsa.callbacks.due_steps import batches_until_due, batches_until_update
from tsa.callbacks.fit import Fit
from tsa.callbacks.trainer_access import EpochPosition, OneBatch, Unread
from tsa.measure.footprint import is_out_of_memory
from tsa.measure.subject import loss_in
from tsa.schedules import Constant, Recipe, Setting
from tsa.stepping import saved_state
from tsa.stepping.carry_over import known_rule
from tsa.stepping.joined_passes import JoinedPasses
from tsa.stepping.recipe_steps import RecipeSteps


class RecipeClock(Fit):
    """Every batch, hook and clock is Lightning's own. Only the optimizer's step is intercepted.

    A pass that joins several batches runs as the last of them, with the clocks moved on to there.
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.feed = BatchFeed(self.access, self.trainer.strategy.root_device)
        self._is_automatic = self.access.module.automatic_optimization
        self._joiner: Joiner | None = None
        self._items: list[Item] = []
        self._unrated_steps = 0
        self._is_aside = False
        self._counts = (0, 0)
        self._waits_for_resume = False
        self.access.tap_iteration(self._loaders_to_read, lambda: self._waits_for_resume)

    def expect_resume(self) -> None:
        super().expect_resume()
        self._waits_for_resume = True

    def state(self) -> dict[str, Any]:
        own = {"feed": self.feed.state(), **self.steps.own_state()}
        return {
            **super().state(),
            **self.steps.state(),
            "counts": list(self._counts),
            "loader_epoch": self.access.loader_epoch(),
            "counts_rows": self._counts_rows,
            "unrated_steps": self._unrated_steps,
            "loader_size": self.passes.loader_size,
            "joining": [self.options.micro_batch, self.passes.most, self._watches_left],
            "process_count": self.subject.ranks.count,
            "processes": [own],
        }

    def with_all_processes(self, state: dict[str, Any]) -> dict[str, Any]:
        if not self.has_started:
            return state
        ranks, is_sharded = self.subject.ranks, self.stepping.is_sharded
        return {
            **state,
            "processes": saved_state.gathered(state["processes"][0], ranks, is_sharded),
        }

    # Starting and resuming

    def _loaders_to_read(self) -> Sequence[Any]:
        loaders = self.access.loaders
        # A list, a dict or a CombinedLoader gives the batches of its loaders in its own form.
        is_bare = not (
            isinstance(self._loader, list | tuple | dict) or hasattr(self._loader, "flattened")
        )
        only = loaders[0] if is_bare else None
        if self._joiner is None or not self._joiner.is_for(only):
            self._joiner = Joiner(only, self.options.micro_batch if self._is_automatic else None)
        if self._waits_for_resume:
            return [Unread(loader) for loader in loaders]
        read = loaders if self._joiner.rebuilt is None else [self._joiner.rebuilt]
        self.feed.pass_begins(read)
        return read

    @contextmanager
    def _prepared(self) -> Iterator[None]:
        access, state, ranks = self.access, self._state, self.subject.ranks
        self._schedule = self._usable_schedule()
        if state:
            saved_state.check_same_rule(state, self._schedule, keeps_recipe=True)
        self._own_state = None
        if state and self._is_from_checkpoint:
            self._own_state = saved_state.own_part(state, ranks, self.position.is_over)
            access.resume_at(self.position, state["counts"], state["logged_values"], self._restore)
            access.reload_as_of(state["loader_epoch"])
        elif self._waits_for_resume:
            self._waits_for_resume = False
            access.restart()
        self._counts = tuple(state.get("counts", (0, 0)))
        self.samples = draws_of(self._loader, self.options.seed, ranks, self.feed, self._collated)
        access.wrap_epoch(self._run_epoch)
        try:
            yield
        finally:
            self.samples.close()

    def _usable_schedule(self) -> Any:
        optimizers, given = self.trainer.optimizers, self.options.carry_over
        self._rules = [given or known_rule(optimizer) for optimizer in optimizers]
        unknown = [type(o).__name__ for o, r in zip(optimizers, self._rules, strict=True) if not r]
        if not unknown:
            return self.options.schedule
        if self.trainer.is_global_zero:
            warnings.warn(
                f"The batch will not grow: no rule is known that carries the settings of "
                f"{unknown[0]} over to a larger batch. Training is as without TSABatchCallback, "
                "unless you give it one as carry_over.",
                stacklevel=2,
            )
        return Constant()

    def _restore(self) -> None:
        assert self._own_state is not None
        self.feed.restore_randomness(self._own_state["feed"])
        if self.position.is_over:
            self._reopen_loader()

    def _reopen_loader(self) -> None:
        assert self._own_state is not None
        self._waits_for_resume = False
        self.feed.reopen(self._own_state["feed"], self.position.is_over)

    def _start(self) -> None:
        trainer, ranks, state = self.trainer, self.subject.ranks, self._state
        stated = stated_batch_size(self.access.loaders)
        size = stated or state.get("loader_size") or self._first_batch_size()
        self.passes = JoinedPasses(self.subject, self.feed, self.options.micro_batch, size)
        each = trainer.accumulate_grad_batches
        recipe = Recipe(size * each * ranks.count, *self._recipe_length())
        set_size = recipe.epoch_steps and recipe.epoch_steps * recipe.batch_size
        setting = Setting(set_size=set_size, loader_batch_size=recipe.batch_size, recipe=recipe)
        layout = Layout(size, ranks.rank, ranks.count)
        self._start_engine(self._schedule, layout, setting)
        self.steps = RecipeSteps(self.stepping, self._rules, self._is_automatic)
        self._counts_rows = True if stated is None else state.get("counts_rows")
        if state:
            self.steps.load(state, self._own_state)
            self._unrated_steps = state["unrated_steps"]
            if state["joining"][0] == self.options.micro_batch:
                _, self.passes.most, self._watches_left = state["joining"]
        if reason := self._obstacle_to_joining():
            self.passes.stop_joining(reason)
        self._averagers = [
            c for c in trainer.callbacks if "WeightAveraging" in compatibility.class_names(c)
        ]
        hook = type(self.access.module).optimizer_step
        if self._is_automatic and hook.__module__.startswith(("lightning.", "pytorch_lightning.")):
            self.steps.seen.add(0)

    def _first_batch_size(self) -> int:
        first = self.feed.peek(1)
        rows = row_count(self._collated(first[0].batch)) if first else None
        return self.subject.ranks.gather(rows or 1)[0]

    def _recipe_length(self) -> tuple[int | None, int | None]:
        """The recipe steps of the run and of an epoch, where they are known."""
        trainer = self.trainer
        epoch = trainer.num_training_batches / trainer.accumulate_grad_batches
        epoch_steps = math.ceil(epoch) if math.isfinite(epoch) else None
        limits = (
            [epoch_steps * trainer.max_epochs]
            if epoch_steps and (trainer.max_epochs or 0) > 0
            else []
        )
        if trainer.max_steps > 0:
            # Lightning counts the steps of every optimizer.
            limits.append(-(-trainer.max_steps // len(trainer.optimizers)))
        return min(limits, default=None), epoch_steps

    def _obstacle_to_joining(self) -> str | None:
        if not self._is_automatic:
            return "under manual optimization each of the loader's batches is a pass"
        if self.stepping.is_sharded:
            return "a sharded model takes each of the loader's batches in a pass"
        modules = self.access.module.modules()
        if self.options.micro_batch == "auto" and any(
            isinstance(m, nn.SyncBatchNorm) for m in modules
        ):
            return "one process could not go back to smaller passes alone"
        return None

    def _collated(self, *items: Any) -> Any:
        assert self._joiner is not None
        return self._joiner.batch(items)

    # Lightning's loop

    def _run_epoch(self, original: Callable[[], None]) -> None:
        original()
        if not self.has_started:
            return
        trainer = self.trainer
        # An early stop, or a stream that ends unannounced, leaves an update unmade.
        self.steps.flush(lambda optimizer: trainer.strategy.optimizer_step(optimizer, None))
        if not (trainer.should_stop or trainer.global_step >= trainer.max_steps >= 0):
            self.position = self.position._replace(is_over=True)
        if not self.steps.seen and trainer.global_step == 0 and trainer.current_epoch == 0:
            warnings.warn(
                "The batch cannot grow: the module steps its optimizers behind Lightning's back. "
                "Training is as without TSABatchCallback, unless it uses self.optimizers().",
                stacklevel=2,
            )

    def _run_batch(self, original: Callable[[Any], None], fetcher: Any) -> None:
        if self._waits_for_resume:
            self._reopen_loader()
            self.access.continue_epoch_at(self.position.steps)
        self.start()
        is_auto = self.options.micro_batch == "auto" and self.passes.most != 1
        watch, updates = self._watch() if is_auto else None, self.stepping.updates
        original(OneBatch(self._fetch))
        self._note_position()
        if watch is not None:
            self._watches_left -= self.stepping.updates > updates
            if not self.subject.ranks.least(int((name := watch.moved()) is None)):
                self.passes.stop_joining(f"{name} changes with each pass")

    def _fetch(self) -> tuple[Any, bool]:
        trainer, steps = self.trainer, self.steps
        each, size = trainer.accumulate_grad_batches, self.passes.loader_size
        left = trainer.num_training_batches - self.access.steps_in_epoch()
        steps.plan(size * each * self.subject.ranks.count, left / each)
        if self.access.skips_backward():
            steps.k = 1
        assert self._joiner is not None
        self._items = items = self.passes.take(self._allowed_batches(), self._joiner)
        if not items:
            raise StopIteration
        if len(items) > 1:
            steps.hold_for_joined_pass()
            for _ in items[1:]:
                self._pass_over_batch()
        batch = self._collated(*(item.batch for item in items))
        rows = row_count(batch) or size * len(items)
        if self._counts_rows is None:
            # A batch's first axis may be time.
            self._counts_rows = rows == size * len(items)
        self.stepping.taken += (
            rows if self._counts_rows else size * len(items)
        ) * self.subject.ranks.count
        return batch, items[-1].is_last

    def _allowed_batches(self) -> int:
        if self.passes.most == 1 or self.access.skips_backward():
            return 1
        access, each = self.access, self.trainer.accumulate_grad_batches
        steps_left = self.steps.steps_left() - self._unrated_steps
        allowed = batches_until_due(access, steps_left, ends_ragged(access.loaders))
        if self.subject.ranks.count > 1:
            # DDP averages in the last pass, which one process cannot run again alone.
            allowed = min(allowed, batches_until_update(access, steps_left) - 1)
        if (halfway := self.steps.batches_to_halfway(each)) > 0:
            allowed = min(allowed, halfway)
        return int(max(1, allowed))

    def _pass_over_batch(self) -> None:
        trainer, step = self.trainer, self.trainer.global_step
        self.access.pass_over_batch(self._count_passed_step)
        for averager in self._averagers if trainer.global_step > step else ():
            averager.on_train_batch_end(trainer, self.access.module, None, None, 0)

    def _count_passed_step(self) -> None:
        optimizer = self.trainer.optimizers[0]
        self.steps.put_off(optimizer)
        if any(config.interval == "step" for config in self.trainer.lr_scheduler_configs):
            self.stepping.accumulation(optimizer).add_steps()
        else:
            # A rate that the module sets by hand is known only once its hooks have run.
            self._unrated_steps += 1

    def _note_position(self) -> None:
        access = self.access
        self.position = EpochPosition(
            self.trainer.current_epoch, access.steps_in_epoch(), access.ends_epoch()
        )
        self._counts = (
            access.batches_in_all(),
            access.logged_steps() + (not access.is_accumulating()),
        )

    def _optimize(self, original: Callable[..., Any], *arguments: Any) -> Any:
        self._has_gradient = self._has_loss = False
        try:
            outputs = original(*arguments)
        except Exception as error:
            if len(self._items) == 1 or self._has_gradient or not is_out_of_memory(error):
                raise
        else:
            self._note_position()
            return outputs
        # Out of the handler, whose traceback holds the memory.
        arguments[-1]["batch"] = self._run_apart()
        return self._optimize(original, *arguments)

    def _run_apart(self) -> Any:
        """Run all but the last of the joined batches one by one, and return that one."""
        optimizer, (*others, last) = self.trainer.optimizers[0], self._items
        accumulation = self.stepping.accumulation(optimizer)
        accumulation.drop_unheld()
        self.passes.ran_out_of_memory(len(self._items))
        del self.stepping.chunks[-1:]
        if self._ddp is not None:
            self._ddp.require_forward_param_sync = False
        # Logging again would count twice, or wait for processes that have gone on.
        is_muted = self._has_loss or self.subject.ranks.count > 1
        self._items, self._is_aside = [last], True
        with self.subject.muted() if is_muted else nullcontext():
            for item in others:
                loss = loss_in(self.access.forward_aside(self._collated(item.batch)))
                if loss is not None:
                    each = self.trainer.accumulate_grad_batches
                    self.trainer.strategy.backward(loss / each, optimizer)
        self._is_aside = False
        accumulation.hold()
        return self.access.to_device(self._collated(last.batch))

    def _forward(self, original: Callable[..., Any], batch: Any, *rest: Any) -> Any:
        with ExitStack() as stack:
            if len(self._items) > 1:
                stack.enter_context(self.passes.norms_kept_in_step(len(self._items)))
            output = super()._forward(original, batch, *rest)
        self._has_loss = True
        return output

    def _begin_pass(self, batch: Any) -> bool:
        if self.stepping.schedule.reads_noise:
            self.stepping.chunks.append(Chunk(batch, row_count(batch) or 1))
        if self._is_automatic:
            optimizer = self.trainer.optimizers[0]
            is_last = not (self._is_aside or self.access.is_accumulating()) and self._is_due(
                optimizer
            )
            self._is_last_pass = is_last
            is_synced = is_last or (not self.steps.seen and not self.access.is_accumulating())
        else:
            is_synced = self.steps.k == 1 or len(self.steps.seen) < len(self.trainer.optimizers)
        self.steps.is_local = self._ddp is not None and not is_synced
        return is_synced

    def _is_due(self, optimizer: Optimizer) -> bool:
        trainer = self.trainer
        # Lightning ends the run with the batch in which its count gets to `max_steps`.
        ends_run = (
            0 <= trainer.max_steps <= trainer.global_step + self._steps_left_in_batch(optimizer)
        )
        return (
            ends_run
            or self.access.ends_epoch()
            or self.steps.is_full(optimizer, self._unrated_steps)
        )

    def _steps_left_in_batch(self, optimizer: Optimizer) -> int:
        optimizers = self.trainer.optimizers
        return len(optimizers) if optimizer is optimizers[self.stepping.leader or 0] else 1

    def _backward(self, original: Callable[..., Any], loss: Any, *args: Any, **kw: Any) -> Any:
        if not self._is_automatic:
            self.steps.note_manual_loss(loss)
            return original(loss, *args, **kw)
        each, batches = self.trainer.accumulate_grad_batches, len(self._items)
        self.steps.backward(
            loss, lambda x: original(x, *args, **kw), batches, each, self._is_last_pass
        )
        self._has_gradient = True
        return loss.detach()

    def _optimizer_step(
        self, original: Callable[..., Any], optimizer: Any, closure: Any, *args: Any, **kw: Any
    ) -> Any:
        def step(closure: Callable[[], Any]) -> Any:
            return original(optimizer, closure, *args, **kw)

        if closure is None:
            return self.steps.update(optimizer, step, None)
        is_due, unrated = self._is_due(optimizer), self._unrated_steps
        output = self.steps.step(optimizer, closure, step, is_due, unrated, len(self._items) > 1)
        self._unrated_steps = 0
        return output

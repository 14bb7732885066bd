"""Under `keep_recipe`: Lightning runs the user's recipe, and most of its steps are put off."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, nullcontext
from functools import partial
from typing import Any

from torch.optim import Optimizer

from tsa.batching.layout import Chunk, Layout
from tsa.batching.loader_facts import draws_of, stated_batch_size
from tsa.batching.rows import row_count
from tsa.callbacks.fit import Fit
from tsa.callbacks.recipe_batches import RecipeBatches
from tsa.callbacks.recipe_loader import RecipeLoader
from tsa.callbacks.trainer_access import EpochPosition, OneBatch
from tsa.measure.footprint import is_out_of_memory
from tsa.schedules import Constant, Recipe, Schedule, Setting
from tsa.stepping import saved_state
from tsa.stepping.acceleration import is_damped
from tsa.stepping.carry_over import Rule, known_rule
from tsa.stepping.joined_passes import JoinedPasses
from tsa.stepping.recipe_steps import RecipeSteps


class RecipeClock(Fit):
    """Every batch, hook and clock is Lightning's own. Only the optimizer's step is intercepted."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._is_automatic = self.access.module.automatic_optimization
        micro_batch = self.options.micro_batch if self._is_automatic else None
        self.loader = RecipeLoader(self.loading, self.trainer.strategy.root_device, micro_batch)
        self._own_state: dict[str, Any] | None = None
        self._counts = [0, 0]
        self._has_loss = self._has_gradient = self._is_last_pass = False

    def expect_resume(self) -> None:
        super().expect_resume()
        self.loader.is_closed = True

    def state(self) -> dict[str, Any]:
        return {
            **super().state(),
            **self.steps.state(),
            "counts": self._counts,
            "loader_epoch": self.loading.loader_epoch(),
            "loader_size": self.passes.loader_size,
            "counts_rows": self.batches.counts_rows,
            "joining": [self.options.micro_batch, self.passes.most, self._watches_left],
            "process_count": self.subject.ranks.count,
            "processes": [{"feed": self.loader.feed.state(), **self.steps.own_state()}],
        }

    def with_all_processes(self, state: dict[str, Any]) -> dict[str, Any]:
        if not self.has_started:
            return state
        (own,) = state["processes"]
        every = saved_state.gathered(own, self.subject.ranks, self.stepping.is_sharded)
        return {**state, "processes": every}

    def _note_loader(self, loader: Any) -> None:
        self._loader = self.loader.given = loader

    @contextmanager
    def _prepared(self) -> Iterator[None]:
        access, state, ranks, loader = self.access, self._state, self.subject.ranks, self.loader
        self._schedule = self._usable_schedule()
        if state:
            saved_state.check_same_rule(state, self._schedule, keeps_recipe=True)
            self._counts = state["counts"]
        # A further `fit` with no checkpoint goes on as Lightning would have it.
        if state and self._is_from_checkpoint:
            self._own_state = saved_state.own_part(state, ranks, self.position.is_over)
            go_back = partial(loader.go_back_to, self._own_state["feed"], self.position.is_over)
            self.resuming.resume_at(self.position, state["counts"], state["logged_values"], go_back)
            self.loading.reload_as_of(state["loader_epoch"])
        elif loader.is_closed:
            loader.reopen()
        del state
        self.samples = draws_of(
            self._loader, self.options.seed, ranks, loader.feed, loader.collated
        )
        access.wrap_epoch(self._run_epoch)
        with closing(self.samples):
            yield

    def _usable_schedule(self) -> Schedule:
        optimizers, given = self.trainer.optimizers, self.options.carry_over
        self._rules = [given or known_rule(optimizer) for optimizer in optimizers]
        if all(self._rules):
            return self.options.schedule
        self._say(
            "no rule is known that carries the settings of "
            f"{type(optimizers[self._rules.index(None)]).__name__} over to a larger batch",
            "you give it one as carry_over",
        )
        return Constant()

    def _say(self, cause: str, remedy: str) -> None:
        if self.trainer.is_global_zero:
            warnings.warn(
                f"The batch will not grow: {cause}. Training is as without TSABatchCallback, "
                f"unless {remedy}.",
                stacklevel=2,
            )

    def _start(self) -> None:
        ranks, state, loader = self.subject.ranks, self._state, self.loader
        stated = stated_batch_size(self.loading.loaders)
        size = stated or state.get("loader_size") or self._first_batch_size()
        recipe = _recipe(self.trainer, size, self._rules)
        set_size = recipe.epoch_steps and recipe.epoch_steps * recipe.batch_size
        setting = Setting(set_size=set_size, loader_batch_size=recipe.batch_size, recipe=recipe)
        self._start_engine(self._schedule, Layout(size, ranks.rank, ranks.count), setting)
        self.passes = JoinedPasses(self.subject, loader.feed, self.options.micro_batch, size)
        self.steps = RecipeSteps(self.stepping, self._rules, self._is_automatic)
        self.batches = RecipeBatches(self.access, loader, self.passes, self.steps)
        self.batches.counts_rows = True if stated is None else state.get("counts_rows")
        if state:
            self.steps.load(state, self._own_state)
            self._own_state = None
            if state["joining"][0] == self.options.micro_batch:
                _, self.passes.most, self._watches_left = state["joining"]
        if reason := self.batches.obstacle_to_joining():
            self.passes.stop_joining(reason)
        home = type(self.access.module).optimizer_step.__module__
        if self._is_automatic and home.startswith(("lightning.", "pytorch_lightning.")):
            self.steps.seen.add(0)

    def _first_batch_size(self) -> int:
        first = self.loader.feed.peek(1)
        rows = row_count(self.loader.collated(first[0].batch)) if first else None
        return self.subject.ranks.gather(rows or 1)[0]

    def _run_epoch(self, original: Callable[[], None]) -> None:
        original()
        if not self.has_started:
            return
        trainer = self.trainer
        # An early stop, or a stream that ends unannounced, leaves an update unmade.
        self.steps.flush(lambda optimizer: trainer.strategy.optimizer_step(optimizer, None))
        if not (trainer.should_stop or trainer.global_step >= trainer.max_steps >= 0):
            self.position = self.position._replace(is_over=True)
        if not self.steps.seen and trainer.current_epoch == 0:
            self._say("the module steps its optimizers itself", "it uses self.optimizers()")

    def _run_batch(self, original: Callable[[Any], None], fetcher: Any) -> None:
        if self.loader.is_closed:
            self.loader.reopen()
            self.access.continue_epoch_at(self.position.steps)
        self.start()
        is_auto = self.options.micro_batch == "auto" and self.passes.most != 1
        watch, updates = self._watch() if is_auto else None, self.stepping.updates
        self._has_gradient, self.batches.items = False, []
        try:
            original(OneBatch(self.batches.fetch))
        finally:
            if len(self.batches.items) > 1 and not self._has_gradient:
                self.passes.stop_joining("the module skips batches, and would skip several at once")
        self._note_position()
        if watch is not None:
            self._watches_left -= self.stepping.updates > updates
            if not self.subject.ranks.least(int((name := watch.moved()) is None)):
                self.passes.stop_joining(f"{name} changes with each pass")

    def _note_position(self) -> None:
        access, epoch = self.access, self.trainer.current_epoch
        self.position = EpochPosition(epoch, access.steps_in_epoch(), access.ends_epoch())
        self._counts = [
            access.batches_in_all(),
            access.logged_steps() + (not access.is_accumulating()),
        ]

    def _optimize(self, original: Callable[..., Any], *arguments: Any) -> Any:
        self._has_gradient = self._has_loss = False
        try:
            outputs = original(*arguments)
        except Exception as error:
            if len(self.batches.items) == 1 or self._has_gradient or not is_out_of_memory(error):
                raise
        else:
            self._note_position()
            return outputs
        # Out of the handler, whose traceback holds the memory.
        arguments[-1]["batch"] = self.batches.run_apart(has_logged=self._has_loss)
        return self._optimize(original, *arguments)

    def _forward(self, original: Callable[..., Any], batch: Any, *rest: Any) -> Any:
        count = len(self.batches.items)
        with self.passes.norms_kept_in_step(count) if count > 1 else nullcontext():
            output = super()._forward(original, batch, *rest)
        self._has_loss = True
        return output

    def _begin_pass(self, batch: Any) -> bool:
        steps, optimizers = self.steps, self.trainer.optimizers
        if self.stepping.schedule.reads_noise:
            self.stepping.chunks.append(Chunk(batch, row_count(batch) or 1))
        # An optimizer that has not been seen here may be stepped where nothing averages for it.
        are_known = len(steps.seen) == len(optimizers)
        if self._is_automatic:
            ends_step = not (self.batches.is_aside or self.access.is_accumulating())
            self._is_last_pass = ends_step and self._is_due(optimizers[0])
            is_synced = (self._is_last_pass or (ends_step and not are_known)) and len(
                self.batches.items
            ) == 1
        else:
            is_synced = steps.k == 1 or not are_known
        steps.is_local = self._ddp is not None and not is_synced
        return is_synced

    def _is_due(self, optimizer: Optimizer) -> bool:
        trainer = self.trainer
        # Lightning ends the run with the batch in which its count of steps gets to `max_steps`.
        is_first = optimizer is trainer.optimizers[self.stepping.leader or 0]
        steps_after_batch = trainer.global_step + (len(trainer.optimizers) if is_first else 1)
        ends_run = 0 <= trainer.max_steps <= steps_after_batch
        return ends_run or self.access.ends_epoch() or self.steps.is_full(optimizer)

    def _backward(self, original: Callable[..., Any], loss: Any, *args: Any, **kw: Any) -> Any:
        if not self._is_automatic:
            self.steps.note_manual_loss(loss)
            return original(loss, *args, **kw)
        batches, each = len(self.batches.items), self.trainer.accumulate_grad_batches
        self.steps.backward(
            loss, lambda x: original(x, *args, **kw), batches, each, self._is_last_pass
        )
        self._has_gradient = True
        return loss.detach()

    def _optimizer_step(
        self, original: Callable[..., Any], optimizer: Any, closure: Any, *args: Any, **kw: Any
    ) -> Any:
        def real_step(closure: Callable[[], Any]) -> Any:
            return original(optimizer, closure, *args, **kw)

        if closure is None:
            return self.steps.update(optimizer, real_step, None)
        is_joined = len(self.batches.items) > 1
        return self.steps.step(optimizer, closure, real_step, self._is_due(optimizer), is_joined)


def _recipe(trainer: Any, loader_size: int, rules: Sequence[Rule | None]) -> Recipe:
    each = trainer.accumulate_grad_batches
    batches, epochs = trainer.num_training_batches, trainer.max_epochs or 0
    epoch_steps = math.ceil(batches / each) if math.isfinite(batches) else None
    limits = [epoch_steps * epochs] if epoch_steps and epochs > 0 else []
    if trainer.max_steps > 0:
        # Lightning counts the steps of every optimizer.
        limits.append(math.ceil(trainer.max_steps / len(trainer.optimizers)))
    size, steps = loader_size * each * trainer.world_size, min(limits, default=None)
    return Recipe(size, steps, epoch_steps, all(map(is_damped, trainer.optimizers, rules)))

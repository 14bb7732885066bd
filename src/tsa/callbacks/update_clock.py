"""Without `keep_recipe`: Lightning's clocks count updates, whose passes are cut from samples."""

import math
import warnings
from collections.abc import Callable, Iterator, Sized
from contextlib import closing, contextmanager
from functools import partial
from typing import Any

import torch

from tsa.batching.adopt import own_batch_size, own_seed, plain_loader, samples_of
from tsa.batching.layout import Chunk, Layout
from tsa.batching.order import Cursor
from tsa.batching.samples import Samples
from tsa.batching.seeds import kept_random_state
from tsa.callbacks import compatibility
from tsa.callbacks.fit import Fit
from tsa.callbacks.loader_access import Unread
from tsa.callbacks.same_data import checked_fingerprint
from tsa.callbacks.step_logs import StepLogs
from tsa.callbacks.trainer_access import EpochPosition, OneBatch
from tsa.errors import InputError
from tsa.measure.footprint import fitting_micro_batch, free_memory
from tsa.measure.subject import loss_in
from tsa.schedules import Setting
from tsa.stepping import saved_state
from tsa.stepping.cut_passes import CutPass, CutPasses


class UpdateClock(Fit):
    """All the passes of an update have its batch index, and Lightning accumulates over them.

    An epoch is one pass over the samples. It ends with the update that holds the last one, whose
    batch is filled up from the next pass.
    """

    samples: Samples

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._pass: CutPass | None = None
        self._is_first_batch = True
        self._is_stepping = False
        self._logs: StepLogs | None = None
        loading = self.loading
        loading.tap_iteration(lambda: [Unread(loader) for loader in loading.loaders], lambda: True)

    def state(self) -> dict[str, Any]:
        return {
            **super().state(),
            "data": self._data,
            "cursor": list(self.passes.cursor),
            "set_size": self.samples.size,
            "is_between_passes": self._more_will_come(),
            "shrunk_to": None
            if self.passes.layout == self._layout
            else self.passes.layout.micro_batch,
        }

    def _note_loader(self, loader: Any) -> None:
        self._loader = plain_loader(loader)
        share = self.trainer.val_check_interval
        if isinstance(share, float) and share < 1 and not isinstance(loader.dataset, Sized):
            raise InputError(
                "A fractional val_check_interval needs a data set with a length. "
                "Give it as a number of steps."
            )

    @contextmanager
    def _prepared(self) -> Iterator[None]:
        access, ranks, state = self.access, self.subject.ranks, self._state
        seed = own_seed(self._loader) if self.options.seed is None else int(self.options.seed)
        self.samples = samples_of(self._loader, ranks.gather(state.get("seed", seed))[0])
        limit, length = self.trainer.limit_train_batches, self.trainer.num_training_batches
        self._epoch_limit: float = limit if isinstance(limit, int) else math.inf
        access.accumulate_while(self._more_will_come, self._some_have_come)
        access.before_epoch_hooks(lambda: access.set_epoch_length(length))
        with kept_random_state(ranks.device), closing(self.samples):
            schedule, wish = self.options.schedule, self.options.set_step_size
            self._owns_step_size = compatibility.owns_step_size(self.trainer, schedule, wish)
            if state:
                saved_state.check_same_rule(state, schedule, keeps_recipe=False)
            self._data = checked_fingerprint(
                self.samples, ranks, state.get("data"), state.get("set_size")
            )
            if state:
                self.resuming.resume_at(
                    self.position,
                    (self.trainer.global_step, self.trainer.global_step),
                    state["logged_values"],
                    prepare=partial(access.announce_step, self.position),
                    is_between_passes=state.get("is_between_passes", False),
                )
            del state
            yield

    def _start(self) -> None:
        options, ranks, state = self.options, self.subject.ranks, self._state
        loader_size = own_batch_size(self._loader)
        if options.micro_batch == "auto":
            micro_batch = fitting_micro_batch(self.subject, self.sample_bytes)
        else:
            micro_batch = options.micro_batch or loader_size
        is_whole = options.micro_batch is None
        self._layout = layout = Layout(micro_batch, ranks.rank, ranks.count, is_whole)
        first_size = loader_size * (ranks.count if is_whole else 1)
        setting = Setting(
            set_size=self.samples.size,
            loader_batch_size=first_size if options.start_at_loader_size else None,
        )
        self._start_engine(options.schedule, layout, setting, self._owns_step_size)
        may_shrink = not isinstance(options.micro_batch, int)
        self.passes = CutPasses(self.stepping, self.samples, may_shrink)
        if state:
            self.passes.cursor, self.samples.size = Cursor(*state["cursor"]), state["set_size"]
            if may_shrink and state.get("shrunk_to"):
                self.passes.shrink_to(state["shrunk_to"])
        self.passes.check_single_sample()

    def _run_batch(self, original: Callable[[Any], None], fetcher: Any) -> None:
        self.start()
        access, passes = self.access, self.passes
        if self._is_first_batch and not self.position.is_over:
            access.continue_epoch_at(self.position.steps)
        if self._is_first_batch or not access.steps_in_epoch():
            passes.start_epoch()
        self._is_first_batch = False
        if access.skips_backward():
            self._refresh_batch_norm(original)
            return
        self._size = size = passes.next_size()
        passes.prepare(size)
        length = access.steps_in_epoch() + passes.steps_left(size)
        access.set_epoch_length(min(length, self._epoch_limit))
        mark = access.mark()
        while not self._has_updated(original, mark):
            free_memory()

    def _has_updated(self, original: Callable[[Any], None], mark: tuple[int, int]) -> bool:
        """False if memory ran out, and the update is to be made again in smaller passes."""
        access, optimizer, size = self.access, self.trainer.optimizers[0], self._size
        self.stepping.abandon(optimizer)
        self.stepping.taken, self._is_stepping = size, False
        is_split = self.passes.layout.rounds(size) > 1
        self._logs = StepLogs(access) if is_split else None
        try:
            for current in self.passes.of(size):
                self._pass = current
                if current.number > 1:
                    access.rewind(mark)
                self._run_pass(original, current)
        except StopIteration:
            # The module's `on_train_batch_start` has ended the epoch.
            self._pass = None
            raise
        except Exception as error:
            failed = self._pass.counted if self._pass and not self._is_stepping else 0
            if self.subject.ranks.count > 1 or not self.passes.shrinks_after(error, failed):
                raise
            access.rewind(mark)
            return False
        if not self._is_stepping:
            # The last pass had no batch, or the module's `optimizer_step` left the step out.
            self._move_on()
        self._pass = None
        return True

    def _run_pass(self, original: Callable[[Any], None], current: CutPass) -> None:
        if current.is_last:
            self._next_position = self._position_after(self._size)
            self.access.announce_step(self._next_position)
        ends_epoch = current.is_last and self._next_position.is_over
        # What moves once an update moves at its first pass or its last.
        watch = (
            self._watch()
            if current.rounds > 1 and current.number == min(2, current.rounds - 1)
            else None
        )
        original(OneBatch(lambda: (current.batch, ends_epoch)))
        if watch is not None:
            self._watches_left -= 1
            if name := watch.moved():
                self._watches_left = 0
                warnings.warn(
                    f"{name} is changed in training_step or a batch hook, and so once for each "
                    "micro-batch and not once an update. Change it in optimizer_step, or use "
                    "keep_recipe=True, which keeps its pace in samples.",
                    stacklevel=2,
                )

    def _more_will_come(self) -> bool:
        return self._pass is not None and not self._pass.is_last

    def _some_have_come(self) -> bool:
        return self._pass is not None and self._pass.number > 1

    def _optimize(self, original: Callable[..., Any], *arguments: Any) -> Any:
        outputs = original(*arguments)
        if self._logs is not None and self._pass is not None:
            self._logs.add_pass(self._pass.counted)
        return outputs

    def _begin_pass(self, batch: Any) -> bool:
        assert self._pass is not None
        if self.stepping.schedule.reads_noise and not self._is_stepping:
            self.stepping.chunks.append(Chunk(batch, self._pass.counted))
        return self._pass.is_last

    def _backward(self, original: Callable[..., Any], loss: Any, *args: Any, **kw: Any) -> Any:
        current = self._pass
        assert current is not None
        accumulation = self.stepping.accumulation(self.trainer.optimizers[0])
        weight = current.weight
        self.stepping.backward(
            accumulation, loss, lambda x: original(x, *args, **kw), weight, weight
        )
        if current.number == current.rounds // 2:
            self.stepping.measure_part(accumulation)
        return loss.detach()

    def _optimizer_step(
        self, original: Callable[..., Any], optimizer: Any, closure: Any, *args: Any, **kw: Any
    ) -> Any:
        accumulation = self.stepping.accumulation(optimizer)

        def whole_batch() -> Any:
            if self._is_stepping and self._some_have_come():
                self._run_again(optimizer)
            elif self._is_stepping:
                return closure()
            else:
                closure()
            self._is_stepping = True
            return accumulation.loss

        output = original(optimizer, whole_batch, *args, **kw)
        self._move_on()
        self.stepping.finish(optimizer)
        return output

    def _run_again(self, optimizer: torch.optim.Optimizer) -> None:
        """An optimizer such as L-BFGS evaluates the same batch several times."""
        optimizer.zero_grad()
        self.stepping.accumulation(optimizer).loss = None
        with torch.enable_grad(), self.subject.muted():
            for current in self.passes.of(self._size):
                self._pass = current
                loss = loss_in(self.access.forward_aside(current.batch))
                if loss is not None:
                    self.trainer.strategy.backward(loss, optimizer)

    def _move_on(self) -> None:
        self.passes.move_on(self._size)
        self.position = self._next_position

    def _refresh_batch_norm(self, original: Callable[[Any], None]) -> None:
        """One pass over the samples with no update, as StochasticWeightAveraging asks."""
        access, mark = self.access, self.access.mark()
        for batch, counted in self.samples.draw(None, "refresh", self.passes.layout):
            access.rewind(mark)
            self._pass = CutPass(batch, counted, 0.0, number=1, rounds=2)
            original(OneBatch(lambda batch=batch: (batch, False)))  # type: ignore[misc]
        self._pass = None
        self.position = EpochPosition(self.trainer.current_epoch, 1, True, True)
        access.announce_step(self.position)

    def _position_after(self, batch_size: int) -> EpochPosition:
        trainer, cursor = self.trainer, self.passes.cursor
        steps = self.access.steps_in_epoch() + 1
        is_over = self.samples.ends_pass(cursor, batch_size) or steps >= self._epoch_limit
        share, size = trainer.val_check_interval, self.samples.size
        if isinstance(share, float) and 0 < share < 1 and size:
            before, after = cursor.offset, min(cursor.offset + batch_size, size)
            is_due = int(after / size / share + 1e-9) > int(before / size / share + 1e-9)
        else:
            is_due = is_over
        return EpochPosition(trainer.current_epoch, steps, is_over, is_due)

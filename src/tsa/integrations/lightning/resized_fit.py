"""The mode without `keep_recipe`: each Lightning step is one update of the schedule's size."""

import math
from collections.abc import Callable, Iterator, Sized
from contextlib import closing, contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

from torch import Tensor

from tsa.errors import InputError
from tsa.integrations.lightning import compatibility
from tsa.integrations.lightning.fit import Fit
from tsa.integrations.lightning.hooks import BatchEdits
from tsa.integrations.lightning.internals import EpochPosition, OneBatch, Unread, skips_backward
from tsa.integrations.lightning.step_logs import StepLogs
from tsa.optim import saved_state
from tsa.optim.summary import Summary, counts_of
from tsa.resizing.adopt import loader_seed, plain_loader, samples_of
from tsa.resizing.engine import ResizedEngine
from tsa.resizing.fingerprint import checked_fingerprint
from tsa.resizing.layout import Layout
from tsa.resizing.micro_batches import MicroBatch, MicroBatches
from tsa.resizing.order import Cursor
from tsa.resizing.probes.footprint import bytes_per_sample, fitting_micro_batch, free_memory
from tsa.resizing.samples import Samples
from tsa.seeds import kept_random_state


class ResizedFit(Fit):
    """Run all the micro-batches of an update inside the closure of one Lightning step.

    Lightning fetches the first micro-batch, and passes it to the batch hooks. An epoch is one
    pass over the samples. It ends with the update that holds the last sample, whose batch is
    filled up from the next pass.
    """

    samples: Samples
    engine: ResizedEngine

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        # The micro-batch in progress, and those after it. Both are None between updates.
        self._current: MicroBatch | None = None
        self._remaining: Iterator[MicroBatch] | None = None
        self._is_first_batch = True
        self._has_synced = self._has_stepped = False
        self._evaluations = 0
        self._outputs: dict[str, Any] = {}
        self._hooks_edit_batch = False
        loading = self.loading
        loading.tap_iteration(lambda: [Unread(loader) for loader in loading.loaders], lambda: True)

    def state(self) -> dict[str, Any]:
        layout = self.batches.layout
        return {
            **self.engine.state_dict(),
            **super().state(),
            "data": self._fingerprint,
            "cursor": list(self.batches.cursor),
            "set_size": self.samples.size,
            "is_between_passes": self._current is not None,
            "shrunk_to": None if layout == self._initial_layout else layout.micro_batch,
            "hooks_edit_batch": self._hooks_edit_batch,
        }

    def before_optimizer_step(self, optimizer: Any) -> None:
        self.engine.before_step(optimizer)
        self._has_stepped = True

    def _summary(self) -> Summary:
        summary, name = counts_of(self.engine), type(self.schedule).__name__
        if summary.largest_batch_size == summary.first_batch_size:
            summary = replace(summary, notes=(f"{name} kept the batch at its first size.",))
        return summary

    # Setting up

    def _record_loader(self, loader: Any) -> None:
        self._loader = plain_loader(loader)
        interval = self.trainer.val_check_interval
        if isinstance(interval, float) and interval < 1 and not isinstance(loader.dataset, Sized):
            raise InputError(
                "A fractional val_check_interval needs a data set with a length. "
                "Give it as a number of steps."
            )

    @contextmanager
    def _prepared(self) -> Iterator[None]:
        access, ranks, state = self.access, self.measured.ranks, self._state
        seed = loader_seed(self._loader) if self.options.seed is None else int(self.options.seed)
        self.samples = samples_of(self._loader, ranks.gather(state.get("seed", seed))[0])
        limit, length = self.trainer.limit_train_batches, self.trainer.num_training_batches
        self._epoch_limit: float = limit if isinstance(limit, int) else math.inf
        self._ddp = access.ddp()
        self._call_after_backward_hooks = access.defer_after_backward_hooks()
        access.before_epoch_hooks(lambda: access.set_epoch_length(length))
        self._edits = BatchEdits(self.trainer)
        access.before_batch_hooks(self._edits.record)
        with kept_random_state(ranks.device), closing(self.samples):
            schedule, wish = self.options.schedule, self.options.set_step_size
            self._owns_step_size = compatibility.owns_step_size(self.trainer, schedule, wish)
            if state:
                saved_state.check_same_rule(state, schedule, keeps_recipe=False)
            self._fingerprint = checked_fingerprint(self.samples, ranks, state)
            if state:
                self.resuming.resume_at(
                    self.position,
                    (self.trainer.global_step, self.trainer.global_step),
                    state["logged_values"],
                    prepare=partial(access.announce_step, self.position),
                    is_between_passes=state.get("is_between_passes", False),
                )
            # This frame lasts as long as the run, and the state may be as large as the model.
            del state
            yield

    def _start(self) -> None:
        options, ranks, state = self.options, self.measured.ranks, self._state
        loader_size = self._loader.batch_sampler.batch_size
        if options.micro_batch == "auto":
            micro_batch = fitting_micro_batch(
                self.measured, bytes_per_sample(self.measured, self.samples)
            )
        else:
            micro_batch = options.micro_batch or loader_size
        is_whole = options.micro_batch is None
        self._initial_layout = Layout(micro_batch, ranks.rank, ranks.count, is_whole)
        first_size = loader_size * (ranks.count if is_whole else 1)
        self._make_probe(self._initial_layout, self._owns_step_size)
        self.engine = ResizedEngine(self.schedule, self.probe, self._owns_step_size, self._scaler())
        if state:
            self.engine.load_state_dict(state)
        else:
            first = first_size if options.start_at_loader_size else None
            with self._measured_constants(self._owns_step_size) as constants:
                optimizer = self.trainer.optimizers[0]
                self.engine.start_with(constants, optimizer, self.samples.size, first)
        may_shrink = not isinstance(options.micro_batch, int)
        self.batches = MicroBatches(self.schedule, self.probe, self.samples, may_shrink)
        if state:
            self.batches.cursor, self.samples.size = Cursor(*state["cursor"]), state["set_size"]
            self._hooks_edit_batch = state.get("hooks_edit_batch", False)
            if may_shrink and state.get("shrunk_to"):
                self.batches.shrink_to(state["shrunk_to"])
        self.batches.check_single_sample()

    # One update, from the outside in

    def _run_batch(self, original: Callable[[Any], None], fetcher: Any) -> None:
        """Choose the update's size, and let Lightning take one step."""
        self.start()
        access, batches = self.access, self.batches
        if self._is_first_batch and not self.position.is_over:
            access.continue_epoch_at(self.position.steps)
        if self._is_first_batch or not access.steps_in_epoch():
            batches.start_epoch()
        self._is_first_batch = False
        if skips_backward(self.trainer):
            self._refresh_batch_norm(original)
            return
        self._size, self._steps = batches.next_size(), access.steps_in_epoch() + 1
        batches.prepare(self._size)
        length = self._steps - 1 + batches.steps_left(self._size)
        access.set_epoch_length(min(length, self._epoch_limit))
        first = self._take_first(batches.of(self._size))
        ends_epoch = self._announce_position().is_over
        try:
            original(OneBatch(lambda: (first.batch, ends_epoch)))
        except StopIteration:
            # The module's `on_train_batch_start` has ended the epoch.
            self._current = self._remaining = None
            raise
        if first.batch is None:
            self._advance()

    def _optimize(
        self, original: Callable[..., Any], optimizer: Any, index: int, arguments: dict[str, Any]
    ) -> Any:
        """Call the module's `optimizer_step`, and return the outputs for `on_train_batch_end`."""
        batch = arguments["batch"]
        self._hooks_edit_batch |= self._edits.is_edited(batch)
        self._evaluations, self._has_stepped = 0, False
        if skips_backward(self.trainer):
            self._accumulate(batch)
            return self._outputs
        self.engine.begin_update(self._size)
        self.access.optimizer_step(partial(self._closure, batch))
        if not self._evaluations:
            raise InputError("optimizer_step must call its closure, or pass it to optimizer.step.")
        self._advance()
        if self._has_stepped:
            self.engine.finish(is_made=not self.engine.has_overflowed)
        outputs, self._outputs = self._outputs, {}
        return outputs

    def _closure(self, first_batch: Any) -> Tensor | None:
        """Compute the update's gradient, and return its loss. L-BFGS calls this several times."""
        self.engine.evaluate_again()
        while not self._accumulate_within_memory(first_batch):
            free_memory()
            self.engine.begin_update(self._size)
        self._evaluations += 1
        if (loss := self.engine.loss) is not None:
            self._call_after_backward_hooks(loss)
            if self._current is not None and self._current.rounds > 1:
                self._outputs["loss"] = loss / (self.engine.weight or 1)
        return loss

    def _accumulate_within_memory(self, first_batch: Any) -> bool:
        """Return False if memory ran out, and the micro-batches have been made smaller."""
        try:
            self._accumulate(first_batch)
        except Exception as error:
            assert self._current is not None
            can_retry = self.measured.ranks.count == 1 and not self._evaluations
            if not (can_retry and self.batches.shrinks_after(error, self._current.counted)):
                raise
            return False
        return True

    def _accumulate(self, first_batch: Any) -> None:
        """Run the forward and the backward pass of each micro-batch."""
        logs, samples = StepLogs(self.access), 0
        for index, (current, batch) in enumerate(self._on_device(first_batch)):
            if self.schedule.reads_noise and current.weight and not self._evaluations:
                self.probe.record_batch(batch, current.counted)
            with self._synchronised(current):
                outputs = self.access.forward_and_backward(batch, zero_grad=index == 0)
            if index == 0:
                # These go to `on_train_batch_end`, so they must match the batch that it gets.
                self._outputs = outputs
            if current.rounds > 1:
                logs.add_micro_batch(current.counted)
                samples += current.counted
        if samples:
            self.access.set_logged_batch_size(samples)

    def _on_device(self, first_batch: Any) -> Iterator[tuple[MicroBatch, Any]]:
        """Yield each of the update's micro-batches, with its batch on the device."""
        remaining, self._remaining = self._remaining, None
        assert self._current is not None
        if remaining is not None or self.batches.layout.rounds(self._size) == 1:
            yield self._current, first_batch
        else:
            # A split batch is read again, since all of it may not fit in memory.
            remaining = self.batches.of(self._size)
        for current in remaining or ():
            self._current = current
            if current.batch is not None:
                batch = self.access.begin_micro_batch(current.batch)
                if self._hooks_edit_batch:
                    self.access.call_batch_start_hooks(self._edits.owners, batch)
                yield current, batch

    @contextmanager
    def _synchronised(self, current: MicroBatch) -> Iterator[None]:
        """Let DDP average the gradients only in the update's last micro-batch."""
        if (ddp := self._ddp) is None:
            yield
            return
        # A static graph is recorded in the first forward pass, which must therefore synchronise.
        syncs = current.number == current.rounds or (ddp.static_graph and not self._has_synced)
        self._has_synced = True
        with nullcontext() if syncs else ddp.no_sync():
            yield

    def _backward(self, original: Callable[..., Any], loss: Any, *args: Any, **kw: Any) -> Any:
        current, optimizer = self._current, self.trainer.optimizers[0]
        assert current is not None
        weighted = loss if current.weight == 1 else loss * current.weight
        original(weighted, *args, **kw)
        weight = 0.0 if self._evaluations else current.weight
        is_halfway = current.number == current.rounds // 2
        self.engine.after_backward(optimizer, weighted, weight, is_halfway)
        return loss.detach()

    def _refresh_batch_norm(self, original: Callable[[Any], None]) -> None:
        """Pass over all the samples with no update, as StochasticWeightAveraging asks."""
        chunks = self.samples.draw(None, "refresh", self.batches.layout)
        first = self._take_first(MicroBatch(*chunk, 0.0, number=1, rounds=2) for chunk in chunks)
        original(OneBatch(lambda: (first.batch, False)))
        self._current = None
        self.position = EpochPosition(self.trainer.current_epoch, 1, True, True)
        self.access.announce_step(self.position)

    # Keeping the position

    def _take_first(self, micro_batches: Iterator[MicroBatch]) -> MicroBatch:
        """Return the micro-batch for Lightning to fetch. It would skip the whole step for None."""
        for first in micro_batches:
            if first.batch is not None:
                break
        self._current, self._remaining = first, micro_batches
        return first

    def _advance(self) -> None:
        # Whether a stream has ended is known only now that all of the batch has been read.
        self.position = self._announce_position()
        self.batches.move_on(self._size)
        self._current = self._remaining = None

    def _announce_position(self) -> EpochPosition:
        """Tell Lightning where the update in progress will leave the epoch, and return that."""
        cursor, set_size = self.batches.cursor, self.samples.size
        is_over = self.samples.ends_pass(cursor, self._size) or self._steps >= self._epoch_limit
        interval = self.trainer.val_check_interval
        if isinstance(interval, float) and 0 < interval < 1 and set_size:
            offsets = cursor.offset, min(cursor.offset + self._size, set_size)
            before, after = (int(offset / set_size / interval + 1e-9) for offset in offsets)
            validates = after > before
        else:
            validates = is_over
        position = EpochPosition(self.trainer.current_epoch, self._steps, is_over, validates)
        self.access.announce_step(position)
        return position

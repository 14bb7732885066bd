"""Without `keep_recipe`: Lightning's steps are updates, whose batches have the schedule's size."""

import math
import warnings
from collections.abc import Callable, Iterator, Sized
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import torch

from tsa.errors import InputError
from tsa.integrations.lightning import compatibility
from tsa.integrations.lightning.fit import Fit
from tsa.integrations.lightning.hooks import class_names, defines
from tsa.integrations.lightning.internals import EpochPosition, OneBatch, Unread, skips_backward
from tsa.integrations.lightning.step_logs import StepLogs
from tsa.optim import saved_state
from tsa.optim.summary import Summary
from tsa.resizing.adopt import own_batch_size, own_seed, plain_loader, samples_of
from tsa.resizing.layout import Layout
from tsa.resizing.micro_batches import MicroBatch, MicroBatches
from tsa.resizing.order import Cursor
from tsa.resizing.probes.footprint import bytes_per_sample, fitting_micro_batch, free_memory
from tsa.resizing.probes.measured_model import loss_in
from tsa.resizing.probes.moving_state import MovingState
from tsa.resizing.same_data import checked_fingerprint
from tsa.resizing.samples import Samples
from tsa.resizing.session import ResizedSession
from tsa.seeds import kept_random_state

# A teacher that starts as a copy of the weights moves only once they have.
_WATCHED_UPDATES = 3


class ResizedFit(Fit):
    """All the micro-batches of an update have its batch index, and Lightning accumulates over them.

    An epoch is one pass over the samples. It ends with the update that holds the last one, whose
    batch is filled up from the next pass.
    """

    samples: Samples
    session: ResizedSession

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._current: MicroBatch | None = None
        self._is_first_batch = True
        self._is_stepping = self._is_synced_once = self._has_warned = False
        self._watches_left = _WATCHED_UPDATES
        self._whole_loss: torch.Tensor | None = None
        self._logs: StepLogs | None = None
        loading = self.loading
        loading.tap_iteration(lambda: [Unread(loader) for loader in loading.loaders], lambda: True)

    def state(self) -> dict[str, Any]:
        return {
            **self.session.state_dict(),
            **super().state(),
            "data": self._data,
            "cursor": list(self.batches.cursor),
            "set_size": self.samples.size,
            "is_between_passes": self._more_will_come(),
            "shrunk_to": None
            if self.batches.layout == self._layout
            else self.batches.layout.micro_batch,
        }

    def _summary(self) -> Summary:
        summary, name = self.session.summary(), type(self.schedule).__name__
        if summary.largest_batch_size == summary.first_batch_size:
            summary = replace(summary, notes=(f"{name} kept the batch at its first size.",))
        return summary

    def before_optimizer_step(self, optimizer: Any) -> None:
        self.session.before_step(optimizer)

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
        access, ranks, state = self.access, self.measured.ranks, self._state
        seed = own_seed(self._loader) if self.options.seed is None else int(self.options.seed)
        self.samples = samples_of(self._loader, ranks.gather(state.get("seed", seed))[0])
        limit, length = self.trainer.limit_train_batches, self.trainer.num_training_batches
        self._epoch_limit: float = limit if isinstance(limit, int) else math.inf
        access.wrap(self.trainer.strategy, "optimizer_step", self._optimizer_step)
        self._ddp = access.ddp()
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
        options, ranks, state = self.options, self.measured.ranks, self._state
        loader_size = own_batch_size(self._loader)
        if options.micro_batch == "auto":
            micro_batch = fitting_micro_batch(
                self.measured, bytes_per_sample(self.measured, self.samples)
            )
        else:
            micro_batch = options.micro_batch or loader_size
        is_whole = options.micro_batch is None
        self._layout = layout = Layout(micro_batch, ranks.rank, ranks.count, is_whole)
        first_size = loader_size * (ranks.count if is_whole else 1)
        self._make_probe(layout, self._owns_step_size)
        self.session = ResizedSession(
            self.schedule, self.probe, self._owns_step_size, self._scaler()
        )
        if state:
            self.session.load_state_dict(state)
        else:
            first = first_size if options.start_at_loader_size else None
            with self._measured_constants(self._owns_step_size) as constants:
                optimizer = self.trainer.optimizers[0]
                self.session.start_with(constants, optimizer, self.samples.size, first)
        may_shrink = not isinstance(options.micro_batch, int)
        self.batches = MicroBatches(self.schedule, self.probe, self.samples, may_shrink)
        if state:
            self.batches.cursor, self.samples.size = Cursor(*state["cursor"]), state["set_size"]
            if may_shrink and state.get("shrunk_to"):
                self.batches.shrink_to(state["shrunk_to"])
        self.batches.check_single_sample()

    def _run_batch(self, original: Callable[[Any], None], fetcher: Any) -> None:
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
        self._size = size = batches.next_size()
        batches.prepare(size)
        length = access.steps_in_epoch() + batches.steps_left(size)
        access.set_epoch_length(min(length, self._epoch_limit))
        mark = access.mark()
        while not self._has_updated(original, mark):
            free_memory()

    def _has_updated(self, original: Callable[[Any], None], mark: tuple[int, int]) -> bool:
        """False if memory ran out, and the update is to be made again in smaller parts."""
        access, size = self.access, self._size
        self.session.begin_update(size)
        self._is_stepping = False
        is_split = self.batches.layout.rounds(size) > 1
        self._logs = StepLogs(access) if is_split else None
        try:
            for current in self.batches.of(size):
                self._current = current
                if current.number > 1:
                    access.rewind(mark)
                self._run_micro_batch(original, current)
        except StopIteration:
            # The module's `on_train_batch_start` has ended the epoch.
            self._current = None
            raise
        except Exception as error:
            failed = self._current.counted if self._current and not self._is_stepping else 0
            if self.measured.ranks.count > 1 or not self.batches.shrinks_after(error, failed):
                raise
            access.rewind(mark)
            return False
        if not self._is_stepping:
            # The last micro-batch was empty, or the module's `optimizer_step` left the step out.
            self._move_on()
        self._current = None
        return True

    def _run_micro_batch(self, original: Callable[[Any], None], current: MicroBatch) -> None:
        if current.is_last:
            self._next_position = self._position_after(self._size)
            self.access.announce_step(self._next_position)
        ends_epoch = current.is_last and self._next_position.is_over
        # What moves once an update moves at its first micro-batch or its last.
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
        return self._current is not None and not self._current.is_last

    def _some_have_come(self) -> bool:
        return self._current is not None and self._current.number > 1

    def _watch(self) -> MovingState | None:
        """During the first updates, a watch on what the user's code moves with each micro-batch."""
        if self._watches_left <= 0:
            return None
        owners = {type(self.access.module).__name__: self.access.module}
        for callback in self.trainer.callbacks:
            is_ours = type(callback).__module__.startswith("tsa.")
            if not (is_ours or "WeightAveraging" in class_names(callback)):
                owners[type(callback).__name__] = callback
        trained = [p for o in self.trainer.optimizers for g in o.param_groups for p in g["params"]]
        return MovingState(owners, trained)

    def _optimize(self, original: Callable[..., Any], *arguments: Any) -> Any:
        outputs = original(*arguments)
        if self._logs is not None and self._current is not None:
            self._logs.add_micro_batch(self._current.counted)
            if self._current.is_last and outputs and self._whole_loss is not None:
                outputs["loss"] = self._whole_loss / (self.session.weight or 1)
        return outputs

    def _forward(self, original: Callable[..., Any], *arguments: Any) -> Any:
        """DDP decides in the forward pass whether the backward pass will average gradients."""
        assert self._current is not None
        if self.schedule.reads_noise and not self._is_stepping:
            self.probe.note_batch(arguments[0], self._current.counted)
        if (ddp := self._ddp) is None:
            return super()._forward(original, *arguments)
        # A static graph is recorded in the first forward pass, which fails if that is held back.
        syncs = self._current.is_last or (ddp.static_graph and not self._is_synced_once)
        self._is_synced_once = True
        before, ddp.require_backward_grad_sync = ddp.require_backward_grad_sync, syncs
        try:
            return super()._forward(original, *arguments)
        finally:
            ddp.require_backward_grad_sync = before

    def _backward(self, original: Callable[..., Any], loss: Any, *args: Any, **kw: Any) -> Any:
        current, optimizer = self._current, self.trainer.optimizers[0]
        assert current is not None
        weighted = loss if current.weight == 1 else loss * current.weight
        if current.number == 1 < current.rounds:
            self._warn_of_edits()
        original(weighted, *args, **kw)
        weight, is_halfway = (
            current.weight * (not self._is_stepping),
            current.number == current.rounds // 2,
        )
        self.session.after_backward(optimizer, weighted, weight, is_halfway)
        return loss.detach()

    def _warn_of_edits(self) -> None:
        owners = [self.access.module, *self.trainer.callbacks]
        if not self._has_warned and any(defines(each, "on_after_backward") for each in owners):
            warnings.warn(
                "on_after_backward runs for each micro-batch, on the sum so far, so what it adds "
                "to the gradient counts several times. Edit the gradient in "
                "on_before_optimizer_step, or use keep_recipe=True.",
                stacklevel=2,
            )
        self._has_warned = True

    def _optimizer_step(
        self, original: Callable[..., Any], optimizer: Any, closure: Any, *args: Any, **kw: Any
    ) -> Any:
        def whole_batch() -> Any:
            if self._is_stepping and self._some_have_come():
                self._run_again(optimizer)
            elif self._is_stepping:
                return closure()
            else:
                closure()
                self._whole_loss = self.session.loss
            self._is_stepping = True
            return self.session.loss

        output = original(optimizer, whole_batch, *args, **kw)
        self._move_on()
        self.session.after_step()
        return output

    def _run_again(self, optimizer: torch.optim.Optimizer) -> None:
        """An optimizer such as L-BFGS evaluates the same batch several times."""
        optimizer.zero_grad()
        self.session.evaluate_again()
        with torch.enable_grad(), self.measured.muted():
            for current in self.batches.of(self._size):
                self._current = current
                loss = loss_in(self.access.forward_aside(current.batch))
                if loss is not None:
                    self.trainer.strategy.backward(loss, optimizer)

    def _move_on(self) -> None:
        self.batches.move_on(self._size)
        self.position = self._next_position

    def _refresh_batch_norm(self, original: Callable[[Any], None]) -> None:
        """One pass over the samples with no update, as StochasticWeightAveraging asks."""
        access, mark = self.access, self.access.mark()
        for batch, counted in self.samples.draw(None, "refresh", self.batches.layout):
            access.rewind(mark)
            self._current = MicroBatch(batch, counted, 0.0, number=1, rounds=2)
            original(OneBatch(lambda batch=batch: (batch, False)))  # type: ignore[misc]
        self._current = None
        self.position = EpochPosition(self.trainer.current_epoch, 1, True, True)
        access.announce_step(self.position)

    def _position_after(self, batch_size: int) -> EpochPosition:
        trainer, cursor = self.trainer, self.batches.cursor
        steps = self.access.steps_in_epoch() + 1
        is_over = self.samples.ends_pass(cursor, batch_size) or steps >= self._epoch_limit
        share, size = trainer.val_check_interval, self.samples.size
        if isinstance(share, float) and 0 < share < 1 and size:
            before, after = cursor.offset, min(cursor.offset + batch_size, size)
            is_due = int(after / size / share + 1e-9) > int(before / size / share + 1e-9)
        else:
            is_due = is_over
        return EpochPosition(trainer.current_epoch, steps, is_over, is_due)

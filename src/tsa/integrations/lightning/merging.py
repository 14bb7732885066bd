"""Merges small batches into one forward pass, which then stands for several steps."""

import copy
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from itertools import takewhile
from typing import Any, Literal

from torch import Tensor, nn

from tsa.batching.lookahead import Item, Lookahead
from tsa.batching.padding import Padding, find_padding
from tsa.batching.pool import Pool, Unpoolable
from tsa.batching.rechecks import Rechecks
from tsa.batching.rows import columns, row_count
from tsa.integrations.lightning.hooks import BATCH_HOOKS, GRADIENT_HOOKS, PACKAGES, defines, home_of
from tsa.integrations.lightning.internals import TrainerAccess, skips_backward
from tsa.measure.footprint import fitting_micro_batch, free_memory, is_out_of_memory, saved_bytes
from tsa.measure.loss_check import compare
from tsa.measure.moving_state import MovingState
from tsa.measure.rehearsal import rehearsal
from tsa.measure.subject import Subject, loss_in
from tsa.optim.engine import Engine
from tsa.optim.scaling import is_adaptive

_MODULE_HOOKS = (*GRADIENT_HOOKS, "backward", "optimizer_zero_grad", "configure_gradient_clipping")
# The hooks of these do nothing at a step at which no log, checkpoint or update is due.
_PERIODIC = ("tqdm_progress", "rich_progress", "model_checkpoint", "timer", "lr_monitor")
_EMPTY = ("core.hooks", "callbacks.callback", "pytorch_lightning.", "lightning.callback")


class _Refusal(Exception):
    """Merging would change the run."""


class _NewGraph(Exception):
    """The merged forward pass computed something that has not been checked."""


class Merger:
    """The first of the merged steps computes the mean gradient of them all.

    The others still go through Lightning's loop, with their own batches, hooks and schedulers, and
    only their forward and backward passes are left out. A hook that needs each step's gradient
    rules merging out.

    Attributes:
        most: the most steps in one forward pass, as all processes have agreed.
        obstacle: why that is 1.
    """

    def __init__(
        self,
        access: TrainerAccess,
        subject: Subject,
        engine: Engine,
        micro_batch: int | Literal["auto"] | None,
        size: int,
    ) -> None:
        self.access, self.subject, self.engine = access, subject, engine
        self.trainer, self.controller = access.trainer, engine.controller
        self.micro_batch, self.size = micro_batch, size
        self.rechecks = Rechecks()
        self.most = self.merged_steps = 0
        self.obstacle: str | None = None
        self._limit = 1 << 30
        self._paddings: list[Padding] = []
        self._outputs: dict[str, Any] = {}
        self._others: list[Item] = []
        self._earlier: list[Any] = []
        self._apart: list[Any] | None = None
        self._merged: Any = None
        self._as_fetched: list[Any] = []
        self._is_watched = self._has_gradient = self._is_compiled = False
        self._is_quiet = self._has_listeners = False
        self._versions: list[tuple[Tensor, int]] = []
        self._norms: list[Any] = []
        if micro_batch is None:
            return
        if micro_batch != "auto" and micro_batch < size:
            warnings.warn(
                f"micro_batch={micro_batch} has no effect: under keep_recipe a forward pass holds "
                f"at least one of the loader's batches, which have {size} samples.",
                stacklevel=2,
            )
        access.wrap(self.trainer.strategy, "batch_to_device", self._note_fetched)
        access.wrap(self.trainer.strategy, "optimizer_step", self._step)

    def notes(self) -> list[str]:
        if self.micro_batch is None:
            return ['micro_batch="auto" would regroup padded batches, and merge small ones.']
        return [f"Nothing was merged: {self.obstacle}."] if self.obstacle else []

    def begin_epoch(self, size: int, is_resumed: bool) -> None:
        if size != self.size:
            self.size, self.rechecks.due_at = size, 0
        for checked in () if is_resumed else (self, self.engine.regrouper):
            if checked is not None:
                checked.rechecks.note_epoch(self.controller.steps)
        module = self.access.module
        homes = [
            home_of(o, hook) for o in (module, *self.trainer.callbacks) for hook in BATCH_HOOKS
        ]
        homes = [home for home in homes if not home.endswith(_EMPTY)]
        self._has_listeners = bool(homes or self.trainer.loggers)
        self._is_quiet = not defines(module, "optimizer_step") and all(
            home.endswith(_PERIODIC) or home.startswith("tsa.") for home in homes
        )
        self._is_compiled = self.subject.is_compiled()
        norms = (m for m in module.modules() if isinstance(m, nn.modules.batchnorm._BatchNorm))
        # A compiled graph would be compiled again for each momentum.
        self._norms = [m for m in norms if m.momentum is not None and not self._is_compiled]

    def can_skip_batch(self, upcoming: Lookahead) -> bool:
        """Whether the next batch has had its gradient, and nothing would notice its step."""
        waiting, trainer, access = upcoming.waiting, self.trainer, self.access
        if not (self._is_quiet and waiting and self._is_summed(waiting[0])) or waiting[0].is_last:
            return False
        step, plateaus = trainer.global_step + 1, trainer.lr_scheduler_configs
        return not (
            trainer.world_size > 1
            or (self._has_listeners and self.controller.leading.steps + 1 >= self.controller.k)
            or step == trainer.max_steps
            or access.steps_in_epoch() + 1 == trainer.num_training_batches
            or access.batches_to_validation() == 1
            or (
                trainer.loggers
                and (access.logged_steps() + 1) % (trainer.log_every_n_steps or 1) == 0
            )
            or any(step % period == 0 for period in access.checkpoint_periods())
            or any(config.reduce_on_plateau and config.interval == "step" for config in plateaus)
        )

    def prepare(self, upcoming: Lookahead, place: int, each: int) -> None:
        """Choose the batches to merge with the next, which has that place in a step of `each`."""
        controller, self._others = self.controller, []
        if self.micro_batch is None or upcoming.waiting[0].role == "merged":
            return
        if place == 0:
            self._earlier = []
            if (
                controller.begins_update
                and self.engine.may_grow
                and max(self._limit, self.most) > 1
            ):
                self._check(upcoming)
            controller.cost.merged = max(1, self.most)
            controller.merged = self._count(upcoming, each)
        if (count := controller.merged) > 1:
            start = each - place + place * (count - 1)
            self._others = upcoming.peek(start + count - 1)[start:]
            batches = [item.batch for item in (upcoming.waiting[0], *self._others)]
            self._merged = Pool(batches, self._paddings).batch()

    def optimize(self, run: Callable[[], Any], arguments: dict[str, Any], item: Item) -> Any:
        """A batch's forward pass, backward pass and step."""
        controller, others = self.controller, self._others
        if self._is_edited(arguments.get("batch")):
            self._stop("on_train_batch_start edits the batch")
            if others and not self._earlier and self.trainer.world_size == 1:
                controller.merged, others = 1, []
        if self._is_summed(item):
            self._count_step()
            return dict(self._outputs)
        if not others:
            self._others = []
            return run()
        before = controller.leading.k, controller.leading.past
        self._outputs = outputs = self._run_merged(run, arguments)
        self._earlier += [each.batch for each in (item, *others)]
        for other in others:
            other.role = "merged"
        if self.access.is_accumulating():
            return outputs
        if before != (controller.leading.k, controller.leading.past):
            self.merged_steps += controller.merged
        else:
            # The module or a loss scaler skipped the step, which must not cost the others theirs.
            for other in others:
                other.role = "own"
            if not controller.reduction.has_scaler:
                self._stop("the module skips steps")
        is_edited = any(gradient._version != version for gradient, version in self._versions)
        if is_edited and not (controller.reduction.has_scaler or self._is_adaptive()):
            self._stop("the gradient is edited before the step, and the optimizer is not adaptive")
        self._versions = []
        return outputs

    def forward(self, run: Callable[[], Any]) -> Any:
        """Around each `training_step`."""
        checked = self.engine.regrouper
        rechecks = checked.rechecks if checked and checked.denominator else self.rechecks
        is_merged = bool(self._others) and self._apart is None
        rechecks.before_forward()
        with self._watched() if is_merged else nullcontext():
            output = run()
        if rechecks.after_forward() and is_merged:
            raise _NewGraph
        return output

    def backward(self, run: Callable[[Tensor], None], loss: Tensor) -> None:
        if (apart := self._apart) is None:
            run(loss)
        else:
            count, each = self.controller.merged, self.trainer.accumulate_grad_batches
            run(loss / count)
            with self.subject.muted():
                for batch in apart:
                    if (other := loss_in(self.access.forward_aside(batch))) is not None:
                        run(other / (count * each))
        self._has_gradient = True
        if self._others:
            found = (p.grad for p in self.controller.leading.parameters() if p.grad is not None)
            self._versions = [(gradient, gradient._version) for gradient in found]

    def state_dict(self) -> dict[str, Any]:
        return {
            "micro_batch": self.micro_batch,
            "rechecks": self.rechecks.state_dict(),
            "verdict": [self.most, self._limit, self.obstacle, self._is_watched, self.merged_steps],
            "paddings": [padding.plain() for padding in self._paddings],
            "loss": self._outputs.get("loss"),
        }

    def load_state_dict(self, state: dict[str, Any] | None) -> None:
        if state and state["loss"] is not None:
            self._outputs = {"loss": state["loss"].to(self.subject.ranks.device)}
        if state and state["micro_batch"] == self.micro_batch:
            self.rechecks.load_state_dict(state["rechecks"])
            verdict = state["verdict"]
            self.most, self._limit, self.obstacle, self._is_watched, self.merged_steps = verdict
            self._paddings = [Padding.from_plain(plain) for plain in state["paddings"]]
            self.controller.cost.merged = max(1, self.most)

    # One merged forward pass

    def _is_summed(self, item: Item) -> bool:
        """An update that came early, as for a new optimizer, has left the later batches out."""
        leading = self.controller.leading
        return item.role == "merged" and leading.k > leading.steps

    def _count(self, upcoming: Lookahead, each: int) -> int:
        """The steps to merge. All processes come to the same number."""
        controller, reduction = self.controller, self.controller.reduction
        count = min(self.most, controller.steps_to_update, controller.steps_to_halfway or self.most)
        if count < 2 or (reduction.ddp is not None and not reduction.is_local):
            return 1
        if controller.stand_ins[0].has_hooks():
            self._stop("the optimizer has a step hook")
        items = upcoming.peek(min(count, self._limit) * each)
        shape = self._shape(items[0])
        count = len(list(takewhile(lambda item: self._shape(item) == shape, items))) // each
        # A new graph is checked as the next update begins, and is not merged until then.
        count = count if self.rechecks.due_at else 1
        if self.trainer.world_size > 1:
            count, self._limit = (-n for n in self.subject.ranks.most([-count, -self._limit]))
        self.most = min(self.most, self._limit)
        return 1 << (max(1, count).bit_length() - 1) if self._is_compiled else max(1, count)

    def _shape(self, item: Item) -> list[Any]:
        """Equal for batches that can be merged. Other sizes would be weighted wrongly."""
        padded = {member.column for padding in self._paddings for member in padding.members}
        return [item.role] + [
            len(x) if i in padded or isinstance(x, list | tuple) else getattr(x, "shape", x)
            for i, x in enumerate(columns(item.batch))
        ]

    def _run_merged(self, run: Callable[[], Any], arguments: dict[str, Any]) -> Any:
        access, own, logged = self.access, arguments["batch"], []
        merged, self._merged, self._has_gradient = self._merged, None, False
        try:
            arguments["batch"] = access.as_present_batch(access.to_device(merged))
            with self._logs_counted(logged):
                return run()
        except Exception as error:
            is_new = isinstance(error, _NewGraph)
            is_whole = len(self._earlier) == self.controller.merged * self._place()
            if self._has_gradient or not is_whole or not (is_new or is_out_of_memory(error)):
                raise
        # Out of the handler, whose traceback holds the memory.
        arguments["batch"] = access.as_present_batch(own)
        access.module.zero_grad()
        if not is_new:
            self._limit = max(1, self.controller.merged // 2)
            self.obstacle = "a larger forward pass ran out of memory"
            free_memory()
            warnings.warn(
                f"A forward pass of {self.controller.merged * self.size} samples ran out of "
                f"memory. They now have at most {self._limit * self.size}, and nothing is lost.",
                stacklevel=2,
            )
        if (ddp := access.ddp()) is not None:
            # The buffers were broadcast as the failed forward pass began.
            ddp.require_forward_param_sync = False
        self._apart = [*self._earlier, *(item.batch for item in self._others)]
        try:
            with self._logs_counted([], skipped=len(logged)):
                return run()
        finally:
            self._apart = None

    def _place(self) -> int:
        return (self.access.steps_in_epoch() - 1) % self.trainer.accumulate_grad_batches

    @contextmanager
    def _logs_counted(self, calls: list[None], skipped: int = 0) -> Iterator[None]:
        """What is logged twice would count twice, or wait for processes that have gone on."""
        module, attributes = self.access.module, vars(self.access.module)
        own, was_set = module.log, "log" in attributes

        def log(*args: Any, **kwargs: Any) -> None:
            calls.append(None)
            if len(calls) > skipped:
                own(*args, **kwargs)

        # A compiled step would be compiled again for each new function.
        attributes.update({} if self._is_compiled else {"log": log})
        try:
            yield
        finally:
            attributes.update(log=own) if was_set else attributes.pop("log", None)

    @contextmanager
    def _watched(self) -> Iterator[None]:
        """BatchNorm forgets as much as in the merged steps. Nothing else may move."""
        watch = self._moving_state() if self._is_watched else None
        momenta = [norm.momentum for norm in self._norms]
        for norm in self._norms:
            norm.momentum = 1 - (1 - norm.momentum) ** self.controller.merged
        try:
            yield
        finally:
            for norm, momentum in zip(self._norms, momenta, strict=True):
                norm.momentum = momentum
        if watch and (name := watch.moved()):
            self._stop(f"training_step changes {name}")

    def _count_step(self) -> None:
        if not self.access.is_accumulating():
            self.controller.is_covered = True
            self.access.step_without_closure(self._outputs.get("loss"))
            self._step(None)

    def _step(self, original: Any, *args: Any, **kwargs: Any) -> Any:
        """The strategy's `optimizer_step`, which a step with no gradient of its own only counts."""
        if not self.controller.is_covered:
            return original and original(*args, **kwargs)
        return self.controller.count_step()

    def _note_fetched(self, original: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        batch = original(*args, **kwargs)
        if self.most > 1 and not self._is_quiet and self.trainer.training:
            self._as_fetched = _identities(batch)
        return batch

    def _is_edited(self, batch: Any) -> bool:
        fetched, self._as_fetched = self._as_fetched, []
        return bool(fetched) and fetched[0] == id(batch) and fetched != _identities(batch)

    # Whether to merge

    def _check(self, upcoming: Lookahead) -> None:
        ranks, step = self.subject.ranks, self.controller.steps
        is_due = self.rechecks.is_due(step)
        if ranks.all(not is_due) if self.most > 1 else not is_due:
            return
        most, self.obstacle = 1, self.obstacle if self._limit == 1 else self._obstacle()
        try:
            batches = [] if self.obstacle else self._pair(upcoming)
            if ranks.all(len(batches) == 2):
                most = self._checked_count(batches)
        except _Refusal as refusal:
            self._stop(str(refusal))
        except Exception as error:
            self.obstacle = f"a check on two merged batches failed with {error!r}"
        if ranks.count > 1:
            most, self._limit = (-n for n in ranks.most([-most, -self._limit]))
        self.most = min(most, self._limit)
        self.rechecks.note_check(step, has_found=self.most > 1)
        if self.obstacle and self.micro_batch != "auto" and self.rechecks.misses == 1:
            warnings.warn(
                f"micro_batch={self.micro_batch} has no effect: {self.obstacle}.", stacklevel=2
            )

    def _obstacle(self) -> str | None:
        module, trainer, regrouper = self.access.module, self.trainer, self.engine.regrouper
        hooks = [f"{type(module).__name__}.{h}" for h in _MODULE_HOOKS if defines(module, h)]
        for callback in trainer.callbacks:
            homes = {hook: home_of(callback, hook) for hook in GRADIENT_HOOKS}
            hooks += [
                f"{type(callback).__name__}.{h}" for h in homes if not homes[h].endswith(_EMPTY)
            ]
        is_synced = any(isinstance(m, nn.SyncBatchNorm) for m in module.modules())
        obstacles = {
            "the batches are regrouped": regrouper is not None and regrouper.denominator,
            "the module optimizes by hand": not module.automatic_optimization,
            "the model is sharded": self.engine.feedback.is_sharded,
            "SyncBatchNorm needs every process in each forward pass": is_synced,
            f"{hooks and hooks[0]} needs each step's own gradient": hooks,
            "a larger batch would be clipped less, and the optimizer is not adaptive": (
                trainer.gradient_clip_val and not self._is_adaptive()
            ),
            "BatchNorm's statistics are being refreshed": skips_backward(trainer),
        }
        return next((obstacle for obstacle, applies in obstacles.items() if applies), None)

    def _pair(self, upcoming: Lookahead) -> list[Any]:
        """The next two batches, if they can be merged."""
        try:
            Pool([upcoming.waiting[0].batch])
            batches = [item.batch for item in upcoming.peek(2)]
            if self.micro_batch != "auto":
                found = find_padding([columns(batch) for batch in batches])
                self._paddings = [padding for padding in found if not padding.is_fixed]
            return batches if len(set(Pool(batches, self._paddings).sizes)) == 1 else []
        except Unpoolable:
            self.obstacle = "the batches differ in shape, or are not tensors with a row a sample"
            return []

    def _checked_count(self, batches: list[Any]) -> int:
        subject, size = self.subject, row_count(batches[0]) or self.size
        if isinstance(self.micro_batch, int):
            most = self.micro_batch // size
        else:
            with rehearsal(subject):
                sample_bytes = max(1, saved_bytes(subject, copy.deepcopy(batches[0])) // size)
            most = fitting_micro_batch(subject, sample_bytes, agreed=False) // size
        if most < 2:
            self.obstacle = (
                "one batch already fills the device" if self.micro_batch == "auto" else None
            )
            return 1
        subject.batch_index = index = _WatchedIndex(1)
        try:
            found = compare(subject, Pool(batches, self._paddings).batch(), batches)
        finally:
            subject.batch_index = 0
        if found.state:
            raise _Refusal(f"training_step changes {found.state}")
        if index.is_counted:
            raise _Refusal("training_step does something at every so many batches")
        listeners = (self.access.module, *self.trainer.callbacks)
        homes = (home_of(each, "on_train_batch_end") for each in listeners)
        if subject.gives_more and not all(h.startswith(("tsa.", *PACKAGES)) for h in homes):
            raise _Refusal("on_train_batch_end needs each step's own outputs")
        kind = found.dependence([1, 1]) or (subject.has_class_weights() and "weighted by class")
        if kind and self.micro_batch == "auto":
            raise _Refusal(f"the loss is {kind}")
        if kind and not self.rechecks.checks:
            warnings.warn(
                f"The loss of {type(subject.module).__name__}.training_step is {kind}, so "
                f"micro_batch={self.micro_batch} changes what it meant in the recipe. Leave "
                'micro_batch out, or set it to "auto".',
                stacklevel=2,
            )
        self._is_watched = bool(self._moving_state())
        return most

    def _stop(self, reason: str) -> None:
        """For good. The other processes hear of it as they next agree on a count."""
        if self._limit > 1 and self.most > 1 and self.micro_batch != "auto":
            warnings.warn(f"micro_batch={self.micro_batch} has no effect: {reason}.", stacklevel=2)
        self._limit, self.obstacle = 1, reason

    def _moving_state(self) -> MovingState:
        module = self.access.module
        return MovingState({type(module).__name__: module}, self.controller.leading.parameters())

    def _is_adaptive(self) -> bool:
        return is_adaptive(self.controller.leading.optimizer)


class _WatchedIndex(int):
    """A `batch_idx` that notes whether the step counts by it, as in `batch_idx % 10 == 0`."""

    is_counted = False

    def __mod__(self, other: int) -> int:
        self.is_counted = True
        return int(self) % other

    def __add__(self, other: int) -> "_WatchedIndex":
        return self


def _identities(batch: Any) -> list[Any]:
    return [id(batch), *((id(x), getattr(x, "_version", 0)) for x in columns(batch))]

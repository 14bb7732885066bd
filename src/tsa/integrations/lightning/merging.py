"""Merges small batches into one forward pass, which then stands for several steps."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

from torch import Tensor, nn

from tsa.batching.lookahead import Item, Lookahead
from tsa.batching.rows import columns
from tsa.integrations.lightning.concatenation import concatenated, matching_count
from tsa.integrations.lightning.hooks import BATCH_HOOKS, EMPTY_HOOKS_IN, defines, home_of
from tsa.integrations.lightning.merge_check import MergeCheck
from tsa.measure.footprint import free_memory, is_out_of_memory
from tsa.measure.measured_model import loss_in
from tsa.measure.replacing import replaced

# The hooks of these do nothing at a step at which no log, checkpoint or update is due.
_PERIODIC = ("tqdm_progress", "rich_progress", "model_checkpoint", "timer", "lr_monitor")


class _NewGraph(Exception):
    """The merged forward pass computed something that has not been checked."""


class Merger:
    """The first of the merged steps computes the mean gradient of them all.

    The others still go through Lightning's loop, with their own batches, hooks and schedulers, and
    only their forward and backward passes are left out. A hook that needs each step's gradient
    rules merging out.
    """

    def __init__(self, check: MergeCheck) -> None:
        self.check, self.merged_steps = check, 0
        self.access, self.measured = check.access, check.measured
        self.trainer, self.controller = check.trainer, check.controller
        access, micro_batch, size = check.access, check.micro_batch, check.size
        self._outputs: dict[str, Any] = {}
        self._others: list[Item] = []
        self._earlier: list[Any] = []
        self._apart: list[Any] | None = None
        self._merged: Any = None
        self._as_fetched: list[Any] = []
        self._has_gradient = self._is_compiled = False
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
        if self.check.micro_batch is None:
            return ['micro_batch="auto" would merge small batches.']
        return [f"Nothing was merged: {self.check.obstacle}."] if self.check.obstacle else []

    def begin_epoch(self, size: int, is_resumed: bool) -> None:
        if size != self.check.size:
            self.check.size, self.check.rechecks.due_at = size, 0
        if not is_resumed:
            self.check.rechecks.note_epoch(self.controller.steps)
        module = self.access.module
        homes = [
            home_of(o, hook) for o in (module, *self.trainer.callbacks) for hook in BATCH_HOOKS
        ]
        homes = [home for home in homes if not home.endswith(EMPTY_HOOKS_IN)]
        self._has_listeners = bool(homes or self.trainer.loggers)
        self._is_quiet = not defines(module, "optimizer_step") and all(
            home.endswith(_PERIODIC) or home.startswith("tsa.") for home in homes
        )
        self._is_compiled = self.measured.is_compiled()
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
            or (self._has_listeners and self.controller.primary.steps + 1 >= self.controller.k)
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
        if place == 0:
            controller.merged = 1
        if self.check.micro_batch is None or upcoming.waiting[0].is_merged:
            return
        if place == 0:
            self._earlier = []
            if controller.begins_update:
                self.check.run(upcoming)
            controller.cost.merged = max(1, self.check.most)
            controller.merged = self._count(upcoming, each)
        if (count := controller.merged) > 1:
            start = each - place + place * (count - 1)
            self._others = upcoming.peek(start + count - 1)[start:]
            batches = [item.batch for item in (upcoming.waiting[0], *self._others)]
            self._merged = concatenated(batches)

    def optimize(self, run: Callable[[], Any], arguments: dict[str, Any], item: Item) -> Any:
        """A batch's forward pass, backward pass and step."""
        controller, others = self.controller, self._others
        if self._is_edited(arguments.get("batch")):
            self.check.stop("on_train_batch_start edits the batch")
            if others and not self._earlier and self.trainer.world_size == 1:
                controller.merged, others = 1, []
        if self._is_summed(item):
            self._count_step()
            return dict(self._outputs)
        if not others:
            self._others = []
            return run()
        before = controller.primary.k, controller.primary.past
        self._outputs = outputs = self._run_merged(run, arguments)
        self._earlier += [each.batch for each in (item, *others)]
        for other in others:
            other.is_merged = True
        if self.access.is_accumulating():
            return outputs
        if before != (controller.primary.k, controller.primary.past):
            self.merged_steps += controller.merged
        else:
            # The module or a loss scaler skipped the step, which must not cost the others theirs.
            for other in others:
                other.is_merged = False
            if not controller.reduction.has_scaler:
                self.check.stop("the module skips steps")
        is_edited = any(gradient._version != version for gradient, version in self._versions)
        if is_edited and not (controller.reduction.has_scaler or self.check.is_adaptive()):
            self.check.stop(
                "the gradient is edited before the step, and the optimizer is not adaptive"
            )
        self._versions = []
        return outputs

    def forward(self, run: Callable[[], Any]) -> Any:
        """Around each `training_step`."""
        rechecks = self.check.rechecks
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
            with self.measured.muted():
                for batch in apart:
                    if (other := loss_in(self.access.forward_aside(batch))) is not None:
                        run(other / (count * each))
        self._has_gradient = True
        if self._others:
            found = (p.grad for p in self.controller.primary.parameters() if p.grad is not None)
            self._versions = [(gradient, gradient._version) for gradient in found]

    def state_dict(self) -> dict[str, Any]:
        own = {"merged_steps": self.merged_steps, "loss": self._outputs.get("loss")}
        return self.check.state_dict() | own

    def load_state_dict(self, state: dict[str, Any] | None) -> None:
        if state:
            self.check.load_state_dict(state)
            self.merged_steps = state["merged_steps"]
            if state["loss"] is not None:
                self._outputs = {"loss": state["loss"].to(self.measured.ranks.device)}

    # One merged forward pass

    def _is_summed(self, item: Item) -> bool:
        """An update that came early, as for a new optimizer, has left the later batches out."""
        primary = self.controller.primary
        return item.is_merged and primary.k > primary.steps

    def _count(self, upcoming: Lookahead, each: int) -> int:
        """The steps to merge. All processes come to the same number."""
        controller, reduction, check = self.controller, self.controller.reduction, self.check
        count = min(
            check.most, controller.steps_to_update, controller.steps_to_halfway or check.most
        )
        if count < 2 or (reduction.ddp is not None and not reduction.is_local):
            return 1
        if controller.stand_ins[0].has_hooks():
            check.stop("the optimizer has a step hook")
        items = upcoming.peek(min(count, check.limit) * each)
        count = matching_count([item.batch for item in items]) // each
        # A new graph is checked as the next update begins, and is not merged until then.
        count = count if check.rechecks.due_at else 1
        if self.trainer.world_size > 1:
            count, check.limit = (-n for n in self.measured.ranks.most([-count, -check.limit]))
        check.most = min(check.most, check.limit)
        return 1 << (max(1, count).bit_length() - 1) if self._is_compiled else max(1, count)

    def _run_merged(self, run: Callable[[], Any], arguments: dict[str, Any]) -> Any:
        access, own = self.access, arguments["batch"]
        logged: list[None] = []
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
            self.check.limit = max(1, self.controller.merged // 2)
            self.check.obstacle = "a larger forward pass ran out of memory"
            free_memory()
            warnings.warn(
                f"A forward pass of {self.controller.merged * self.check.size} samples ran out of "
                f"memory. They now have at most {self.check.limit * self.check.size}, and nothing "
                "is lost.",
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
        own = self.access.module.log

        def log(*args: Any, **kwargs: Any) -> None:
            calls.append(None)
            if len(calls) > skipped:
                own(*args, **kwargs)

        # A compiled step would be compiled again for each new function.
        with nullcontext() if self._is_compiled else replaced(self.access.module, log=log):
            yield

    @contextmanager
    def _watched(self) -> Iterator[None]:
        """BatchNorm forgets as much as in the merged steps. Nothing else may move."""
        watch = self.check.moving_state() if self.check.is_watched else None
        momenta = [norm.momentum for norm in self._norms]
        for norm in self._norms:
            norm.momentum = 1 - (1 - norm.momentum) ** self.controller.merged
        try:
            yield
        finally:
            for norm, momentum in zip(self._norms, momenta, strict=True):
                norm.momentum = momentum
        if watch and (name := watch.moved()):
            self.check.stop(f"training_step changes {name}")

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
        if self.check.most > 1 and not self._is_quiet and self.trainer.training:
            self._as_fetched = _identities(batch)
        return batch

    def _is_edited(self, batch: Any) -> bool:
        fetched, self._as_fetched = self._as_fetched, []
        return bool(fetched) and fetched[0] == id(batch) and fetched != _identities(batch)


def _identities(batch: Any) -> list[Any]:
    return [id(batch), *((id(x), getattr(x, "_version", 0)) for x in columns(batch).values())]

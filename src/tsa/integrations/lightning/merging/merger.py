"""Merge small batches into one forward pass, which then stands for several steps."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from tsa.integrations.lightning.hooks import (
    BATCH_HOOKS,
    EMPTY_HOOKS_IN,
    BatchEdits,
    defines,
    home_of,
)
from tsa.integrations.lightning.lookahead import Item, Lookahead
from tsa.integrations.lightning.merging.check import MergeCheck
from tsa.integrations.lightning.merging.concatenation import concatenated, matching_count
from tsa.replacing import replaced
from tsa.resizing.probes.footprint import free_memory, is_out_of_memory
from tsa.resizing.probes.measured_model import loss_in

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
        self.trainer, self.engine = check.trainer, check.engine
        access, micro_batch, size = check.access, check.micro_batch, check.size
        # The steps that the present forward pass stands for.
        self._steps = 1
        self._has_scaler = getattr(self.trainer.precision_plugin, "scaler", None) is not None
        self._outputs: dict[str, Any] = {}
        self._others: list[Item] = []
        self._earlier: list[Any] = []
        self._apart: list[Any] | None = None
        self._merged: Any = None
        self._edits = BatchEdits(self.trainer)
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
        access.before_batch_hooks(self._edits.record)

    def notes(self) -> list[str]:
        if self.check.micro_batch is None:
            return ['micro_batch="auto" would merge small batches.']
        return [f"Nothing was merged: {self.check.obstacle}."] if self.check.obstacle else []

    def begin_epoch(self, size: int, is_resumed: bool) -> None:
        self.check.begin_epoch(size, is_resumed)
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
        """Return True if the next batch has had its gradient, and nothing would notice its step."""
        waiting, trainer, access = upcoming.waiting, self.trainer, self.access
        if not (self._is_quiet and waiting and self._is_summed(waiting[0])) or waiting[0].is_last:
            return False
        step, plateaus = trainer.global_step + 1, trainer.lr_scheduler_configs
        return not (
            trainer.world_size > 1
            or (self._has_listeners and self.engine.steps_to_update == 1)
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

    def skip_step(self) -> None:
        self.engine.count_merged_step()
        self.engine.after_step()

    def prepare(self, upcoming: Lookahead, place: int, each: int) -> None:
        """Choose the batches to merge with the next, which has that place in a step of `each`."""
        self._others = []
        if self.check.micro_batch is None:
            return
        self._merge(self._steps if place else 1)
        if upcoming.waiting[0].is_merged:
            return
        if place == 0:
            self._earlier = []
            self.check.run(upcoming)
            self._merge(self._count(upcoming, each))
        if (count := self._steps) > 1:
            start = each - place + place * (count - 1)
            self._others = upcoming.peek(start + count - 1)[start:]
            batches = [item.batch for item in (upcoming.waiting[0], *self._others)]
            self._merged = concatenated(batches)

    def optimize(self, run: Callable[[], Any], arguments: dict[str, Any], item: Item) -> Any:
        """Run a batch's forward pass, backward pass and step."""
        engine, others = self.engine, self._others
        if self.check.micro_batch is None:
            return run()
        if self.check.most > 1 and self._edits.is_edited(arguments["batch"]):
            self.check.stop("on_train_batch_start edits the batch")
            if others and not self._earlier and self.trainer.world_size == 1:
                self._merge(1)
                others = []
        if self._is_summed(item):
            self._count_step()
            return dict(self._outputs)
        if not others:
            self._others = []
            return run()
        before = engine.steps
        self._outputs = outputs = self._run_merged(run, arguments)
        self._earlier += [each.batch for each in (item, *others)]
        for other in others:
            other.is_merged = True
        if self.access.is_accumulating():
            return outputs
        if self._has_gradient and before != engine.steps:
            self.merged_steps += self._steps
        else:
            # The module or a loss scaler skipped the step, which must not cost the others theirs.
            for other in others:
                other.is_merged = False
            if not self._has_scaler:
                self.check.stop("the module skips steps")
        is_edited = any(gradient._version != version for gradient, version in self._versions)
        if is_edited and not (self._has_scaler or engine.is_adaptive):
            self.check.stop(
                "the gradient is edited before the step, and the optimizer is not adaptive"
            )
        self._versions = []
        return outputs

    def forward(self, run: Callable[[], Any]) -> Any:
        """Run `training_step`, and check what it has computed and moved."""
        if self.check.micro_batch is None:
            return run()
        is_merged = bool(self._others) and self._apart is None
        start = torch.autograd._get_sequence_nr()
        with self._watched() if is_merged else nullcontext():
            output = run()
        if self.check.is_new_graph(torch.autograd._get_sequence_nr() - start) and is_merged:
            raise _NewGraph
        return output

    def backward(self, run: Callable[[Tensor], None], loss: Tensor) -> None:
        if (apart := self._apart) is None:
            run(loss)
        else:
            count, each = self._steps, self.trainer.accumulate_grad_batches
            run(loss / count)
            with self.measured.muted():
                for batch in apart:
                    if (other := loss_in(self.access.forward_aside(batch))) is not None:
                        run(other / (count * each))
        self._has_gradient = True
        if self._others:
            gradients = (p.grad for p in self.check.parameters() if p.grad is not None)
            self._versions = [(gradient, gradient._version) for gradient in gradients]

    def state_dict(self) -> dict[str, Any]:
        state = {"merged_steps": self.merged_steps, "steps": self._steps}
        return self.check.state_dict() | state | {"loss": self._outputs.get("loss")}

    def load_state_dict(self, state: dict[str, Any] | None) -> None:
        if state:
            self.check.load_state_dict(state)
            self.merged_steps = state["merged_steps"]
            self._merge(state.get("steps", 1))
            if state["loss"] is not None:
                self._outputs = {"loss": state["loss"].to(self.measured.ranks.device)}

    # One merged forward pass

    def _is_summed(self, item: Item) -> bool:
        # An early update, as for a new optimizer, leaves the later batches out.
        return item.is_merged and self.engine.is_ahead

    def _count(self, upcoming: Lookahead, each: int) -> int:
        """Return the number of steps to merge, which is the same on all ranks."""
        engine, check = self.engine, self.check
        if (count := min(check.most, engine.mergeable_steps)) < 2:
            return 1
        if obstacle := engine.merging_obstacle():
            check.stop(obstacle)
        items = upcoming.peek(min(count, check.limit) * each)
        count = matching_count([item.batch for item in items]) // each
        # A new graph is checked as the next update begins, and is not merged until then.
        count = check.agreed(count if check.due_at else 1)
        return 1 << (max(1, count).bit_length() - 1) if self._is_compiled else max(1, count)

    def _run_merged(self, run: Callable[[], Any], arguments: dict[str, Any]) -> Any:
        access, single = self.access, arguments["batch"]
        logged: list[None] = []
        merged, self._merged, self._has_gradient = self._merged, None, False
        try:
            arguments["batch"] = access.as_present_batch(access.to_device(merged))
            with self._logs_counted(logged):
                return run()
        except Exception as error:
            is_new = isinstance(error, _NewGraph)
            is_whole = len(self._earlier) == self._steps * self._place()
            if self._has_gradient or not is_whole or not (is_new or is_out_of_memory(error)):
                raise
        # Out of the handler, whose traceback holds the memory.
        arguments["batch"] = access.as_present_batch(single)
        access.module.zero_grad()
        if not is_new:
            free_memory()
            self.check.record_out_of_memory(self._steps)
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
        """Count calls of `self.log`, and skip the first ones, which a failed pass has made."""
        original = self.access.module.log

        def log(*args: Any, **kwargs: Any) -> None:
            calls.append(None)
            if len(calls) > skipped:
                original(*args, **kwargs)

        # A compiled step would be compiled again for each new function.
        with nullcontext() if self._is_compiled else replaced(self.access.module, log=log):
            yield

    @contextmanager
    def _watched(self) -> Iterator[None]:
        """Scale BatchNorm's momentum to the merged steps, and stop if other state moves."""
        watch = self.check.moving_state() if self.check.is_watched else None
        momenta = [norm.momentum for norm in self._norms]
        for norm in self._norms:
            norm.momentum = 1 - (1 - norm.momentum) ** self._steps
        try:
            yield
        finally:
            for norm, momentum in zip(self._norms, momenta, strict=True):
                norm.momentum = momentum
        if watch and (name := watch.moved()):
            self.check.stop(f"training_step changes {name}")

    def _merge(self, steps: int) -> None:
        self._steps = steps
        self.engine.merge(steps, self.check.most)

    def _count_step(self) -> None:
        """Run the module's `optimizer_step`, with no unscaling, clipping or gradient."""
        if self.access.is_accumulating():
            return
        optimizer = self.trainer.optimizers[0]
        with replaced(self.trainer.strategy, optimizer_step=lambda *_, **__: optimizer.step()):
            loss = self._outputs.get("loss")
            self.engine.count_merged_step(lambda: self.access.optimizer_step(lambda: loss))

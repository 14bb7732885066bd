"""Find out how many steps may share a forward pass, without changing the run."""

import copy
import warnings
from typing import Any, Literal

from torch import Tensor, nn

from tsa.batches import row_count
from tsa.integrations.lightning.hooks import (
    EMPTY_HOOKS_IN,
    GRADIENT_HOOKS,
    PACKAGES,
    defines,
    home_of,
)
from tsa.integrations.lightning.internals import TrainerAccess, skips_backward
from tsa.integrations.lightning.lookahead import Lookahead
from tsa.integrations.lightning.merging.concatenation import concatenated, matching_count
from tsa.integrations.lightning.merging.pace import pace_keeping
from tsa.integrations.lightning.merging.rechecks import Rechecks
from tsa.optim.merging import MergingEngine
from tsa.resizing.layout import Chunk
from tsa.resizing.probes.footprint import fitting_micro_batch, saved_bytes
from tsa.resizing.probes.loss_check import check_loss
from tsa.resizing.probes.measured_model import MeasuredModel
from tsa.resizing.probes.module_state import MovingState

_MODULE_HOOKS = (*GRADIENT_HOOKS, "backward", "optimizer_zero_grad", "configure_gradient_clipping")


class _Refusal(Exception):
    """Merging would change the run."""


class MergeCheck:
    """Decide how many steps to merge, and repeat the decision when it is due.

    Attributes:
        most: the most steps in one forward pass, as all ranks have agreed.
        limit: what `most` may never again exceed.
        obstacle: why `most` is 1.
        is_watched: whether the module holds tensors that a step might move.
    """

    def __init__(
        self,
        access: TrainerAccess,
        measured: MeasuredModel,
        engine: MergingEngine,
        micro_batch: int | Literal["auto"] | None,
        size: int,
    ) -> None:
        self.access, self.measured, self.engine = access, measured, engine
        self.trainer = access.trainer
        self.micro_batch, self.size = micro_batch, size
        self.rechecks = Rechecks()
        self.most, self.limit = 0, 1 << 30
        self.obstacle: str | None = None
        self.is_watched = False

    def state_dict(self) -> dict[str, Any]:
        return {
            "micro_batch": self.micro_batch,
            "rechecks": self.rechecks.state_dict(),
            "verdict": [self.most, self.limit, self.obstacle, self.is_watched],
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if state["micro_batch"] == self.micro_batch:
            self.rechecks.load_state_dict(state["rechecks"])
            self.most, self.limit, self.obstacle, self.is_watched = state["verdict"]

    def run(self, upcoming: Lookahead) -> None:
        """Run a check if one is due. Every rank must call it as an update begins."""
        if not (self.engine.wants_merging and max(self.limit, self.most) > 1):
            return
        ranks, step = self.measured.ranks, self.engine.steps
        is_due = self.rechecks.is_due(step)
        if ranks.all(not is_due) if self.most > 1 else not is_due:
            return
        most, self.obstacle = 1, self.obstacle if self.limit == 1 else self._obstacle()
        try:
            batches = [] if self.obstacle else self._pair(upcoming)
            if ranks.all(len(batches) == 2):
                self.engine.free_spare_memory()
                most = self._checked_count(batches)
        except _Refusal as refusal:
            self.stop(str(refusal))
        except Exception as error:
            self.obstacle = f"a check on two merged batches failed with {error!r}"
        self.most = min(self.agreed(most), self.limit)
        self.rechecks.record_check(step, can_merge=self.most > 1)
        if self.obstacle and self.micro_batch != "auto" and self.rechecks.misses == 1:
            warnings.warn(
                f"micro_batch={self.micro_batch} has no effect: {self.obstacle}.", stacklevel=2
            )

    def _obstacle(self) -> str | None:
        module, trainer = self.access.module, self.trainer
        hooks = [f"{type(module).__name__}.{h}" for h in _MODULE_HOOKS if defines(module, h)]
        hooks += [
            f"{type(callback).__name__}.{hook}"
            for callback in trainer.callbacks
            for hook in GRADIENT_HOOKS
            if not home_of(callback, hook).endswith(EMPTY_HOOKS_IN)
        ]
        if any(p._backward_hooks for p in self.parameters()):
            hooks.append("a hook on a parameter")
        is_synced = any(isinstance(m, nn.SyncBatchNorm) for m in module.modules())
        obstacles = {
            "the module optimizes by hand": not module.automatic_optimization,
            "SyncBatchNorm needs every process in each forward pass": is_synced,
            f"{hooks and hooks[0]} needs each step's own gradient": hooks,
            "a larger batch would be clipped less, and the optimizer is not adaptive": (
                trainer.gradient_clip_val and not self.engine.is_adaptive
            ),
            "BatchNorm's statistics are being refreshed": skips_backward(trainer),
        }
        return next(
            (obstacle for obstacle, applies in obstacles.items() if applies),
            self.engine.merging_obstacle(),
        )

    def _pair(self, upcoming: Lookahead) -> list[Any]:
        """Return the next two batches, if they can be merged."""
        batches = [item.batch for item in upcoming.peek(2)]
        if len(batches) < 2 or matching_count(batches) == 2:
            return batches
        self.obstacle = "the batches differ in shape or in task, or lack a row for each sample"
        return []

    def _checked_count(self, batches: list[Any]) -> int:
        measured, size = self.measured, row_count(batches[0]) or self.size
        if isinstance(self.micro_batch, int):
            most = self.micro_batch // size
        else:
            with measured.dry_run():
                sample_bytes = max(1, saved_bytes(measured, copy.deepcopy(batches[0])) // size)
            most = fitting_micro_batch(measured, sample_bytes, agreed=False) // size
        if most < 2:
            self.obstacle = (
                "one batch already fills the device" if self.micro_batch == "auto" else None
            )
            return 1
        kind, state, name = check_loss(
            measured, concatenated(batches), [Chunk(b, 1) for b in batches]
        )
        if state:
            raise _Refusal(f"training_step changes {state}")
        if habit := pace_keeping(measured, batches[0], self.trainer.optimizers[0]):
            raise _Refusal(f"training_step {habit}")
        listeners = (self.access.module, *self.trainer.callbacks)
        homes = (home_of(each, "on_train_batch_end") for each in listeners)
        if measured.has_outputs and not all(h.startswith(("tsa.", *PACKAGES)) for h in homes):
            raise _Refusal("on_train_batch_end needs each step's own outputs")
        if kind and self.micro_batch == "auto":
            raise _Refusal(f"the loss is {kind}")
        if kind and not self.rechecks.checks:
            warnings.warn(
                f"The loss {name} is {kind}, so micro_batch={self.micro_batch} changes what it "
                'meant in the recipe. Leave micro_batch out, or set it to "auto".',
                stacklevel=2,
            )
        self.is_watched = bool(self.moving_state().snapshot)
        return most

    def agreed(self, count: int) -> int:
        """Return the smallest of the ranks' counts, and adopt the smallest of their limits."""
        if self.measured.ranks.count > 1:
            count, self.limit = (-n for n in self.measured.ranks.most([-count, -self.limit]))
        self.most = min(self.most, self.limit)
        return count

    def record_size(self, size: int) -> None:
        if size != self.size:
            self.size, self.rechecks.due_at = size, 0

    def record_out_of_memory(self, count: int) -> None:
        self.limit, self.obstacle = max(1, count // 2), "a larger forward pass ran out of memory"
        warnings.warn(
            f"A forward pass of {count * self.size} samples ran out of memory. They now have at "
            f"most {self.limit * self.size}, and nothing is lost.",
            stacklevel=2,
        )

    def stop(self, reason: str) -> None:
        """Stop merging for good. The other ranks follow at the next call of `agreed`."""
        if self.limit > 1 and self.most > 1 and self.micro_batch != "auto":
            warnings.warn(f"micro_batch={self.micro_batch} has no effect: {reason}.", stacklevel=2)
        self.limit, self.obstacle = 1, reason

    def moving_state(self) -> MovingState:
        return MovingState(self.access.module, self.parameters())

    def parameters(self) -> list[Tensor]:
        return [p for group in self.trainer.optimizers[0].param_groups for p in group["params"]]

"""Find out how many steps may share a forward pass, without changing the run."""

import copy
import warnings
from typing import Any, Literal

from torch import Tensor, nn

from tsa.batches import row_count
from tsa.integrations.lightning.hooks import GRADIENT_HOOKS, PACKAGES
from tsa.integrations.lightning.internals import TrainerAccess, skips_backward
from tsa.integrations.lightning.lookahead import Lookahead
from tsa.integrations.lightning.merging.concatenation import concatenated, matching_count
from tsa.integrations.lightning.merging.pace import pace_keeping
from tsa.integrations.user_code import user_hook
from tsa.optim.merging import MergingEngine
from tsa.resizing.layout import Chunk
from tsa.resizing.probes.footprint import fitting_micro_batch, saved_bytes
from tsa.resizing.probes.loss_check import check_loss
from tsa.resizing.probes.measured_model import MeasuredModel
from tsa.resizing.probes.module_state import MovingState

_HOOKS = (*GRADIENT_HOOKS, "backward", "optimizer_zero_grad", "configure_gradient_clipping")
# The steps between two checks, and the fewest before an epoch's start brings one forward.
_INTERVAL, _EPOCH_INTERVAL = 400, 100
# So many checks may come at any epoch's start, and so many for a changed graph.
_EARLY_CHECKS = 8


class _Refusal(Exception):
    """Merging would change the run."""


class MergeCheck:
    """Decide how many steps to merge, and decide again at intervals, since a loss may change.

    Attributes:
        most: the most steps in one forward pass, as all ranks have agreed.
        limit: what `most` may never again exceed.
        obstacle: why `most` is 1.
        is_watched: whether the module holds tensors that a step might move.
        due_at: the step of the next check.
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
        self.due_at = self._checked_at = self._passes = self._misses = 0
        self._graph_sizes: list[int] = []
        self.most, self.limit = 0, 1 << 30
        self.obstacle: str | None = None
        self.is_watched = False

    def state_dict(self) -> dict[str, Any]:
        numbers = [self.due_at, self._checked_at, self._passes, self._misses]
        return {
            "micro_batch": self.micro_batch,
            "rechecks": {"numbers": numbers, "graph_sizes": list(self._graph_sizes)},
            "verdict": [self.most, self.limit, self.obstacle, self.is_watched],
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if state["micro_batch"] == self.micro_batch:
            self.due_at, self._checked_at, self._passes, self._misses = state["rechecks"]["numbers"]
            self._graph_sizes = list(state["rechecks"]["graph_sizes"])
            self.most, self.limit, self.obstacle, self.is_watched = state["verdict"]

    def begin_epoch(self, size: int, is_resumed: bool) -> None:
        is_due = (
            self._passes < _EARLY_CHECKS or self.engine.steps >= self._checked_at + _EPOCH_INTERVAL
        )
        if size != self.size or (is_due and not is_resumed and not self._misses):
            self.size, self.due_at = size, 0

    def is_new_graph(self, size: int) -> bool:
        """Return True, and make a check due, if no earlier step had so many autograd nodes."""
        if size in self._graph_sizes or len(self._graph_sizes) > _EARLY_CHECKS:
            return False
        self._graph_sizes.append(size)
        if is_new := len(self._graph_sizes) > 1:
            self.due_at = 0
        return is_new

    def run(self, upcoming: Lookahead) -> None:
        """Run a check if one is due. Every rank must call it as an update begins."""
        if not (self.engine.wants_merging and max(self.limit, self.most) > 1):
            return
        ranks, step = self.measured.ranks, self.engine.steps
        if ranks.all(step < self.due_at) if self.most > 1 else step < self.due_at:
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
        self._checked_at, self._passes = step, self._passes + (self.most > 1)
        # A check that fails is repeated soon, and then ever less often.
        self._misses = 0 if self.most > 1 else self._misses + 1
        self.due_at = step + (4 ** (self._misses - 1) if self._misses else _INTERVAL)
        if self.obstacle and self.micro_batch != "auto" and self._misses == 1:
            warnings.warn(
                f"micro_batch={self.micro_batch} has no effect: {self.obstacle}.", stacklevel=2
            )

    def _obstacle(self) -> str | None:
        module, trainer = self.access.module, self.trainer
        hook = user_hook([module, *trainer.callbacks], _HOOKS, PACKAGES)
        if any(p._backward_hooks for p in self.parameters()):
            hook = "a hook on a parameter"
        is_synced = any(isinstance(m, nn.SyncBatchNorm) for m in module.modules())
        obstacles = {
            "the module optimizes by hand": not module.automatic_optimization,
            "SyncBatchNorm needs every process in each forward pass": is_synced,
            f"{hook} needs each step's gradient": hook,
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
        if measured.has_outputs and user_hook(listeners, ["on_train_batch_end"], PACKAGES):
            raise _Refusal("on_train_batch_end needs each step's outputs")
        if kind and self.micro_batch == "auto":
            raise _Refusal(f"the loss is {kind}")
        if kind and not self._passes:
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

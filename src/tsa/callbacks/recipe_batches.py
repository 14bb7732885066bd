"""Under `keep_recipe`: gives Lightning its next batch, which may join several of the loader's."""

from contextlib import nullcontext
from typing import Any

from torch import nn

from tsa.batching.batch_feed import Item
from tsa.batching.loader_facts import ends_ragged
from tsa.batching.rows import row_count
from tsa.callbacks.compatibility import class_names
from tsa.callbacks.due_steps import batches_until_due, batches_until_update
from tsa.callbacks.recipe_loader import RecipeLoader
from tsa.callbacks.trainer_access import TrainerAccess
from tsa.measure.subject import loss_in
from tsa.stepping.joined_passes import JoinedPasses
from tsa.stepping.recipe_steps import RecipeSteps


class RecipeBatches:
    """A pass of several batches runs as the last of them, with the clocks moved on to there.

    Attributes:
        items: the loader's batches in the present pass.
        counts_rows: whether a batch's first axis counts its samples; None until the first batch.
        is_aside: whether the present pass is one that `run_apart` makes.
    """

    def __init__(
        self, access: TrainerAccess, loader: RecipeLoader, passes: JoinedPasses, steps: RecipeSteps
    ) -> None:
        self.loader = loader
        self.passes = passes
        self.steps = steps
        self.access, self.trainer = access, access.trainer
        self.stepping = steps.stepping
        self.items: list[Item] = []
        self.counts_rows: bool | None = None
        self.is_aside = False
        self._averagers = [c for c in self.trainer.callbacks if "WeightAveraging" in class_names(c)]

    def obstacle_to_joining(self) -> str | None:
        if not self.steps.is_automatic:
            return "under manual optimization each of the loader's batches is a pass"
        if self.stepping.is_sharded:
            return "a sharded model takes each of the loader's batches in a pass"
        is_synced = any(isinstance(m, nn.SyncBatchNorm) for m in self.access.module.modules())
        if is_synced and self.passes.micro_batch == "auto":
            return "one process could not go back to smaller passes alone"
        return None

    def fetch(self) -> tuple[Any, bool]:
        trainer, steps, processes = self.trainer, self.steps, self.stepping.ranks.count
        each, size = trainer.accumulate_grad_batches, self.passes.loader_size
        left = trainer.num_training_batches - self.access.steps_in_epoch()
        steps.plan(size * each * processes, left / each)
        if self.access.skips_backward():
            steps.k = 1
        if (allowed := self._allowed_batches()) > 1:
            # Also frees the last update's gradient, before a trial needs the room.
            steps.hold_for_joined_pass()
        self.items = items = self.passes.take(allowed, self.loader.joiner)
        if not items:
            raise StopIteration
        for _ in items[1:]:
            self._pass_over_batch()
        batch = self.loader.collated(*(item.batch for item in items))
        nominal = size * len(items)
        rows = row_count(batch) or nominal
        if self.counts_rows is None:
            self.counts_rows = rows == nominal
        self.stepping.taken += processes * (rows if self.counts_rows else nominal)
        return batch, items[-1].is_last

    def run_apart(self, has_logged: bool) -> Any:
        """After running out of memory, run the joined batches one by one, and return the last."""
        access, optimizer, (*others, last) = self.access, self.trainer.optimizers[0], self.items
        accumulation = self.stepping.accumulation(optimizer)
        accumulation.drop_unheld()
        self.passes.ran_out_of_memory(len(self.items))
        del self.stepping.chunks[-1:]
        if (ddp := access.ddp()) is not None:
            # The buffers were broadcast as the failed pass began.
            ddp.require_forward_param_sync = False
        # Logging again would count twice, or wait for processes that have gone on.
        is_muted = has_logged or self.stepping.ranks.count > 1
        self.items, self.is_aside = [last], True
        with self.stepping.subject.muted() if is_muted else nullcontext():
            for item in others:
                loss = loss_in(access.forward_aside(self.loader.collated(item.batch)))
                if loss is not None:
                    each = self.trainer.accumulate_grad_batches
                    self.trainer.strategy.backward(loss / each, optimizer)
        self.is_aside = False
        accumulation.hold()
        return access.to_device(self.loader.collated(last.batch))

    def _allowed_batches(self) -> int:
        access, steps = self.access, self.steps
        if self.passes.most == 1 or access.skips_backward() or not steps.seen:
            return 1
        is_ragged = ends_ragged(self.loader.access.loaders)
        allowed = batches_until_due(access, steps.steps_left(), is_ragged)
        if self.stepping.ranks.count > 1:
            # DDP averages in the last pass, which one process cannot run again alone.
            allowed = min(allowed, batches_until_update(access, steps.steps_left()) - 1)
        if (halfway := steps.batches_to_halfway(self.trainer.accumulate_grad_batches)) > 0:
            allowed = min(allowed, halfway)
        return int(max(1, allowed))

    def _pass_over_batch(self) -> None:
        trainer, step = self.trainer, self.trainer.global_step
        is_rated = any(config.interval == "step" for config in trainer.lr_scheduler_configs)
        self.access.pass_over_batch(lambda: self.steps.pass_over(is_rated))
        for averager in self._averagers if trainer.global_step > step else ():
            averager.on_train_batch_end(trainer, self.access.module, None, None, 0)

"""Finds the loss and the accuracy of a validation or a test, whatever a module calls them."""

import re
from collections.abc import Iterable
from types import MethodType
from typing import Any

import torch

from tsa.batching.ranks import Ranks
from tsa.integrations.lightning.base import Callback
from tsa.integrations.lightning.hooks import defines
from tsa.integrations.lightning.internals import logged_results
from tsa.measure.objective import share_right
from tsa.measure.rehearsal import rehearsal
from tsa.measure.subject import Subject
from tsa.training.lightning_packages import package_of

_STEPS = {"val": "validation_step", "test": "test_step"}
_FILLERS = {"val", "valid", "validation", "dev", "eval", "test", "epoch", "avg", "mean", "top1"}
_FILLERS |= {"dataloader", "idx", "0", ""}
_SPELLINGS = {"loss": (["loss"],), "accuracy": (["acc"], ["accuracy"])}


def name_of(score: str, names: Iterable[str]) -> str | None:
    """The first of `names` that means this score.

    >>> name_of("accuracy", ["val/loss", "val/acc_best", "val/acc"])
    'val/acc'
    """
    for name in names:
        words = [word for word in re.split(r"[\W_]+", name.lower()) if word not in _FILLERS]
        if words in _SPELLINGS[score]:
            return name
    return None


class HeldOutScores(Callback):
    """Where a module logs no loss, its `training_step` gives one, and its `forward` the accuracy.

    Attributes:
        scores: `val_loss`, `test_accuracy` and so on, as last found.
        logged: all that the module logged in the last validation or test.
    """

    def __init__(self, module: Any) -> None:
        self.scores: dict[str, float] = {}
        self.logged: dict[str, float] = {}
        self._lacks_step = {stage: not defines(module, step) for stage, step in _STEPS.items()}
        self._needs_loss = dict.fromkeys(_STEPS, module.automatic_optimization)
        self._sums = [0.0] * 4
        for stage, step in _STEPS.items():
            if self._lacks_step[stage]:
                # Or Lightning would skip the loop.
                setattr(module, step, MethodType(_no_step, module))

    def on_validation_batch_end(self, trainer: Any, *args: Any, **kwargs: Any) -> None:
        self._add("val", trainer, *args, **kwargs)

    def on_test_batch_end(self, trainer: Any, *args: Any, **kwargs: Any) -> None:
        self._add("test", trainer, *args, **kwargs)

    def on_validation_end(self, trainer: Any, pl_module: Any) -> None:
        self._finish("val", trainer)

    def on_test_end(self, trainer: Any, pl_module: Any) -> None:
        self._finish("test", trainer)

    def _add(
        self,
        stage: str,
        trainer: Any,
        module: Any,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if not self._needs_loss[stage] or dataloader_idx:
            return
        subject = Subject(
            module, _ranks(trainer), precision=trainer.precision_plugin.forward_context
        )
        try:
            if name_of("loss", (value.meta.name for value in logged_results(trainer).values())):
                self._needs_loss[stage] = False
                return
            count = package_of(module).utilities.data.extract_batch_size(batch)
            with rehearsal(subject), subject.undisturbed(evaluating=True):
                loss = float(subject.loss(batch))
                with subject.precision():
                    right = share_right(module, batch) if self._lacks_step[stage] else None
        except Exception:
            # A training_step need not take these batches.
            self._needs_loss[stage] = False
            return
        terms = (count * loss, count, count * (right or 0), 0 if right is None else count)
        self._sums = [total + term for total, term in zip(self._sums, terms, strict=True)]

    def _finish(self, stage: str, trainer: Any) -> None:
        loss, count, right, scored = _ranks(trainer).sum_numbers(*self._sums)
        self._sums = [0.0] * 4
        if trainer.sanity_checking:
            return
        self.logged = _logged_in_loop(logged_results(trainer))
        found = {"loss": count and loss / count, "accuracy": scored and right / scored}
        for score, is_measured in (("loss", count), ("accuracy", scored)):
            key, name = f"{stage}_{score}", name_of(score, self.logged)
            if key in self.logged:
                self.scores[key] = self.logged[key]
            elif name is not None or is_measured:
                self.scores[key] = found[score] if name is None else self.logged[name]
                # As if the module had logged it, so that a scheduler or a callback can watch it.
                trainer.callback_metrics[key] = torch.tensor(self.scores[key])
                for logger in trainer.loggers:
                    logger.log_metrics({key: self.scores[key]}, max(0, trainer.global_step - 1))
        self._needs_loss[stage] &= name_of("loss", self.logged) is None


def _logged_in_loop(results: Any) -> dict[str, float]:
    """Lightning shows the values of one loader at a time; None is the epoch's end."""
    logged: dict[str, float] = {}
    for index in (*sorted({value.meta.dataloader_idx or 0 for value in results.values()}), None):
        results.dataloader_idx = index
        logged |= {k: float(x) for k, x in results.metrics(on_step=False)["callback"].items()}
    return logged


def _ranks(trainer: Any) -> Ranks:
    return Ranks(trainer.global_rank, trainer.world_size, trainer.strategy.root_device)


def _no_step(module: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
    pass

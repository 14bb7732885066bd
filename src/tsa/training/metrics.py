"""What a run records of its module: the values that it logs, and its held-out scores."""

import re
from collections.abc import Callable, Iterable, Mapping, Sized
from contextlib import suppress
from pathlib import Path
from types import MethodType
from typing import Any

import torch
from pytorch_lightning import LightningModule, Trainer
from pytorch_lightning.loggers.logger import DummyLogger

from tsa.integrations.lightning.base import Callback
from tsa.integrations.lightning.hooks import defines
from tsa.integrations.lightning.internals import logged_results, training_results
from tsa.ranks import Ranks
from tsa.resizing.probes.measured_model import MeasuredModel
from tsa.resizing.probes.objective import share_right
from tsa.resizing.probes.rehearsal import rehearsal
from tsa.runs import layout
from tsa.training.configured_metrics import ConfiguredMetrics
from tsa.training.problem import Problem
from tsa.training.trainer import package_of

# TSABatchCallback logs these, which the rows have already.
_OF_THE_CALLBACK = ("batch_size", "samples", "probe_samples", "updates", "step")
_STEPS = {"val": "validation_step", "test": "test_step"}
_FILLERS = {"val", "valid", "validation", "dev", "eval", "test", "epoch", "avg", "mean", "top1"}
_FILLERS |= {"dataloader", "idx", "0", ""}
_SPELLINGS = {"loss": (["loss"],), "accuracy": (["acc"], ["accuracy"])}


class RowLogger(DummyLogger):
    """Gives each logged value to the row of its update. Images and the like are dropped.

    Attributes:
        latest: the last value under each name.
        on_values: is given what belongs to the last row.
    """

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self.latest: dict[str, float] = {}
        self.on_values: Callable[[dict[str, float]], None] | None = None
        self._folder = folder
        self._trainer: Trainer | None = None
        self._skipped = set(_OF_THE_CALLBACK)
        self._row_batch: int | None = None
        self._taken_step = 0
        # For the next row: each name's weighted sum, which may be on the device, and its weight.
        self._gathered: dict[str, tuple[Any, int]] = {}

    @property
    def save_dir(self) -> str:
        return str(self._folder)

    def follow(self, trainer: Trainer, skipped: list[str]) -> None:
        """Take values from now on, but for the `skipped` names."""
        self._trainer, self._taken_step = trainer, trainer.global_step
        self._skipped.update(skipped)

    def take_step(self, trainer: Trainer) -> None:
        """Read what the last forward pass logged. Lightning passes on only every 50th step's."""
        if not (results := training_results(trainer)):
            return
        steps, self._taken_step = trainer.global_step - self._taken_step, trainer.global_step
        for name, value in results.metrics(on_step=True)["log"].items():
            self._skipped.add(name)
            self._gather(_column(name), value, max(1, steps))

    def start_row(self, trainer: Trainer) -> None:
        """An update has ended, with the batch that Lightning is at."""
        self._row_batch = trainer.fit_loop.total_batch_idx
        if self._gathered:
            gathered, self._gathered = self._gathered, {}
            self._note({name: float(total) / count for name, (total, count) in gathered.items()})

    def log_metrics(self, metrics: Mapping[str, Any], step: int | None = None) -> None:
        trainer = self._trainer
        values = {_column(k): float(x) for k, x in metrics.items() if k not in self._skipped}
        if trainer is None or not values.keys() - {"epoch"}:
            return
        if trainer.testing:
            self.latest.update(values)
        elif trainer.validating or trainer.fit_loop.total_batch_idx == self._row_batch:
            self._note(values)
        else:
            for name, value in values.items():
                self._gather(name, value, 1)

    def _gather(self, name: str, value: Any, weight: int) -> None:
        total, count = self._gathered.get(name, (0.0, 0))
        self._gathered[name] = (total + weight * value, count + weight)

    def _note(self, values: dict[str, float]) -> None:
        self.latest.update(values)
        if self.on_values is not None:
            self.on_values(values)


def _column(name: str) -> str:
    return f"logged_{name}" if name in (*layout.COLUMNS, "recipe_steps") else name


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
    """Finds the loss and the accuracy of a validation or a test, whatever a module calls them.

    Where it logs no loss, its `training_step` gives one, and its `forward` the accuracy.

    Attributes:
        scores: `val_loss`, `test_accuracy` and so on, with those of `metrics`, as last found.
        logged: all that the module logged in the last validation or test.
    """

    def __init__(self, problem: Problem, metrics: dict[str, Any]) -> None:
        module, self.configured = problem.module, ConfiguredMetrics(metrics, problem)
        self.scores: dict[str, float] = {}
        self.logged: dict[str, float] = {}
        self._lacks_step = {stage: not defines(module, step) for stage, step in _STEPS.items()}
        self._needs_loss = dict.fromkeys(_STEPS, module.automatic_optimization)
        self._sums = [0.0] * 4
        for stage, step in _STEPS.items():
            if self._lacks_step[stage]:
                # Or Lightning would skip the loop.
                setattr(module, step, MethodType(_no_step, module))

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.configured.check(trainer)

    def on_validation_batch_end(self, trainer: Trainer, *args: Any, **kwargs: Any) -> None:
        self._add("val", trainer, *args, **kwargs)

    def on_test_batch_end(self, trainer: Trainer, *args: Any, **kwargs: Any) -> None:
        self._add("test", trainer, *args, **kwargs)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._finish("val", trainer)

    def on_test_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._finish("test", trainer)

    def _add(
        self,
        stage: str,
        trainer: Trainer,
        module: LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if not self._needs_loss[stage] or dataloader_idx:
            return
        measured = MeasuredModel(
            module, _ranks(trainer), precision=trainer.precision_plugin.forward_context
        )
        try:
            if name_of("loss", (value.meta.name for value in logged_results(trainer).values())):
                self._needs_loss[stage] = False
                return
            count = package_of(module).utilities.data.extract_batch_size(batch)
            with rehearsal(measured), measured.undisturbed(evaluating=True):
                loss = float(measured.loss(batch))
                with measured.precision():
                    right = share_right(module, batch) if self._lacks_step[stage] else None
        except Exception:
            # A training_step need not take these batches.
            self._needs_loss[stage] = False
            return
        terms = (count * loss, count, count * (right or 0), 0 if right is None else count)
        self._sums = [total + term for total, term in zip(self._sums, terms, strict=True)]

    def _finish(self, stage: str, trainer: Trainer) -> None:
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
                self._log(trainer, key, found[score] if name is None else self.logged[name])
        for key, value in self.configured.scores(trainer, stage).items():
            self._log(trainer, key, value)
        self._needs_loss[stage] &= name_of("loss", self.logged) is None

    def _log(self, trainer: Trainer, key: str, value: float) -> None:
        """As if the module had, so that a scheduler or a callback can watch it."""
        self.scores[key] = value
        trainer.callback_metrics[key] = torch.tensor(value)
        for logger in trainer.loggers:
            logger.log_metrics({key: value}, max(0, trainer.global_step - 1))


def _logged_in_loop(results: Any) -> dict[str, float]:
    """Lightning shows the values of one loader at a time; None is the epoch's end."""
    logged: dict[str, float] = {}
    for index in (*sorted({value.meta.dataloader_idx or 0 for value in results.values()}), None):
        results.dataloader_idx = index
        logged |= {k: float(x) for k, x in results.metrics(on_step=False)["callback"].items()}
    return logged


def _ranks(trainer: Trainer) -> Ranks:
    return Ranks(trainer.global_rank, trainer.world_size, trainer.strategy.root_device)


def _no_step(module: LightningModule, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
    pass


def regression_errors(problem: Problem, split: str, device: torch.device) -> dict[str, float]:
    """The "rmse" and "mae" of `forward`, in the target's units. Empty if it is no regression."""
    source, module = problem.source, problem.module
    if problem.has_own_datamodule:
        # Its train loader may be endless.
        regresses = getattr(module, "regresses", False) and split != "train"
    else:
        is_finite = isinstance(getattr(source, "train_set", None), Sized)
        regresses = is_finite and source.num_classes is None
    if not regresses:
        return {}
    # A user's module need have no forward that takes the inputs and gives the targets.
    with suppress(*([Exception] if problem.has_own_module or problem.has_own_datamodule else [])):
        batches = getattr(problem.datamodule, f"{split}_dataloader")()
        errors = _errors(module.to(device).eval(), batches) * getattr(source, "target_scale", 1.0)
        return {"rmse": float(errors.square().mean().sqrt()), "mae": float(errors.abs().mean())}
    return {}


@torch.no_grad()
def _errors(module: LightningModule, batches: Iterable[Any]) -> torch.Tensor:
    weights, errors = next(module.parameters()), []
    for inputs, targets in batches:
        outputs = module(inputs.to(weights if inputs.is_floating_point() else weights.device))
        errors.append(outputs.cpu().double().reshape(targets.shape) - targets)
    return torch.cat(errors)

"""Scores a module on a split: its loss, accuracy, regression errors and the config's `metrics`."""

import re
import warnings
from collections.abc import Iterable, Iterator, Sized
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from itertools import islice
from typing import Any

import torch
from pytorch_lightning import LightningModule, Trainer
from torch import Tensor
from torch.nn import functional
from torch.utils._pytree import tree_leaves
from torch.utils.data import DistributedSampler
from torchmetrics import Metric

from tsa.config.targets import build
from tsa.errors import InputError
from tsa.integrations.lightning.base import Callback
from tsa.integrations.lightning.hooks import defines, home_of
from tsa.integrations.lightning.internals import logged_results
from tsa.ranks import Ranks
from tsa.resizing.probes.measured_model import MeasuredModel
from tsa.resizing.probes.objective import batch_accuracy
from tsa.training.problem import Problem
from tsa.training.trainer import package_of

_STEPS = {"val": "validation_step", "test": "test_step"}
_PADDING = -100
# A logged name means a score if these words are all else that it holds, as in val/acc_epoch.
_FILLERS = {"val", "valid", "validation", "dev", "eval", "test", "epoch", "avg", "mean", "top1"}
_FILLERS |= {"dataloader", "idx", "0", ""}
_SCORES = {("loss",): "loss", ("acc",): "accuracy", ("accuracy",): "accuracy"}


class Scorer(Callback):
    """Finds the scores of a validation or a test, in what the module logs or by a pass of its own.

    In such a pass each rank reads the whole split, since equal shares would repeat samples.

    Attributes:
        scores: The last `val_loss`, `test_accuracy` and so on, with those of `metrics`.
        logged: Everything that the module logged in the last validation or test.
    """

    def __init__(self, problem: Problem, metrics: dict[str, Any]) -> None:
        self.scores: dict[str, float] = {}
        self.logged: dict[str, float] = {}
        self._problem, self._module = problem, problem.module
        self._nodes = {name: node for name, node in metrics.items() if node is not None}
        if self._nodes and not problem.splits:
            raise InputError("metrics needs a validation or a test set. Give data.val=0.1.")
        self.has_step = {split: defines(self._module, step) for split, step in _STEPS.items()}
        for split, step in _STEPS.items():
            if not self.has_step[split]:
                # Lightning skips the loop of a module that lacks the step.
                setattr(self._module, step, _no_step.__get__(self._module))

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Refuse a metric that does not fit the task, by trying it on one batch."""
        if not self._nodes:
            return
        # One batch may well lack a class, of which torchmetrics warns.
        with self._evaluating(trainer) as model, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                split = "val" if "val" in self._problem.splits else "train"
                batch = next(self._predictions(model, self._batches(trainer, split)))
            except Exception as error:
                raise InputError(
                    "metrics needs batches of an input and a target, and a model whose forward "
                    f"predicts that target. Here that fails with {type(error).__name__}: {error}"
                ) from error
            # The batch is given twice, since some metrics need two samples.
            self._metric_values([batch, batch], syncs=False)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not trainer.sanity_checking:
            self._score(trainer, "val")

    def on_test_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._score(trainer, "test")

    def log_validation_loss(self, trainer: Trainer) -> None:
        """Log `val_loss` without running any hook. A user's `validation_step` is not run."""
        is_ours = home_of(self._module, "validation_step").startswith("tsa.")
        if is_ours and "loss" in (scores := self._measure(trainer, "val")):
            _log(trainer, {"val_loss": scores["loss"]})

    def regression_errors(self, trainer: Trainer, split: str) -> dict[str, float]:
        """Return the "rmse" and "mae" of `forward` in the target's units, or {} for other tasks."""
        problem, source = self._problem, self._problem.source
        if problem.has_user_datamodule:
            # Its train loader may be endless.
            regresses = getattr(self._module, "regresses", False) and split != "train"
        else:
            is_finite = isinstance(getattr(source, "train_set", None), Sized)
            regresses = is_finite and source.num_classes is None
        if not regresses:
            return {}
        self._module.to(trainer.strategy.root_device)
        # A user's module need not have a `forward` that maps the inputs to the targets.
        is_packaged = not (problem.has_user_module or problem.has_user_datamodule)
        with nullcontext() if is_packaged else suppress(Exception), self._evaluating(trainer) as m:
            pairs = self._predictions(m, self._batches(trainer, split))
            errors = torch.cat([(outputs - targets).cpu() for outputs, targets in pairs])
            return {"rmse": float(errors.square().mean().sqrt()), "mae": float(errors.abs().mean())}
        return {}

    def _score(self, trainer: Trainer, split: str) -> None:
        self.logged = _logged_in_loop(logged_results(trainer))
        found: dict[str, float] = {}
        for name, value in self.logged.items():
            words = tuple(w for w in re.split(r"[\W_]+", name.lower()) if w not in _FILLERS)
            if words in _SCORES:
                found.setdefault(_SCORES[words], value)
        if "loss" not in found:
            found = self._measure(trainer, split) | found
        scores = {f"{split}_{name}": value for name, value in found.items()}
        self.scores |= {name: self.logged.get(name, value) for name, value in scores.items()}
        scores = {name: value for name, value in scores.items() if name not in self.logged}
        if self._nodes:
            syncs = isinstance(getattr(self._loader(split), "sampler", None), DistributedSampler)
            with self._evaluating(trainer) as model:
                pairs = self._predictions(model, self._batches(trainer, split))
                scores |= {f"{split}_{k}": x for k, x in self._metric_values(pairs, syncs).items()}
        self.scores |= scores
        # A scheduler or a callback can monitor these as if the module had logged them.
        trainer.callback_metrics.update({name: torch.tensor(x) for name, x in scores.items()})
        _log(trainer, scores)

    def _measure(self, trainer: Trainer, split: str) -> dict[str, float]:
        """Return the loss by `training_step`, and for a module with no step the accuracy."""
        module, sums = self._module, torch.zeros(3, dtype=torch.float64)
        is_packaged = self.has_step[split] and home_of(module, _STEPS[split]).startswith("tsa.")
        with self._evaluating(trainer) as model:
            try:
                for batch in self._batches(trainer, split) if module.automatic_optimization else ():
                    batch = model.to_device(batch)
                    if is_packaged:
                        count, loss = module.terms(batch), module.metrics(batch)["loss"]
                    else:
                        count = package_of(module).utilities.data.extract_batch_size(batch)
                        loss = model.loss(batch)
                    right = None if self.has_step[split] else batch_accuracy(module, batch)
                    terms = [1, float(loss), torch.nan if right is None else right]
                    sums += count * torch.tensor(terms, dtype=sums.dtype)
            except Exception:
                # A `training_step` need not accept these batches.
                sums[0] = torch.nan
        count, loss, right = model.ranks.sum_numbers(*sums.tolist())
        scores = {"loss": loss, "accuracy": right} if right >= 0 else {"loss": loss}
        return {name: total / count for name, total in scores.items() if count > 0}

    def _metric_values(self, pairs: Iterable[tuple[Tensor, Tensor]], syncs: bool) -> dict[str, Any]:
        metrics: dict[str, Metric] = {}
        for outputs, targets in pairs:
            regresses = targets.is_floating_point()
            task = "a regression" if regresses else f"{outputs.shape[1]} classes"
            for name, node in self._nodes.items():
                if name not in metrics:
                    # A regression is offered two classes, so that the error names the real fault.
                    classes = {"num_classes": 2 if regresses else outputs.shape[1]}
                    metric = build(f"metrics.{name}", node, classes)
                    if not isinstance(metric, Metric):
                        raise InputError(f"metrics.{name} must give a torchmetrics Metric.")
                    metric.distributed_available_fn = lambda: syncs
                    metrics[name] = metric.set_dtype(torch.float64).to(outputs.device)
                try:
                    _update(metrics[name], outputs, targets)
                except Exception as error:
                    raise InputError(f"metrics.{name} does not fit {task}: {error}") from error
        values = {name: metric.compute() for name, metric in metrics.items()}
        for name, value in values.items():
            if not isinstance(value, Tensor) or value.numel() != 1:
                raise InputError(f"metrics.{name} must give one number, such as an average.")
        return {name: float(value) for name, value in values.items()}

    def _predictions(self, model: MeasuredModel, batches: Any) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield log-probabilities and classes, or values and targets in the target's units."""
        module, source = self._module, self._problem.source
        is_packaged = any(c.__module__ == "tsa.models.classifier" for c in type(module).__mro__)
        for inputs, targets in map(model.to_device, batches):
            outputs = (module.scores if is_packaged and not module.regresses else module)(inputs)
            outputs = outputs.double()
            if targets.is_floating_point() and source.num_classes is None:
                mean, scale = getattr(source, "target_mean", 0), getattr(source, "target_scale", 1)
                targets = targets.double().reshape(len(targets), -1).squeeze(1)
                yield mean + scale * outputs.reshape(targets.shape), mean + scale * targets
                continue
            outputs, targets = outputs.reshape(targets.numel(), -1), targets.flatten().long()
            # A single output is the margin of the second class.
            outputs = functional.pad(outputs, (1, 0)) if outputs.shape[1] == 1 else outputs
            yield outputs[targets != _PADDING].log_softmax(1), targets[targets != _PADDING]

    @contextmanager
    def _evaluating(self, trainer: Trainer) -> Iterator[MeasuredModel]:
        model = measured_model(self._module, trainer)
        with model.dry_run(evaluating=True), model.precision():
            yield model

    def _loader(self, split: str) -> Any:
        """Return the split's loader, or the first of several."""
        loaders = self._problem.loader(split)
        return tree_leaves(loaders)[0] if isinstance(loaders, list | tuple | dict) else loaders

    def _batches(self, trainer: Trainer, split: str) -> Iterator[Any]:
        loader, limit = self._loader(split), getattr(trainer, f"limit_{split}_batches")
        with ExitStack() as undo:
            # Each pass draws from the loader's generator, which the train loader may share.
            if generator := getattr(loader, "generator", None):
                undo.callback(generator.set_state, generator.get_state())
            yield from islice(loader, limit or None if type(limit) is int else None)


def measured_model(module: Any, trainer: Trainer) -> MeasuredModel:
    """Return `module` as a function of a batch, on the Trainer's device and at its precision."""
    strategy, precision = trainer.strategy, trainer.precision_plugin
    return MeasuredModel(
        module,
        Ranks(trainer.global_rank, trainer.world_size, strategy.root_device),
        lambda batch: strategy.batch_to_device(precision.convert_input(batch)),
        precision.forward_context,
    )


def _update(metric: Metric, outputs: Tensor, targets: Tensor) -> None:
    kind, regresses = type(metric).__name__, targets.is_floating_point()
    other_task = "classification" if regresses else "regression"
    if type(metric).__module__.startswith(f"torchmetrics.{other_task}."):
        raise ValueError(f"it is a metric for {other_task}.")
    if kind == "Perplexity":
        outputs, targets = outputs[None], targets[None]
    elif not regresses:
        # Given logits, torchmetrics would guess for each batch whether they are probabilities.
        is_binary = kind.startswith("Binary") and outputs.shape[1] == 2
        outputs = (outputs[:, 1] if is_binary else outputs).exp()
    metric.update(outputs, targets)


def _log(trainer: Trainer, scores: dict[str, float]) -> None:
    for logger in trainer.loggers if scores else ():
        logger.log_metrics(scores, max(0, trainer.global_step - 1))


def _logged_in_loop(results: Any) -> dict[str, float]:
    """Return the values of every loader, which Lightning shows one at a time."""
    logged: dict[str, float] = {}
    # None selects what was logged at the epoch's end.
    for index in (*sorted({value.meta.dataloader_idx or 0 for value in results.values()}), None):
        results.dataloader_idx = index
        logged |= {k: float(x) for k, x in results.metrics(on_step=False)["callback"].items()}
    return logged


def _no_step(module: LightningModule, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
    pass

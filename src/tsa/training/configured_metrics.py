"""The torchmetrics of the key `metrics`, on the validation and the test split."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from pytorch_lightning import Trainer
from torch import Tensor
from torch.nn import functional
from torch.utils._pytree import tree_leaves
from torch.utils.data import DistributedSampler
from torchmetrics import Metric

from tsa.config.targets import build
from tsa.errors import InputError
from tsa.seeds import kept_random_state
from tsa.training.problem import Problem, guarded

_PADDING = -100


class ConfiguredMetrics:
    """Each process reads the whole split, since Lightning's equal shares would repeat samples."""

    def __init__(self, nodes: dict[str, Any], problem: Problem) -> None:
        self._nodes = {name: node for name, node in nodes.items() if node is not None}
        self._problem = problem
        if self._nodes and not (problem.has_validation or problem.has_test):
            raise InputError("metrics needs a validation or a test set. Give data.val=0.1.")

    def check(self, trainer: Trainer) -> None:
        """Refuse those that do not fit the task, by trying them on one batch."""
        if not self._nodes:
            return
        data = self._problem.datamodule
        loader = data.val_dataloader() if self._problem.has_validation else data.train_dataloader()
        with self._evaluating(trainer), warnings.catch_warnings():
            # One batch may well lack a class.
            warnings.simplefilter("ignore")
            try:
                outputs, targets = next(self._predictions(trainer, _first(loader)))
            except Exception as error:
                raise InputError(
                    "metrics needs batches of an input and a target, and a model whose forward "
                    f"predicts that target. Here that fails with {type(error).__name__}: {error}"
                ) from error
            for name in self._nodes:
                metric = self._build(name, outputs, targets)
                try:
                    # Twice, as some need two samples.
                    for _ in range(2):
                        metric.update(*_arguments(metric, outputs, targets))
                    value = metric.compute()
                except Exception as error:
                    raise _misfit(name, outputs, targets, str(error)) from error
                if not isinstance(value, Tensor) or value.numel() != 1:
                    raise InputError(f"metrics.{name} must give one number, such as an average.")

    def scores(self, trainer: Trainer, split: str) -> dict[str, float]:
        """As `val_NAME` or `test_NAME`. Every process must call it."""
        if not self._nodes or (split == "val" and not self._problem.has_validation):
            return {}
        loader = _first(getattr(self._problem.datamodule, f"{split}_dataloader")())
        is_shared_out = isinstance(getattr(loader, "sampler", None), DistributedSampler)
        metrics: dict[str, Metric] = {}
        with self._evaluating(trainer):
            for batch in self._predictions(trainer, loader):
                metrics = metrics or {n: self._build(n, *batch, is_shared_out) for n in self._nodes}
                for metric in metrics.values():
                    metric.update(*_arguments(metric, *batch))
            return {f"{split}_{name}": float(metric.compute()) for name, metric in metrics.items()}

    @contextmanager
    def _evaluating(self, trainer: Trainer) -> Iterator[None]:
        modes = {module: module.training for module in self._problem.module.modules()}
        self._problem.module.eval()
        try:
            with torch.no_grad(), kept_random_state(trainer.strategy.root_device):
                yield
        finally:
            for module, is_training in modes.items():
                module.training = is_training

    def _predictions(self, trainer: Trainer, loader: Any) -> Iterator[tuple[Tensor, Tensor]]:
        """Log-probabilities and classes; or else values and targets, in the target's units."""
        module, source = self._problem.module, self._problem.source
        for batch in guarded(loader):
            batch = trainer.precision_plugin.convert_input(batch)
            inputs, targets = trainer.strategy.batch_to_device(batch)
            with trainer.precision_plugin.forward_context():
                outputs = (module.scores if _is_classifier(module) else module)(inputs).double()
            if source.num_classes is None and targets.is_floating_point():
                mean, scale = getattr(source, "target_mean", 0), getattr(source, "target_scale", 1)
                pair = (x.reshape(len(targets), -1).squeeze(1) for x in (outputs, targets.double()))
                outputs, targets = (mean + scale * each for each in pair)
                yield outputs, targets
                continue
            outputs, targets = outputs.reshape(targets.numel(), -1), targets.flatten().long()
            # One output is the margin of the second class.
            outputs = functional.pad(outputs, (1, 0)) if outputs.shape[1] == 1 else outputs
            yield outputs[targets != _PADDING].log_softmax(1), targets[targets != _PADDING]

    def _build(self, name: str, outputs: Tensor, targets: Tensor, syncs: bool = False) -> Metric:
        regresses = targets.is_floating_point()
        other = "classification" if regresses else "regression"
        # A regression is offered two classes too, so that it hears of the real fault.
        classes = {"num_classes": 2 if regresses else outputs.shape[1]}
        metric = build(f"metrics.{name}", self._nodes[name], classes)
        if not isinstance(metric, Metric):
            raise InputError(f"metrics.{name}._target_ must give a torchmetrics Metric.")
        if type(metric).__module__.startswith(f"torchmetrics.{other}."):
            raise _misfit(name, outputs, targets, f"it is a metric for {other}")
        metric.distributed_available_fn = lambda: syncs
        return metric.set_dtype(torch.float64).to(outputs.device)


def _is_classifier(module: Any) -> bool:
    """A subclass of the packaged one may have scores of its own."""
    is_packaged = any(kind.__module__ == "tsa.models.classifier" for kind in type(module).__mro__)
    return is_packaged and not module.regresses


def _first(loaders: Any) -> Any:
    return tree_leaves(loaders)[0] if isinstance(loaders, list | tuple | dict) else loaders


def _arguments(metric: Metric, outputs: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    """Probabilities, as torchmetrics would guess for each batch whether it holds logits."""
    kind = type(metric).__name__
    if targets.is_floating_point():
        return outputs, targets
    if kind == "Perplexity":
        return outputs[None], targets[None]
    is_binary = kind.startswith("Binary") and outputs.shape[1] == 2
    return (outputs[:, 1] if is_binary else outputs).exp(), targets


def _misfit(name: str, outputs: Tensor, targets: Tensor, cause: str) -> InputError:
    task = "a regression" if targets.is_floating_point() else f"{outputs.shape[1]} classes"
    return InputError(f"metrics.{name} does not fit {task}: {cause.rstrip('.')}.")

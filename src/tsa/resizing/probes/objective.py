"""The objective over the whole training set, and the accuracy on the test set."""

import math
from typing import Any, NamedTuple

import torch

from tsa.resizing.layout import Layout
from tsa.resizing.probes.measured_model import MeasuredModel
from tsa.resizing.samples import Draws
from tsa.seeds import derive_seed, seed_globals

# How many standard errors over the target an estimate must be for the rest to be skipped.
_CERTAINTY = 3.0
_FEWEST_CHUNKS = 8


class Objective(NamedTuple):
    whole: float | None = None
    subset: float | None = None


def objective(
    measured: MeasuredModel,
    samples: Draws,
    layout: Layout,
    subset: int | None = None,
    worth_knowing_under: float = math.inf,
) -> Objective:
    """The mean loss over the set, which is read in one fixed random order.

    With `subset`, the mean over about the first so many samples is given too. From there on the
    reading stops as soon as the whole mean is clearly over `worth_knowing_under`.
    """
    if hasattr(measured.module, "population_objective"):
        return Objective(whole=float(measured.module.population_objective()))
    if subset is not None:
        size = min(layout.micro_batch, max(1, subset // _FEWEST_CHUNKS))
        layout = Layout(size, layout.rank, layout.processes)
    mean = _RunningMean()
    subset_mean = None
    with measured.undisturbed(evaluating=True):
        for batch, counted in samples.draw(None, "objective", layout):
            if subset_mean is not None and mean.is_clearly_over(worth_knowing_under, samples.size):
                return Objective(subset=subset_mean)
            loss = float(measured.loss(measured.to_device(batch))) if counted else 0.0
            mean.add(
                *measured.ranks.sum_numbers(
                    counted * loss, counted * loss * loss, counted, counted > 0
                )
            )
            if subset is not None and subset_mean is None and mean.count >= 0.95 * subset:
                subset_mean = mean.value
    return Objective(mean.value, subset_mean)


class _RunningMean:
    """The mean over samples, with its standard error from the spread between chunks."""

    def __init__(self) -> None:
        self.total = self.squares = self.count = self.chunks = 0.0

    def add(self, total: float, squares: float, count: float, chunks: float) -> None:
        self.total += total
        self.squares += squares
        self.count += count
        self.chunks += chunks

    @property
    def value(self) -> float:
        return self.total / self.count

    def is_clearly_over(self, level: float, set_size: int | None) -> bool:
        spread = max(0.0, self.squares - self.total * self.value) / max(1.0, self.chunks - 1)
        unread = max(0.0, 1 - self.count / set_size) if set_size else 1.0
        return self.value - _CERTAINTY * math.sqrt(spread / self.count * unread) > level


def accuracy(measured: MeasuredModel, samples: Draws, layout: Layout) -> float | None:
    """The share of samples whose highest score is their label; None for any other kind of model."""
    right = count = 0.0
    with measured.undisturbed(evaluating=True):
        seed_globals(derive_seed(samples.seed, "accuracy"), measured.ranks.device)
        for batch, counted in samples.draw(None, "accuracy", layout):
            share = share_right(measured.module, measured.to_device(batch))
            if share is None:
                right = math.nan
                break
            right += round(counted * share)
            count += counted
    right, count = measured.ranks.sum_numbers(right, count)
    return round(right) / count if count and math.isfinite(right) else None


def share_right(module: Any, batch: Any) -> float | None:
    """The accuracy on one batch; None unless it is inputs and labels that the module scores."""
    try:
        inputs, labels = batch
        scores = getattr(module, "scores", module)(inputs)
    except Exception:
        # A LightningModule need not have a forward, or one that takes the batch's inputs.
        return None
    if (
        not (isinstance(scores, torch.Tensor) and isinstance(labels, torch.Tensor))
        or scores.dim() not in (1, 2)
        or labels.is_floating_point()
        or labels.shape != scores.shape[:1]
    ):
        return None
    is_margin = scores.numel() == len(labels)
    chosen = scores.flatten() > 0 if is_margin else scores.argmax(1)
    return int((chosen == labels).sum()) / len(labels)

"""The objective over the whole training set, and the accuracy on the test set."""

import math
from typing import Any, NamedTuple

import numpy as np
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
    """Return the mean loss over the set, which is read in one fixed random order.

    With `subset`, also return the mean over about that many samples. After those, reading
    stops as soon as the whole mean is clearly over `worth_knowing_under`.
    """
    if hasattr(measured.module, "population_objective"):
        return Objective(whole=float(measured.module.population_objective()))
    if subset is not None:
        size = min(layout.micro_batch, max(1, subset // _FEWEST_CHUNKS))
        layout = Layout(size, layout.rank, layout.processes)
    # Over the chunks: their losses and squared losses, weighted by size, their sizes and number.
    sums, subset_mean = np.zeros(4), None
    with measured.dry_run(evaluating=True):
        for batch, counted in samples.draw(None, "objective", layout):
            if subset_mean is not None and _lower_bound(sums, samples.size) > worth_knowing_under:
                return Objective(subset=subset_mean)
            loss = float(measured.loss(measured.to_device(batch))) if counted else 0.0
            terms = counted * loss, counted * loss * loss, counted, counted > 0
            sums += measured.ranks.sum_numbers(*terms)
            if subset is not None and subset_mean is None and sums[2] >= 0.95 * subset:
                subset_mean = float(sums[0] / sums[2])
    return Objective(float(sums[0] / sums[2]), subset_mean)


def _lower_bound(sums: np.ndarray, set_size: int | None) -> float:
    """Return the mean so far, less some standard errors from the spread between chunks."""
    total, squares, count, chunks = sums.tolist()
    variance = max(0.0, squares - total * total / count) / max(1.0, chunks - 1)
    unread = max(0.0, 1 - count / set_size) if set_size else 1.0
    return total / count - _CERTAINTY * math.sqrt(variance / count * unread)


def accuracy(measured: MeasuredModel, samples: Draws, layout: Layout) -> float | None:
    """Return the fraction of samples whose highest score is their label, if it is a classifier."""
    right = count = 0.0
    with measured.dry_run(evaluating=True):
        seed_globals(derive_seed(samples.seed, "accuracy"), measured.ranks.device)
        for batch, counted in samples.draw(None, "accuracy", layout):
            fraction = batch_accuracy(measured.module, measured.to_device(batch))
            if fraction is None:
                right = math.nan
                break
            right += round(counted * fraction)
            count += counted
    right, count = measured.ranks.sum_numbers(right, count)
    return round(right) / count if count and math.isfinite(right) else None


def batch_accuracy(module: Any, batch: Any) -> float | None:
    """Return one batch's accuracy, or None unless the module scores its inputs and labels."""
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

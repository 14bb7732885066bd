"""curves.png in a run's folder: its objective and its batch size by update."""

from pathlib import Path
from typing import Any

from tsa.report.losses import LARGEST_DRAWN, MOST_POINTS
from tsa.report.style import BLUE, COLOURS, VERMILION, figure_at, finish
from tsa.runs import layout
from tsa.runs.reader import read_metrics

LINES: dict[str, Any] = {
    "loss": {"label": "loss of the batch", "color": "#BBBBBB", "linewidth": 0.6},
    "objective_subset": {"label": "objective, on a fixed subset", "color": COLOURS[5]},
    "objective": {"label": "objective", "color": BLUE},
    "val_loss": {"label": "validation loss", "color": COLOURS[2]},
}


def draw_run(folder: Path) -> None:
    """Write the folder's curves.png, from its metrics.csv alone."""
    metrics = read_metrics(folder).set_index("step")
    losses = metrics.filter(LINES).where(lambda values: values.abs() < LARGEST_DRAWN)
    with figure_at(folder / layout.CURVES, size=(9, 3.2)) as figure:
        left, right = figure.subplots(1, 2, sharex=True)
        for name in losses:
            if len(points := losses[name].dropna()) or name == "loss":
                points = points.iloc[:: len(points) // MOST_POINTS + 1]
                left.plot(points, marker="o" * (len(points) < 20), ms=3, **LINES[name])
        smooth = losses.drop(columns="loss").melt()["value"].dropna()
        if len(smooth) >= 10 and smooth.min() > 0:
            # One sample's loss can be 0, or far under the objective, and would flatten the curve.
            left.dataLim.intervaly = (smooth.min() / 1.5, smooth.max() * 1.2)
        left.legend(loc="upper right")
        sizes = metrics["batch_size"]
        right.plot(sizes, color=VERMILION, drawstyle="steps-post", marker="o" * (len(sizes) == 1))
        last = "".join(f", {x:.4g} at the end" for x in losses["objective"].tail(1).dropna())
        finish(left, f"Objective{last}", "update", "objective", "y")
        finish(right, f"Batch size, {sizes.sum():,} samples in all", "update", "batch size", "y")

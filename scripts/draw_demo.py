"""Draws the demo's first picture. It counts samples, which a busy machine cannot distort."""

import sys
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from tsa.runs.reader import read_runs

COLOURS = {"your run": "#333333", "tsa": "#0072b2", "tsa, shortened": "#009e73"}


def mean_curves(out: Path) -> dict[str, pd.DataFrame]:
    """Return the samples and the loss at each validation, as means over the seeds."""
    curves: dict[str, list[pd.DataFrame]] = {label: [] for label in COLOURS}
    for folder, label in (("runs/accumulating_demo", "tsa"), ("shortened", "tsa, shortened")):
        for run in read_runs([out / folder])[0]:
            is_plain = run.setting("schedule", "name") != "tsa_recipe"
            curve = run.metrics[["samples", "val_loss"]].dropna().reset_index(drop=True)
            curves["your run" if is_plain else label].append(curve)
    return {name: pd.concat(each).groupby(level=0).mean() for name, each in curves.items() if each}


if __name__ == "__main__":
    out = Path(sys.argv[1])
    figure = Figure((7, 4.2), dpi=130, layout="constrained")
    axes, curves = figure.subplots(), mean_curves(out)
    for name, curve in curves.items():
        samples, loss = curve.iloc[-1]
        label = f"{name}: {loss:.3f} after {samples:,.0f} samples"
        axes.plot(*curve.T.to_numpy(), "o-", markevery=[-1], color=COLOURS[name], label=label)
        print(f"Validation loss of {label}")
    axes.axhline(curves["your run"]["val_loss"].iloc[-1], color="black", linestyle=":", linewidth=1)
    axes.set_title("A transformer that accumulates four micro-batches", loc="left")
    axes.set(xlabel="samples trained on", ylabel="validation loss", xlim=(0, None))
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    figure.savefig(out / "gain.png")

"""Draws docs/figures/gains.png from the committed results: one recipe for each kind of gain."""

from pathlib import Path

import numpy as np
from compare import SUITES, Bench
from matplotlib.figure import Figure
from results import Results

# The suite and the recipe, the title, whether time is the measure, and the strongest baseline.
PANELS = [
    ("accumulating", "lora", "Accumulation: start small", False, "every"),
    ("padded", "gpt2", "Padded text: skip the padding", True, "flattening"),
    ("merged", "gpt_long", "A small model: merge batches", True, None),
]
LABELS = {"plain": "your run", "tsa": "tsa", "every": "every micro-batch"}

if __name__ == "__main__":
    figure = Figure(figsize=(10.5, 3.2), layout="constrained")
    for axes, (suite, name, title, is_timed, rival) in zip(
        figure.subplots(1, 3), PANELS, strict=True
    ):
        colours = {"plain": "black", rival: "#d55e00", "tsa": "#0072b2"}
        methods = [*filter(None, colours)]
        runs = Bench(SUITES[suite], Results(suite)).runs(name, methods, SUITES[suite].seeds)
        steps, seconds, _ = np.mean([run["curve"][-1] for run in runs["plain"]], axis=0)
        for method in methods:
            curve = np.mean([run["curve"] for run in runs[method]], axis=0)
            share = curve[:, 1] / seconds if is_timed else curve[:, 0] / steps
            look = {"color": colours[method], "label": LABELS.get(method, method)}
            axes.plot(share, curve[:, 2], "o-", markevery=[-1], **look)
        axes.axhline(np.mean([run["loss"] for run in runs["plain"]]), color="black", ls=":", lw=1)
        cost = "time" if is_timed else "samples"
        axes.set(title=title, xlabel=f"{cost}, as a share of your run's", xlim=(0, None))
        axes.spines[["top", "right"]].set_visible(False)
        axes.legend(frameon=False)
    figure.axes[0].set_ylabel("validation loss")
    figure.savefig(Path(__file__).parents[1] / "docs/figures/gains.png", dpi=130)

"""Draws docs/figures/how-it-works.png: sketches of k, and of what unpadding computes."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

MICRO_BATCHES, ROWS = 4, 8
SIZES = [1, 1, 1, 1, 2, 2, 4, 4, 8, 12]
"""The micro-batches in each update."""
LABELS = {1: "¼", 2: "½", 4: "k = 1", 8: "k = 2", 12: "k = 3"}
BLUE, GREY, ORANGE = "#2b6cb0", "#d9dde3", "#dd6b20"


def draw_updates(axes, height, sizes):
    ends = np.cumsum(sizes)
    axes.barh(height, 0.84, 0.42, left=np.arange(ends[-1]) + 0.08, color=BLUE)
    for size, end in zip(sizes, ends, strict=True):
        axes.plot([end - size + 0.16, end - 0.16], [height - 0.33] * 2, color=ORANGE, linewidth=4)
        if sizes is SIZES:
            axes.text(end - size / 2, height - 0.72, LABELS[size], ha="center")


def draw_batch(axes, title, lengths, is_padded):
    rows, width = np.arange(len(lengths)), lengths.max()
    axes.barh(rows, width, 0.85, color=GREY if is_padded else "white", edgecolor=GREY)
    axes.barh(rows, lengths, 0.85, color=BLUE)
    computed = len(lengths) * width if is_padded else lengths.sum()
    axes.set_title(f"{title}: linear layers compute {computed} positions", loc="left")
    axes.set(xlim=(0, width), xlabel="tokens", ylabel="a batch's samples", yticks=[])
    axes.spines[["top", "right", "left"]].set_visible(False)


def main():
    figure = Figure((10, 4.8), dpi=110, layout="constrained")
    axes = figure.subplot_mosaic([["run", "run"], ["own", "unpadded"]], height_ratios=[1, 1.2])
    run = axes["run"]
    draw_updates(run, 1, [MICRO_BATCHES] * (sum(SIZES) // MICRO_BATCHES))
    draw_updates(run, 0, SIZES)
    run.set_title(
        "The same micro-batches (blue), in updates (orange) that start small and grow", loc="left"
    )
    run.set(xlim=(0, sum(SIZES)), ylim=(-0.9, 1.4), xticks=[])
    run.set_yticks([0, 1], ["with tsa", "your run"])
    run.tick_params(left=False)
    run.spines[:].set_visible(False)

    lengths = np.random.default_rng(3).lognormal(3.3, 0.8, ROWS).clip(6, 128).astype(int)
    draw_batch(axes["own"], "Your run", lengths, is_padded=True)
    draw_batch(axes["unpadded"], "Unpadded", lengths, is_padded=False)
    figure.savefig(Path(__file__).parents[1] / "docs/figures/how-it-works.png")


if __name__ == "__main__":
    main()

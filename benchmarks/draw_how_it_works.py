"""Draws docs/figures/how-it-works.png: sketches of k, and of what unpadding computes."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

KS = [1, 1, 1, 1, 2, 2, 3, 3, 4, 4, 4]
ROWS = 8
BLUE, GREY, ORANGE = "#2b6cb0", "#d9dde3", "#dd6b20"


def draw_updates(axes, height, ks):
    ends = np.cumsum(ks)
    axes.barh(height, 0.84, 0.42, left=np.arange(ends[-1]) + 0.08, color=BLUE)
    for k, end in zip(ks, ends, strict=True):
        axes.plot([end - k + 0.12, end - 0.12], [height - 0.33] * 2, color=ORANGE, linewidth=4)
        if max(ks) > 1:
            axes.text(end - k / 2, height - 0.68, f"k={k}", ha="center", fontsize=9)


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
    draw_updates(run, 1, [1] * sum(KS))
    draw_updates(run, 0, KS)
    run.set_title(
        "The same steps (blue) make fewer updates (orange) as the noise grows", loc="left"
    )
    run.set(xlim=(0, sum(KS)), ylim=(-0.9, 1.4), xticks=[])
    run.set_yticks([0, 1], ["with tsa", "your run"])
    run.tick_params(left=False)
    run.spines[:].set_visible(False)

    lengths = np.random.default_rng(3).lognormal(3.3, 0.8, ROWS).clip(6, 128).astype(int)
    draw_batch(axes["own"], "Your run", lengths, is_padded=True)
    draw_batch(axes["unpadded"], "Unpadded", lengths, is_padded=False)
    figure.savefig(Path(__file__).parents[1] / "docs/figures/how-it-works.png")


if __name__ == "__main__":
    main()

"""Draws docs/figures/how-it-works.png: a sketch of k, and one update that the real code deals."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from tsa.batching.dealing import deal

KS = [1, 1, 1, 1, 2, 2, 3, 3, 4, 4, 4]
K, ROWS = 4, 4
BLUE, GREY, ORANGE = "#2b6cb0", "#d9dde3", "#dd6b20"


def draw_updates(axes, height, ks):
    ends = np.cumsum(ks)
    axes.barh(height, 0.84, 0.42, left=np.arange(ends[-1]) + 0.08, color=BLUE)
    for k, end in zip(ks, ends, strict=True):
        axes.plot([end - k + 0.12, end - 0.12], [height - 0.33] * 2, color=ORANGE, linewidth=4)
        if max(ks) > 1:
            axes.text(end - k / 2, height - 0.68, f"k={k}", ha="center", fontsize=9)


def draw_batches(axes, title, batches, width):
    top = 0
    for lengths in batches:
        rows = top + np.arange(len(lengths))
        axes.barh(rows, lengths.max(), 0.85, color=GREY)
        axes.barh(rows, lengths, 0.85, color=BLUE)
        top = rows[-1] + 2
    padding = 1 - sum(map(sum, batches)) / sum(len(each) * each.max() for each in batches)
    axes.set_title(f"{title}: {padding:.0%} padding (grey)", loc="left")
    axes.set(xlim=(0, width), xlabel="tokens", ylabel=f"samples, in {K} batches", yticks=[])
    axes.spines[["top", "right", "left"]].set_visible(False)
    axes.invert_yaxis()


def main():
    figure = Figure((10, 5.6), dpi=110, layout="constrained")
    axes = figure.subplot_mosaic([["run", "run"], ["own", "dealt"]], height_ratios=[1, 1.7])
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

    lengths = np.random.default_rng(3).lognormal(3.3, 0.8, K * ROWS).clip(6, 128).astype(int)
    width = int(lengths.max())
    dealt = [lengths[rows] for rows in deal(lengths[None], K, [width], is_even=False)]
    draw_batches(axes["own"], "One update, as loaded", np.split(lengths, K), width)
    draw_batches(axes["dealt"], "The same samples, regrouped", dealt, width)
    figure.savefig(Path(__file__).parents[1] / "docs/figures/how-it-works.png")


if __name__ == "__main__":
    main()

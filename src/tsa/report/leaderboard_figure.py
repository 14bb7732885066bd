"""The leaderboard as a figure: a line for each schedule, from its mean to its worst case."""

import math
from collections.abc import Sequence
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from tsa.report.document import RANKING_TITLES
from tsa.report.leaderboard import Leaderboard, Standing
from tsa.report.style import BLUE, caption, figure_at, finish_axis, png_and_pdf

NAME = "leaderboard"
GREY = "#777777"
LARGEST_RATIO = 1e6


def draw_leaderboard(board: Leaderboard, folder: Path) -> list[str]:
    """Write the figure into `folder`, and return its name."""
    heights = [0.22 * len(standings) + 0.9 for standings in board.rankings.values()]
    with figure_at(*png_and_pdf(folder / NAME), size=(9, sum(heights) + 0.4)) as figure:
        grid = figure.subplots(len(heights), 2, sharey="row", squeeze=False, height_ratios=heights)
        for (left, right), (measure, standings) in zip(grid, board.rankings.items(), strict=True):
            gaps = [(each.gap_ratio, each.worst_gap_ratio) for each in standings]
            steps = [(each.steps_ratio, each.worst_steps_ratio) for each in standings]
            _draw_ratios(left, standings, gaps, f"{measure} over the best fixed batch's")
            _draw_ratios(right, standings, steps, "steps over the best fixed batch's")
            left.set_yticks(range(len(standings)), [_name(each) for each in standings])
            left.set_ylim(len(standings) - 0.4, -0.6)
            left.set_title(RANKING_TITLES[measure])
        marks = [Line2D([], [], color=BLUE, marker=marker, linestyle="none") for marker in "o|"]
        figure.legend(marks, ["geometric mean", "worst case"], loc="outside lower center", ncols=2)
    return [NAME]


def _name(standing: Standing) -> str:
    partial = f" ({standing.cases} of {standing.all_cases} cases)"
    return caption(standing.label) + (partial if standing.cases < standing.all_cases else "")


def _draw_ratios(
    axes: Axes, standings: Sequence[Standing], ratios: Sequence[tuple[float, float]], label: str
) -> None:
    for place, (standing, (mean, worst)) in enumerate(zip(standings, ratios, strict=True)):
        colour = GREY if standing.fixed_batch else BLUE
        if worst > LARGEST_RATIO:
            text = "diverged" if worst == math.inf else f"up to {worst:.0e}"
            edge = axes.get_yaxis_transform()
            axes.text(1, place, text, transform=edge, color=colour, ha="right", va="center")
        else:
            axes.plot([mean, worst], [place] * 2, color=colour, marker="|", markevery=[1])
            axes.plot(mean, place, "o", color=colour, ms=5)
    axes.axvline(1, color="black", linewidth=0.8)
    finish_axis(axes, "x", label, log=True)
    axes.tick_params(axis="y", length=0)

"""Each row's colour and dash, which all the figures of a report share."""

from collections.abc import Collection, Sequence
from typing import Any

from matplotlib import colormaps

from tsa.report.grouping import Problem, Row
from tsa.report.pooling import first_size
from tsa.report.style import COLOURS, DASHES

Styles = dict[Row, dict[str, Any]]


def row_styles(problems: Sequence[Problem], baselines: Collection[Row] = ()) -> Styles:
    """A baseline is black, and many fixed batches are greys that darken as they grow.

    Any other label has a colour of its own, on whichever problem.
    """
    styles: Styles = {}
    places: dict[str, int] = {}
    for problem in problems:
        fixed = [row for row in problem.rows if row.uses("constant")]
        greys = sorted(fixed, key=first_size) if len(fixed) > 3 else []
        for index, row in enumerate(greys):
            shade = colormaps["Greys"](0.35 + 0.5 * index / (len(greys) - 1))
            styles[row] = {"color": shade, "linestyle": DASHES[index % 2], "linewidth": 0.9}
        for lap, row in enumerate(row for row in problem.rows if row in baselines):
            styles[row] = {"color": "black", "linestyle": DASHES[lap % len(DASHES)]}
        for row in (row for row in problem.rows if row not in styles):
            index = places.setdefault(row.label, len(places))
            lap, place = divmod(index, len(COLOURS))
            dash = DASHES[(lap + place // 3) % len(DASHES)]
            styles[row] = {
                "color": COLOURS[place],
                "linestyle": dash,
                "zorder": 3 + 1 / (index + 1),
            }
    return styles

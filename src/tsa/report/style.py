"""The look that all figures share. It never touches pyplot, whose state is the user's."""

import io
import math
import textwrap
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import cycle
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib import font_manager, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.text import Text
from pandas import DataFrame

from tsa.report.losses import LARGEST_DRAWN
from tsa.report.tables import printable
from tsa.runs.atomic import write_whole

# Okabe and Ito's palette, less the yellow that vanishes on white, and two of Paul Tol's.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#332288", "#882255")
BLUE, VERMILION = COLOURS[:2]
GREY = "#777777"
DASHES = ("-", (0, (5, 1.5)), (0, (5, 1.2, 1, 1.2)), (0, (1, 1)))
SETTINGS: dict[Any, Any] = {
    "axes.edgecolor": "#555555",
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    "axes.titley": 1.0,  # Placing a title automatically measures every tick.
    "figure.titlesize": 10,
    "font.size": 9,
    "grid.color": "#E8E8E8",
    "legend.fontsize": 8,
    "legend.frameon": False,
    "legend.handlelength": 3,
    "pdf.fonttype": 42,  # Publishers refuse the default, Type 3.
    "text.parse_math": False,  # A $ in a label is a dollar sign.
    "text.usetex": False,
}


@contextmanager
def figure_at(*paths: Path, size: tuple[float, float]) -> Iterator[Figure]:
    """Yield a figure of `size` inches, and then save it in the format of each path."""
    with matplotlib.rc_context(SETTINGS):
        engine = ConstrainedLayoutEngine()
        figure = Figure(figsize=size, dpi=160, layout=engine)
        yield figure
        _allow_installed_fonts(figure)
        # Left to savefig, the layout would cost each format a second drawing.
        engine.execute(figure)
        figure.set_layout_engine("none")
        for path in paths:
            content = io.BytesIO()
            # With no date in it, the same runs give the same file.
            metadata = {"CreationDate": None} if path.suffix == ".pdf" else None
            figure.savefig(content, format=path.suffix[1:], metadata=metadata)
            write_whole(path, content.getvalue())


@contextmanager
def panels(stem: Path, title: str, count: int, columns: int = 3) -> Iterator[list[Axes]]:
    """Yield so many axes of a PNG and a PDF, which then grow to hold the legend."""
    columns, lines = min(columns, count), math.ceil(count / columns)
    size = max(7, 4 * columns), 3.2 * lines + 0.3
    with figure_at(stem.with_suffix(".png"), stem.with_suffix(".pdf"), size=size) as figure:
        yield [figure.add_subplot(lines, columns, place + 1) for place in range(count)]
        figure.suptitle(caption(title, 80), x=0.01, ha="left", weight="bold")
        figure.set_figheight(size[1] + _add_legend(figure))


def _allow_installed_fonts(artist: Any) -> None:
    """Let matplotlib fall back on any installed font, for texts that are not Latin."""
    bundled, fonts = matplotlib.get_data_path(), font_manager.fontManager.ttflist
    for text in artist.findobj(lambda x: isinstance(x, Text) and max(x.get_text() + " ") > "\xff"):
        regular = (font for font in fonts if font.weight == 400 and "DejaVu" not in font.name)
        installed = sorted({font.name for font in regular if not font.fname.startswith(bundled)})
        text.set_fontfamily(["DejaVu Sans", *installed])
        # Type 42 holds only TrueType outlines, and most fonts for Chinese have others.
        matplotlib.rcParams["pdf.fonttype"] = 3


def _add_legend(figure: Figure) -> float:
    """Add a legend below, in as many columns as fit, and return its height in inches."""
    lines = {str(line.get_label()): line for axes in figure.axes for line in axes.lines}
    handles = [line for label, line in lines.items() if not label.startswith("_")]
    _allow_installed_fonts(trial := figure.legend(handles=handles))
    columns = max(1, int(figure.bbox.width / (trial.get_window_extent().width + 0.2 * figure.dpi)))
    trial.remove()
    legend = figure.legend(handles=handles, loc="outside lower center", ncols=columns)
    _allow_installed_fonts(legend)
    return float(legend.get_window_extent().height / figure.dpi)


def finish(axes: Axes, title: str, x_label: str, y_label: str, log: str = "") -> None:
    """Name the axes once their lines are drawn. Those in `log` are logarithmic if they span far."""
    axes.set(title=caption(title, 44), xlabel=x_label, ylabel=y_label)
    thousands = ticker.EngFormatter(sep="")
    for name, axis in (("x", axes.xaxis), ("y", axes.yaxis)):
        low, high = axis.get_data_interval()
        is_count = axis.get_label_text().startswith(("update", "batch"))
        axis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10], integer=is_count))
        if name in log and 1 / LARGEST_DRAWN < 5 * low < high:
            axes.set(**{f"{name}scale": "log"})
            axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,)))
            axis.set_minor_locator(ticker.NullLocator())
        axis.set_major_formatter(lambda x, _: thousands(x) if 1e3 <= x < 1e12 else f"{x:g}")


def caption(name: str, width: int = 60) -> str:
    """Wrap a name that a user chose, so that it fits in a figure."""
    text = textwrap.fill(printable(name), width, max_lines=4, placeholder=" ...")
    # matplotlib leaves such a name out of a legend.
    return f" {text}" if text.startswith("_") else text


def line_styles(runs: DataFrame) -> list[dict[str, Any]]:
    """Return each run's line: black for a baseline, greys for many fixed batches, else by label."""
    styles: dict[int, dict[str, Any]] = {}
    lines = ({"linestyle": x, "color": y, "zorder": 3} for x in cycle(DASHES) for y in COLOURS)
    by_label: dict[str, dict[str, Any]] = defaultdict(lambda: next(lines))
    for _, rows in runs.drop_duplicates("row").groupby("problem", sort=False):
        fixed = rows[rows["is_fixed"]].sort_values("first_size", kind="stable")["row"]
        for index, row in enumerate(fixed if 3 < len(fixed) <= 12 else ()):
            shade = matplotlib.colormaps["Greys"](0.35 + 0.5 * index / (len(fixed) - 1))
            styles[row] = {"color": shade, "linestyle": DASHES[index % 3], "linewidth": 0.9}
    styles |= {row: {"color": "black"} for row in runs["row"][runs["is_baseline"]]}
    return [styles.get(x.row) or by_label[x.label] for x in runs.itertuples()]

"""The look that all figures share. It never touches pyplot, whose state is the user's."""

import io
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

import matplotlib
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from tsa.report.fonts import spelled, use_fallback_fonts
from tsa.report.tables import printable
from tsa.runs.atomic import write_whole

# Okabe and Ito's palette, less the yellow that vanishes on white, and two of Paul Tol's.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#332288", "#882255")
BLUE, VERMILION = COLOURS[:2]
GREY = "#777777"
DASHES = ("-", (0, (5, 1.5)), (0, (5, 1.2, 1, 1.2)), (0, (1, 1)))

LARGEST_DRAWN = 1e100
"""Past this, the margins and ticks of an axis overflow."""

SETTINGS: dict[Any, Any] = {
    "axes.edgecolor": "#555555",
    "axes.formatter.useoffset": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    # Placing a title by itself measures every tick.
    "axes.titley": 1.0,
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
    "figure.titlesize": 10,
    "font.size": 9,
    "grid.color": "#E8E8E8",
    "grid.linewidth": 0.6,
    "legend.fontsize": 8,
    "legend.frameon": False,
    "legend.handlelength": 3,
    "lines.linewidth": 1.5,
    # Publishers refuse the default, Type 3.
    "pdf.fonttype": 42,
    # A $ in a name that a user chose is a dollar sign.
    "text.parse_math": False,
    "text.usetex": False,
}
_MOST_TICKS = 8
_LEAST_SPACE = 0.09
"""Between an end's tick and its neighbour, as a share of the axis, so that both can be read."""


@contextmanager
def figure_at(*paths: Path, size: tuple[float, float]) -> Iterator[Figure]:
    """A figure of `size` inches to draw on, saved at the end in the format of each path."""
    with matplotlib.rc_context(SETTINGS):
        engine = ConstrainedLayoutEngine()
        figure = Figure(figsize=size, dpi=160, layout=engine)
        yield figure
        if use_fallback_fonts(figure):
            # Type 42 holds only TrueType outlines, and most fonts for Chinese have others.
            matplotlib.rcParams["pdf.fonttype"] = 3
        # Left to savefig, the layout would cost each format a second drawing.
        engine.execute(figure)
        figure.set_layout_engine(None)
        for axes in figure.axes:
            _drop_crowded_ticks(axes)
        for path in paths:
            content = io.BytesIO()
            # With no date in it, the same runs give the same file.
            metadata = {"CreationDate": None} if path.suffix == ".pdf" else None
            figure.savefig(content, format=path.suffix[1:], metadata=metadata)
            write_whole(path, content.getvalue())


def _drop_crowded_ticks(axes: Axes) -> None:
    """A logarithmic x axis gets its ticks before its width is known. Those at the ends stay."""
    if axes.get_xscale() != "log" or len(labels := axes.get_xticklabels()) < 3:
        return
    boxes = [label.get_window_extent().padded(3) for label in labels]
    kept = [0]
    for index, box in enumerate(boxes[1:-1], 1):
        if not box.overlaps(boxes[kept[-1]]) and not box.overlaps(boxes[-1]):
            kept.append(index)
    axes.xaxis.set_major_locator(ticker.FixedLocator(list(axes.get_xticks()[[*kept, -1]])))


def short_number(value: float, _position: object = None) -> str:
    """A tick's text: 0.05, 200, 30k, 8M."""
    for size, suffix in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if size <= abs(value) < 1000 * size:
            return f"{value / size:g}{suffix}"
    return f"{value:g}"


def finish_axis(axes: Axes, which: Literal["x", "y"], label: str, *, log: bool = False) -> None:
    """Name an axis once its lines are drawn. It is logarithmic only if all their values allow."""
    axis = axes.xaxis if which == "x" else axes.yaxis
    axis.set_label_text(label)
    low, high = axis.get_data_interval()
    if log and 1 / LARGEST_DRAWN < low <= high:
        axes.set(**{f"{which}scale": "log"})
        axis.set_minor_locator(ticker.NullLocator())
        if high < 1.0001 * low:
            low, high = 0.9 * low, 1.1 * high
        even = ticker.MaxNLocator(6, steps=[1, 2, 5, 10])
        ticks = list(even.tick_values(low, high)) if high < 3 * low else log_ticks(low, high)
        axis.set_major_locator(ticker.FixedLocator(ticks))
        margin = (ticks[-1] / ticks[0]) ** 0.025
        axes.set(**{f"{which}lim": (ticks[0] / margin, ticks[-1] * margin)})
    else:
        is_count = label == "update"
        axis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10], integer=is_count))
    axis.set_major_formatter(ticker.FuncFormatter(short_number))


def drawable(values: Any) -> np.ndarray:
    """`values` as floats, with NaN for those that no axis can hold."""
    floats = np.asarray(values, dtype=float)
    return np.where(np.abs(floats) < LARGEST_DRAWN, floats, np.nan)


def png_and_pdf(stem: Path) -> list[Path]:
    return [stem.with_name(f"{stem.name}.{suffix}") for suffix in ("png", "pdf")]


def caption(name: str, width: int = 70) -> str:
    """A name that a user chose, cut in the middle if it is too long for a figure."""
    text = printable(name)
    if len(text) > width:
        text = f"{text[: width // 3]}…{text[-2 * width // 3 :]}"
    text = spelled(text)
    # Older versions of matplotlib leave such a name out of a legend.
    return f" {text}" if text.startswith("_") else text


def log_ticks(low: float, high: float) -> list[float]:
    """The ticks for values from `low` to `high`, both above 0.

    >>> log_ticks(0.062, 0.69)
    [0.05, 0.1, 0.2, 0.5, 0.7]
    """
    first = max(tick for tick in _round_numbers(low, low, (1, 1.5, 2, 3, 5, 7)) if tick <= low)
    last = min(tick for tick in _round_numbers(high, high, (1, 1.5, 2, 3, 5, 7)) if tick >= high)
    decades = math.log10(last) - math.log10(first)
    inner = _round_numbers(first, last, (1, 2, 5) if decades < 2.5 else (1,))
    inner = inner[:: math.ceil(decades / _MOST_TICKS)] if decades > _MOST_TICKS else inner
    space = 10 ** (_LEAST_SPACE * decades)
    return [first, *(tick for tick in inner if first * space < tick < last / space), last]


def _round_numbers(low: float, high: float, digits: tuple[float, ...]) -> list[float]:
    powers = range(math.floor(math.log10(low)) - 1, math.floor(math.log10(high)) + 2)
    return [float(f"{digit}e{power}") for power in powers for digit in digits]

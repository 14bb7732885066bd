"""Draws docs/figures/gains.png from the committed results."""

from pathlib import Path

from compare import METHODS, headline_recipes
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from speed_up import speed_up

LOOKS = {
    "tsa": {"color": "#0072b2", "marker": "o", "zorder": 3},
    "off": {"color": "#d55e00", "marker": "s"},
    "plain": {"color": "#555555", "marker": "^"},
}
EXAMPLE = "resnet18"


def draw_example(axes: Axes) -> None:
    bench = next(bench for bench, name in headline_recipes() if name == EXAMPLE)
    for method, look in LOOKS.items():
        label = METHODS[method].label.strip("*")
        axes.plot(*zip(*bench.outcomes(EXAMPLE, method), strict=True), label=label, **look)
    axes.axhline(1, color="black", linestyle=":", linewidth=1)
    axes.set_title(f"{EXAMPLE}: each point is a whole run", loc="left")
    axes.set(xlabel="time, over the recipe's", ylabel="final validation loss, over the recipe's")
    axes.set_xlim(0, None)


def draw_speed_ups(axes: Axes) -> None:
    names = [name for _, name in headline_recipes()]
    for method in ("off", "tsa"):
        found = [speed_up(bench.outcomes(name, method)) for bench, name in headline_recipes()]
        axes.scatter(found, names, **LOOKS[method])
    axes.axvline(1, color="black", linestyle=":", linewidth=1)
    axes.set_title("Speed-up to the recipe's own final loss", loc="left")
    axes.set(xscale="log", xlabel="times as fast")
    axes.set_xticks([0.5, 1, 1.5, 2, 3, 4], ["0.5", "1", "1.5", "2", "3", "4"])
    axes.minorticks_off()
    axes.grid(axis="y", color="#e5e5e5")
    axes.set_axisbelow(True)
    axes.invert_yaxis()


if __name__ == "__main__":
    figure = Figure(figsize=(10, 3.9), layout="constrained")
    for axes, draw in zip(figure.subplots(1, 2), (draw_example, draw_speed_ups), strict=True):
        draw(axes)
        axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside lower center", ncols=len(LOOKS), frameon=False)
    figure.savefig(Path(__file__).parents[1] / "docs/figures/gains.png", dpi=130)

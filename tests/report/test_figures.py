"""What the figures show: colours, legends, curves and fonts."""

from collections import defaultdict

import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from made_up_runs import constant, schedule, write_run
from matplotlib import font_manager
from matplotlib.colors import to_hex, to_rgb
from matplotlib.figure import Figure

from tsa.cli.report import main
from tsa.report.style import figure_at


@pytest.fixture
def figures_of(monkeypatch):
    """Report on a folder, and return its figures by name, laid out but not drawn."""

    def report(folder):
        figures = []

        def save_number(figure, file, **_):
            file.write(str(len(figures)).encode())
            figures.append(figure)

        monkeypatch.setattr(Figure, "savefig", save_number)
        main([str(folder)])
        return {path.stem: figures[int(path.read_text())] for path in folder.glob("report/*.png")}

    return report


def legend_of(figure):
    (legend,) = figure.legends
    return {x.get_text(): line for x, line in zip(legend.texts, legend.legend_handles, strict=True)}


def test_a_row_has_one_colour_in_every_figure_and_updates_are_called_so(tmp_path, figures_of):
    rules = constant(10), schedule("tsa_recipe"), constant(40), schedule("seesaw")
    for k, rule in zip((1, 2, 4, 2), rules, strict=True):
        losses, steps = [3, 2, 1.5, 1][: 4 // k], list(range(k, 5, k))
        columns = {"recipe_steps": steps, "val_loss": losses}
        folder = tmp_path / f"{rule['name']}{k}"
        write_run(folder, losses, 10 * k, columns, {"val_loss": losses[-1]}, schedule=rule)
    figures, colours = figures_of(tmp_path), defaultdict(list)
    for figure in figures.values():
        for name, line in legend_of(figure).items():
            colours[name.removesuffix(" (baseline)")].append(to_hex(line.get_color()))
    found = [colours[name] for name in ("constant n=10", "constant n=40", "tsa_recipe", "seesaw")]
    assert all(len(each) > 6 and len(set(each)) == 1 for each in found)
    assert len({each[0] for each in found}) == 4 and "recipes" in figures
    axis_names = {axes.get_xlabel() for figure in figures.values() for axes in figure.axes}
    assert "update" in axis_names and "step" not in axis_names


def test_fixed_batches_get_darker_as_they_grow_and_seeds_are_pooled(tmp_path, figures_of):
    for label, size in (("big", 64), ("huge", 256), ("small", 16), ("tiny", 4)):
        write_run(tmp_path / label, sizes=size, label=label)
    for seed, objectives in enumerate([[1], [5, 4, 3], [9, 8, 7, 6]]):
        write_run(tmp_path / str(seed), objectives, 32, seed=seed, label="usual")
    figure = figures_of(tmp_path)["objective_by_step"]
    light = {name: to_rgb(line.get_color())[0] for name, line in legend_of(figure).items()}
    assert sorted(light, key=light.get) == ["usual", "huge", "big", "small", "tiny"]
    # A run that has ended keeps its last value.
    (line,) = (line for line in figure.axes[0].lines if line.get_label() == "usual")
    assert list(line.get_ydata()) == [5, 4, 3]


def test_a_legend_of_many_long_labels_is_whole_and_clear_of_the_axes(tmp_path, figures_of):
    for size in range(1, 26):
        write_run(tmp_path / str(size), sizes=size, label=f"a long label {'of words ' * 9}{size}")
    figures = figures_of(tmp_path)
    assert len({name.split()[-1] for name in legend_of(figures["panels"])}) == 25
    for figure in figures.values():
        box = figure.legends[0].get_window_extent()
        assert 0 <= box.x0 < box.x1 <= figure.bbox.width and box.y0 >= 0
        assert all(box.y1 < axes.bbox.y0 and axes.bbox.height > 300 for axes in figure.axes)


@pytest.fixture
def font_with_two_characters(tmp_path, monkeypatch):
    """The only installed font draws 大 as a tall triangle, and 小 as a low one."""
    glyphs = {}
    for name, height in ((".notdef", 1), ("large", 900), ("small", 300)):
        pen = TTGlyphPen(None)
        pen.moveTo((0, 0))
        pen.lineTo((450, height))
        pen.lineTo((900, 0))
        pen.closePath()
        glyphs[name] = pen.glyph()
    builder = FontBuilder(1000, isTTF=True)
    builder.setupGlyphOrder(list(glyphs))
    builder.setupCharacterMap({ord("大"): "large", ord("小"): "small"})
    builder.setupGlyf(glyphs)
    builder.setupHorizontalMetrics(dict.fromkeys(glyphs, (1000, 0)))
    builder.setupHorizontalHeader(ascent=900, descent=-100)
    builder.setupNameTable({"familyName": "Triangles", "styleName": "Regular", "psName": "T"})
    builder.setupOS2()
    builder.setupPost()
    builder.save(tmp_path / "triangles.ttf")
    monkeypatch.setattr(font_manager.fontManager, "ttflist", [*font_manager.fontManager.ttflist])
    fonts = font_manager.fontManager.ttflist
    fonts[:] = [font for font in fonts if font.name == "DejaVu Sans"]
    font_manager.fontManager.addfont(tmp_path / "triangles.ttf")


@pytest.mark.filterwarnings("error:Glyph")
def test_a_label_is_drawn_in_an_installed_font(tmp_path, font_with_two_characters):
    pictures = set()
    for label in ("rate 大", "rate 小"):
        with figure_at(tmp_path / "f.png", tmp_path / "f.pdf", size=(2, 1)) as figure:
            figure.add_subplot().set_title(label)
        pictures.add((tmp_path / "f.png").read_bytes())
    assert len(pictures) == 2

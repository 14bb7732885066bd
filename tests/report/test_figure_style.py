"""Ticks, shades and fonts."""

from itertools import pairwise

import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from made_up_runs import write_run
from matplotlib import font_manager
from matplotlib.figure import Figure

from tsa.report import fonts
from tsa.report.assemble import build_report
from tsa.report.colours import row_styles
from tsa.report.style import caption, figure_at, finish_axis


@pytest.mark.parametrize(
    ("low", "high"), [(0.062, 0.69), (0.11, 0.19), (3, 3), (8, 61_000), (2e-9, 40), (0.21, 0.99)]
)
def test_a_log_axis_has_a_tick_near_each_end_of_its_curve(low, high):
    axes = Figure().add_subplot()
    axes.plot([1, 2], [high, low])
    finish_axis(axes, "y", "objective", log=True)
    bottom, top = axes.get_ylim()
    first, *_, last = shown = [tick for tick in axes.get_yticks() if bottom <= tick <= top]
    assert low / 1.7 <= first <= low and high <= last <= high * 1.7
    assert 3 <= len(shown) <= 10


def test_the_ticks_of_a_narrow_log_axis_do_not_touch(tmp_path):
    with figure_at(tmp_path / "f.png", size=(2.2, 2)) as figure:
        axes = figure.add_subplot()
        axes.plot([75, 1200], [0.5, 0.4])
        finish_axis(axes, "x", "updates", log=True)
    first, *_, last = labels = axes.get_xticklabels()
    assert (first.get_text(), last.get_text()) == ("70", "1.5k") and len(labels) > 2
    assert all(a.get_window_extent().x1 < b.get_window_extent().x0 for a, b in pairwise(labels))


def test_fixed_batches_get_darker_as_they_grow_whatever_their_labels(tmp_path):
    for label, size in (("big", 64), ("huge", 256), ("small", 16), ("tiny", 4)):
        write_run(tmp_path / label, sizes=size, label=label)
    styles = row_styles(build_report([tmp_path]).problems)
    light = {row.label: style["color"][0] for row, style in styles.items()}
    assert sorted(light, key=light.get) == ["huge", "big", "small", "tiny"]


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
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: [str(tmp_path / "triangles.ttf")])
    monkeypatch.setattr(font_manager.fontManager, "ttflist", [*font_manager.fontManager.ttflist])
    for cached in (fonts._installed, fonts._family_of):
        monkeypatch.setattr(fonts, cached.__name__, cached.__wrapped__)


@pytest.mark.filterwarnings("error:Glyph")
def test_a_label_is_drawn_in_an_installed_font_or_else_spelled_and_named(
    tmp_path, font_with_two_characters
):
    pictures = set()
    for label in ("rate 大", "rate 小", "rate 中", "rate 高"):
        with figure_at(tmp_path / "f.png", tmp_path / "f.pdf", size=(2, 1)) as figure:
            figure.add_subplot().set_title(caption(label))
        pictures.add((tmp_path / "f.png").read_bytes())
    assert len(pictures) == 4
    assert caption("é 大 中") == "é 大 <U+4E2D>"
    assert fonts.missing_font_notes(["é 大"]) == []
    assert "No installed font has 中," in fonts.missing_font_notes(["大", "中"])[0]

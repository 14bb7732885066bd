import base64
import csv
import io
import math
import subprocess
import sys
from html.parser import HTMLParser

import pytest
from made_up_runs import reported, schedule, write_run
from PIL import Image

from tsa.cli.report import main


class Page(HTMLParser):
    """The tags of a page, its texts, and all that it loads or links to."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.texts, self.sources = set(), [], []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, text):
        self.texts.append(text)


def run_command(*arguments):
    main([str(argument) for argument in arguments])


def table(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.filterwarnings("error")
def test_a_sweep_with_odd_runs_gives_every_table_and_figure(tmp_path, capsys):
    terms = {"Q1": [4, 2, 1], "Q2": [2, 1, 1], "val_loss": [None, 0.7, 0.6]}
    for seed in range(3):
        write_run(tmp_path / f"fixed{seed}", [1, 1, 0.9], seed=seed)
        grown = {"sizes": [1, 2, 40], "columns": terms, "schedule": schedule(r"_$\oops{$")}
        write_run(tmp_path / f"grown{seed}", seed=seed, **grown)
    diverged = {"status": "diverged"}
    write_run(tmp_path / "blown", [1, 1e300, math.inf], 5, summary=diverged)
    write_run(tmp_path / "stillborn", [], summary=diverged)
    (write_run(tmp_path / "damaged") / "metrics.csv").write_bytes(b"\xff\x00")
    run_command(tmp_path, "--target", "0.5")

    out = tmp_path / "report"
    rows = table(out / "table.csv")
    assert list(rows[0])[:5] == [
        "label",
        "runs",
        "samples_to_target",
        "steps_to_target",
        "efficiency",
    ]
    assert [row["samples_to_target"] for row in rows] == ["3", "inf", "inf", "inf"]
    text = (out / "report.md").read_text(encoding="utf-8")
    assert "not reached in 30" in text
    assert "damaged/metrics.csv" in text
    assert "damaged/metrics.csv" in capsys.readouterr().err
    by_cost = [f"objective_by_{cost}" for cost in ("step", "samples", "seconds")]
    for name in ("panels", *by_cost, "batch_size_by_step", "val_loss", "q1_q2", "leaderboard"):
        Image.open(out / f"{name}.png").verify()
        assert (out / f"{name}.pdf").read_bytes().startswith(b"%PDF")
        assert f"({name}.png)" in text or name.endswith("by_step")
    page = Page((out / "report.html").read_text(encoding="utf-8"))
    assert len(page.sources) == text.count("![") and r"_$\oops{$" in page.texts
    for source in page.sources:
        Image.open(io.BytesIO(base64.b64decode(source.removeprefix("data:image/png;base64,"))))


def test_labels_stay_unique_across_problems(tmp_path):
    for name in ("cnn", "mlp"):
        write_run(tmp_path / name, model={"name": name})
    run_command(tmp_path, "--no-figures")
    assert [(row["label"], row["problem"]) for row in table(tmp_path / "report" / "table.csv")] == [
        ("constant n=10 on mnist cnn", "mnist cnn"),
        ("constant n=10 on mnist mlp", "mnist mlp"),
    ]


def test_names_that_users_chose_stay_text(tmp_path):
    write_run(tmp_path / "run", label="=1+1|<b>[a](b)\n*c*", data={"name": "@sum"})
    run_command(tmp_path, "--no-figures", "--out", tmp_path / "out")
    for name in ("table.csv", "budgets.csv", "leaderboard.csv"):
        assert table(tmp_path / "out" / name)[0]["label"] == "'=1+1|<b>[a](b) *c*"
    assert table(tmp_path / "out" / "table.csv")[0]["problem"] == "'@sum logistic"
    assert r"| =1+1\|\<b\>\[a\](b) \*c\* |" in (tmp_path / "out" / "report.md").read_text("utf-8")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["missing"], "is not a folder"),
        (["empty"], "No finished run"),
        (["run", "--target", "nan"], "finite"),
        (["run", "--budgets", "0.5"], "whole number"),
        (["run", "--out", "run/metrics.csv"], "Give another --out"),
    ],
)
def test_bad_input_exits_with_2_and_its_cause(tmp_path, monkeypatch, capsys, arguments, cause):
    monkeypatch.chdir(tmp_path)
    write_run(tmp_path / "run")
    (tmp_path / "empty").mkdir()
    with pytest.raises(SystemExit, match="2"):
        main(arguments)
    assert cause in capsys.readouterr().err


def test_help_imports_nothing_slow():
    code = "from tsa.cli.report import main; main(['--help'])"
    command = [sys.executable, "-X", "importtime", "-c", code]
    imports = subprocess.run(command, check=True, capture_output=True, text=True).stderr
    assert not any(name in imports for name in ("pandas", "matplotlib", "torch"))


@pytest.mark.parametrize(
    "name",
    ["<script>alert(1)</script>", "![a](b.png) [c](d) <http://e>", "a|b `c` &lt; \\", "# _x_"],
)
def test_the_page_shows_a_name_as_it_is_with_its_rows_settings(tmp_path, name):
    write_run(tmp_path / "run", label=name, model={"name": name, "note": name}, seed=7)
    page = Page(reported(tmp_path, "report.html", "--target", 0.5))
    assert not page.sources and not page.tags & {"script", "a", "em", "img"}
    assert page.texts.count(name) >= 4 and f"{name} on mnist" in page.texts
    assert any(f"model.note: {name}" in text and "seeds: 7" in text for text in page.texts)


def test_a_job_that_holds_its_folder_is_running_and_one_that_does_not_has_died(tmp_path):
    write_run(tmp_path / "done")
    for name in ("live", "dead"):
        (write_run(tmp_path / name) / "summary.json").unlink()
    code = "import sys, pathlib, tsa.runs.lock as lock\n"
    code += "with lock.locked(pathlib.Path(sys.argv[1])): input('held\\n')"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code, tmp_path / "live"], **pipes) as job:
        job.stdout.readline()
        text = reported(tmp_path, "report.md")
        job.communicate(b"\n")
    assert "Jobs still running: 1." in text and "live is still running, at step 3" in text
    assert "dead is unfinished" in text


def test_held_out_scores_are_medians_in_which_a_diverged_run_is_the_worst(tmp_path, capsys):
    for seed, loss in enumerate((0.2, 0.4)):
        scores = {"val_loss": loss, "val_accuracy": 1 - loss, "test_accuracy": 0.9 - loss}
        write_run(tmp_path / str(seed), seed=seed, summary=scores)
    write_run(tmp_path / "blown", seed=2, summary={"status": "diverged"})
    write_run(tmp_path / "format1", sizes=20, summary={"accuracy": 0.75})
    run_command(tmp_path, "--no-figures")
    names = ("val_loss", "val_accuracy", "test_loss", "test_accuracy")
    scores = [[row[name] for name in names] for row in table(tmp_path / "report/table.csv")]
    assert scores == [["0.4", "0.6", "", "0.5"], ["", "", "", "0.75"]]
    for text in (capsys.readouterr().out, (tmp_path / "report/report.md").read_text("utf-8")):
        assert all(words in text for words in ("validation accuracy", " 0.6 |", " 0.75 |"))
        assert "test loss" not in text


@pytest.mark.filterwarnings("error")
def test_runs_with_no_objective_are_reported_by_their_validation(tmp_path):
    columns = {"val_loss": [None, 0.7, 0.6]}
    write_run(tmp_path / "run", [None] * 3, columns=columns, summary={"val_loss": 0.6})
    run_command(tmp_path)
    (row,) = table(tmp_path / "report/table.csv")
    assert (row["final_objective"], row["val_loss"]) == ("", "0.6")
    Image.open(tmp_path / "report/val_loss.png").verify()

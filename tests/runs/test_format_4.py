"""The run folders of release 0.3.0 in format_4/, beside their data, with that release's scores.

That release misread firms.csv: it took 5,897 for 5897, left out the column amount_paid and the row
of Total Energies, and trained on the subtotal. The run has to keep the data that it was trained on.
"""

import csv
import json
import shutil
from pathlib import Path

import pytest

import tsa

# What tsa-eval gave after 6 steps: the number of samples, and their loss.
EVALUATED = {
    "table": (8, 0.0074238172),
    "text": (18, 5.5165043),
    "images": (6, 0.63196015),
    "dataset": (50, 0.74175763),
}
# After resuming to 12 steps: the samples trained on, the objective and the validation loss.
RESUMED = {
    "table": (192, 0.0084795635, 0.0032830290),
    "text": (96, 5.4831553, 5.4765882),
    "images": (48, 0.60135388, 0.69651771),
    "dataset": (96, 0.41383514, 0),
}


@pytest.fixture(autouse=True)
def stored_runs(workspace):
    shutil.copytree(Path(__file__).with_name("format_4"), workspace.path, dirs_exist_ok=True)


@pytest.mark.parametrize("name", EVALUATED)
def test_a_stored_run_evaluates_as_it_did(workspace, name):
    outcome = workspace.command("eval", name, "--json")
    assert outcome.status == 0, outcome
    result = json.loads(outcome.out)
    assert (result["samples"], result["loss"]) == pytest.approx(EVALUATED[name], rel=1e-4)


@pytest.mark.parametrize("name", RESUMED)
def test_a_stored_run_resumes_to_where_that_release_would_have_come(workspace, name):
    run = workspace.folder(name)
    steps_taken = run.steps_taken
    summary = workspace.resume(run, "stop.steps=12").summary
    results = tuple(summary[key] or 0 for key in ("samples", "objective", "val_loss"))
    assert results == pytest.approx(RESUMED[name], rel=1e-4)
    assert run.steps_taken[:6] == steps_taken
    assert workspace.command("eval", name).status == 0


def test_the_stored_runs_are_reported_with_their_scores(workspace):
    assert workspace.command("report", *EVALUATED, "--no-figures", "--out", "out").status == 0
    rows = csv.DictReader((workspace.path / "out/table.csv").read_text().splitlines())
    stored = [workspace.folder(name).summary["objective"] for name in EVALUATED]
    assert sorted(float(row["final_objective"]) for row in rows) == pytest.approx(sorted(stored))


def test_the_stored_table_run_predicts_as_it_did():
    model, table = tsa.load_model("table"), tsa.load_preprocessing("table")
    inputs = table.transform([{"firm": "North", "kind": "shop", "sites": 45}])
    assert table.decode(model(inputs)) == pytest.approx([5417.4435], rel=1e-4)


@pytest.mark.parametrize("name, file", [("table", "firms.csv"), ("text", "story.txt")])
def test_a_stored_run_still_refuses_changed_data(workspace, name, file):
    path = workspace.path / file
    path.write_bytes(path.read_bytes().replace(b"shop", b"depot", 1).replace(b"step", b"stop", 1))
    assert "data" in workspace.refusal(name, command="eval")

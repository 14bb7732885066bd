import json
import subprocess
import sys

import pytest
from made_up_runs import write_run

from tsa.errors import InputError
from tsa.runs.reader import read_metrics, read_run, read_runs, read_summary


def test_numbers_come_back_exactly_and_empty_cells_as_nan(tmp_path):
    metrics = read_metrics(write_run(tmp_path / "run", [0.1 + 0.2, None, 0.06198712345678901]))
    assert metrics["objective"].fillna(-1).tolist() == [0.1 + 0.2, -1, 0.06198712345678901]
    assert metrics["samples"].tolist() == [10, 20, 30]


def test_a_summary_is_read_without_pandas(tmp_path):
    folder = write_run(tmp_path / "run")
    code = (
        "import sys, pathlib; from tsa.runs.reader import read_summary;"
        "read_summary(pathlib.Path(sys.argv[1])); assert 'pandas' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code, folder], check=True)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ('{"format": 1, "sta', "not valid JSON"),
        ("[" * 100_000, "not valid JSON"),
        ("[]", "no format"),
        ('{"format": 2}', "Upgrade tsa"),
        ('{"format": 1, "status": "done"}', "'status'"),
        (json.dumps({"format": 1, "status": "budget", "steps": "3"}), "'steps'"),
        (json.dumps({"format": 1, "status": "budget", "steps": 3, "samples": 3}), "'config'"),
    ],
    ids=range(7),
)
def test_a_damaged_summary_is_refused_with_its_cause(tmp_path, content, cause):
    (tmp_path / "summary.json").write_text(content)
    with pytest.raises(InputError, match=cause):
        read_summary(tmp_path)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda text: "", "damaged"),
        (lambda text: text.replace("objective", "other"), "no column objective"),
        (lambda text: text.replace("0.9", "oops"), "oops"),
        (lambda text: text.replace("\n2,", "\n1,"), "repeated"),
        (lambda text: text.replace(",20,", ",,"), "no usable samples"),
        (lambda text: text[:-12], "ends at step 2"),
    ],
)
def test_damaged_metrics_are_refused_with_their_cause(tmp_path, damage, cause):
    path = write_run(tmp_path / "run") / "metrics.csv"
    path.write_text(damage(path.read_text()))
    with pytest.raises(InputError, match=cause):
        read_run(path.parent)


def test_unfinished_and_failed_runs_are_named_and_the_rest_are_read(tmp_path):
    good = write_run(tmp_path / "good")
    write_run(tmp_path / "stopped", summary={"status": "interrupted"})
    (write_run(tmp_path / "killed") / "summary.json").unlink()
    (tmp_path / "broken").mkdir()
    (tmp_path / "broken" / "error.txt").write_text("No such data set.\nTraceback")
    runs, refusals = read_runs([tmp_path])
    assert [run.folder for run in runs] == [good]
    assert [text.removeprefix(f"{tmp_path}/") for text in refusals] == [
        "broken failed: No such data set.",
        "killed is unfinished: it has no summary.json.",
        "stopped is unfinished: it was interrupted at step 3.",
    ]


def test_a_run_given_twice_or_through_a_link_is_read_once(tmp_path):
    run = write_run(tmp_path / "run")
    (tmp_path / "latest").symlink_to(run)
    (run / "loop").symlink_to(tmp_path)
    assert len(read_runs([tmp_path, run, tmp_path])[0]) == 1


def test_the_folders_of_hydra_and_wandb_are_not_taken_for_runs(tmp_path):
    run = write_run(tmp_path / "run")
    for inner in (run / ".hydra", run / "wandb" / "offline-run" / "files"):
        inner.mkdir(parents=True)
        (inner / "config.yaml").touch()
    assert read_runs([tmp_path])[1] == []

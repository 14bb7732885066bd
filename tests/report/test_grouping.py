import shutil

import pytest
from made_up_runs import constant, reported, schedule, write_run

from tsa.runs.own_files import record_own_files

POST, PRIOR = (schedule("tsa_convex", variant=name, beta=5) for name in ("post", "prior"))


def rows_of(folder, *configs):
    for seed, config in enumerate(configs):
        write_run(folder / str(seed), seed=seed, **config)
    return reported(folder, "table.csv")


@pytest.mark.parametrize(
    ("configs", "labels"),
    [
        (
            [{"schedule": constant(100)}, {"schedule": constant(20)}, {"schedule": POST}],
            ["tsa_convex", "constant n=20", "constant n=100"],
        ),
        (
            [{"schedule": POST}, {"schedule": PRIOR}],
            ["tsa_convex variant=post", "tsa_convex variant=prior"],
        ),
        (
            [{"schedule": POST, "stop": {"steps": 5}}, {"stop": {"steps": 9}}],
            ["tsa_convex", "constant n=10"],
        ),
        (
            [{"schedule": POST, "stop": {"steps": steps}} for steps in (5, 9)],
            ["tsa_convex stop.steps=5", "tsa_convex stop.steps=9"],
        ),
        (
            [{"optimizer": {"name": "sgd"}}, {"optimizer": {"name": "adamw", "lr": 0.1}}],
            ["constant n=10 optimizer=adamw", "constant n=10 optimizer=sgd"],
        ),
        (
            [{"schedule": {"_target_": "my.Rule", "k": None}}, {"label": "mine"}],
            ["Rule", "mine"],
        ),
        (
            [{"schedule": POST, "label": "x"}, {"schedule": PRIOR, "label": "x"}],
            ["x variant=post", "x variant=prior"],
        ),
    ],
)
def test_rows_are_labelled_by_the_settings_that_differ(tmp_path, configs, labels):
    assert list(rows_of(tmp_path, *configs)["label"]) == labels


def test_runs_that_differ_in_nothing_that_trains_are_one_row(tmp_path):
    rows = rows_of(
        tmp_path,
        {},
        {"logger": {"name": "wandb"}, "resume": "there", "checkpoint": {"every": 5}},
        {"data": {"name": "mnist", "root": "/elsewhere", "workers": 2}, "schedule": constant(10.0)},
    )
    assert list(rows["runs"]) == [3]


def test_runs_on_different_problems_are_never_pooled(tmp_path):
    rows = rows_of(
        tmp_path,
        {"summary": {"data_fingerprint": "aaaa"}},
        {"summary": {"data_fingerprint": "bbbb"}},
        {"model": {"name": "logistic", "l2": 0.1}},
        {"model": {"name": "cnn"}},
    )
    assert sorted(rows["problem"]) == [
        "mnist cnn",
        "mnist logistic l2=0.01 data=aaaa",
        "mnist logistic l2=0.01 data=bbbb",
        "mnist logistic l2=0.1",
    ]


def test_a_copy_of_a_run_is_counted_once(tmp_path, capsys):
    shutil.copytree(write_run(tmp_path / "run"), tmp_path / "saved")
    assert list(reported(tmp_path, "table.csv")["runs"]) == [1]
    assert "is a copy of" in capsys.readouterr().err


def test_a_run_from_before_a_key_existed_pools_with_one_that_has_its_default(tmp_path):
    mlp = {"_target_": "tsa.models.mlp.MLP"}
    rows = rows_of(
        tmp_path,
        {"model": mlp},
        {"model": mlp | {"hidden": [128], "l2": 0.0}, "eval": {"subset": 2048}},
        {"model": mlp, "eval": {"subset": 99}},
    )
    assert sorted(rows["runs"]) == [1, 2]


def test_runs_made_with_other_code_or_data_are_kept_apart_and_named(tmp_path, capsys):
    for seed, digest in enumerate("aab"):
        record_own_files(write_run(tmp_path / f"code/{seed}", seed=seed), {"net.py": digest})
        write_run(tmp_path / f"data/{seed}", seed=seed, summary={"data_fingerprint": digest})
    rows = reported(tmp_path / "code", "table.csv")
    assert set(rows["runs"][rows["label"].str.contains(" code=")]) == {1, 2}
    assert "different versions of net.py" in capsys.readouterr().err
    assert "saw different data" in reported(tmp_path / "data", "report.md")

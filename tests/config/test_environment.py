"""Values that a config takes from the environment."""

import json
import os

import pytest
import yaml

import tsa

SECRETS = {"DB": "pg://me:made-up-1@db", "KEY": "made-up-2", "HOME_OF": "made-up-3"}
PROJECT = """
    import logging
    from own_things import AdamModule, Blobs
    from torch import nn

    def blobs(url, mirrors):
        assert url.startswith("pg://") and mirrors == [{"at": f"{url}/copy"}]
        print("Reading", url)
        logging.warning("Mirrors: %s", mirrors)
        return Blobs()

    class Net(AdamModule):
        def __init__(self, auth, fails=False):
            super().__init__()
            self.save_hyperparameters()
            self.layer = nn.Linear(5, 2)
            if fails or not auth.endswith("-2"):
                raise ConnectionError(f"{auth} was turned down")
"""
WORDS = [
    *(
        "data._target_=mine.blobs",
        "+data.url=${oc.env:DB}",
        "+data.mirrors=[{at:${data.url}/copy}]",
    ),
    *("model._target_=mine.Net", "+model.auth=${oc.env:KEY}", "label=for ${model.auth}"),
    "+callbacks.saver._target_=lightning.pytorch.callbacks.ModelCheckpoint",
    *("+callbacks.saver.filename=${oc.env:HOME_OF}", "stop.epochs=1"),
]


@pytest.fixture(autouse=True)
def project(workspace, monkeypatch):
    workspace.write("mine.py", PROJECT)
    for name, text in SECRETS.items():
        monkeypatch.setenv(name, text)


def leaks(workspace, *outcomes):
    contents = workspace.folder(".").contents()
    contents |= {n: (each.out + each.err).encode() for n, each in enumerate(outcomes)}
    return [where for where, content in contents.items() if b"made-up" in content]


def test_no_text_is_stored_or_shown_and_the_run_resumes_and_evaluates(workspace):
    csv = "logger._target_=lightning.pytorch.loggers.CSVLogger"
    outcomes = [
        workspace.command("train", *WORDS, csv, "hydra.run.dir=run"),
        workspace.command("train", "resume=run", "stop.epochs=2"),
        workspace.command("eval", "run"),
    ]
    assert [outcome.status for outcome in outcomes] == [0, 0, 0], outcomes
    assert leaks(workspace, *outcomes) == []
    assert "Reading ${DB}" in outcomes[0].out
    assert workspace.folder("run").summary["epochs"] == 2
    assert tsa.load_model("run").hparams.auth == SECRETS["KEY"]


def test_no_text_reaches_wandb_hydras_files_or_the_error_of_a_sweep(workspace):
    key = "0123456789" * 4
    words = ["-m", *WORDS, "+model.fails=false,true", "logger.tags=[${oc.env:KEY}]"]
    words += ["hydra/job_logging=default", "hydra.output_subdir=.hydra"]
    outcome = workspace.spawn(*words, "hydra.sweep.dir=s", env={**os.environ, "WANDB_API_KEY": key})
    (error,) = workspace.path.glob("s/*/error.txt")
    assert "${KEY} was turned down" in error.read_text()
    assert list(workspace.path.glob("s/*/wandb/offline-run-*"))
    assert leaks(workspace, outcome) == []
    assert not any(key.encode() in each for each in workspace.folder("s").contents().values())


def test_a_number_is_stored_and_a_path_is_followed_to_where_its_variable_points(
    workspace, monkeypatch
):
    rows = workspace.write("made-up-3/rows.csv", "".join(f"{i / 4},{i % 2}\n" for i in range(20)))
    monkeypatch.setenv("SEED", "7")
    words = ["data=csv", "data.path=${oc.env:HOME_OF}/rows.csv", "seed=${oc.env:SEED}"]
    run = workspace.train(*words, "data.target=2", "stop.steps=2")
    stored = yaml.safe_load((run.path / "config.yaml").read_text())
    assert (stored["seed"], stored["data"]["path"]) == (7, "${oc.env:HOME_OF}/rows.csv")
    assert leaks(workspace) == []
    monkeypatch.delenv("SEED")
    monkeypatch.delenv("HOME_OF")
    assert "HOME_OF" in workspace.refusal(run.path, command="eval")
    monkeypatch.setenv("HOME_OF", str(rows.parent.rename("moved")))
    assert json.loads(workspace.command("eval", run.path, "--json").out)["samples"] == 20
    assert workspace.resume(run, *words[:2], "stop.steps=3").summary["seed"] == 7


def test_a_refusal_names_the_variable_and_not_its_text(workspace, monkeypatch):
    monkeypatch.setenv("LONG", "made-up-" * 20)
    refusal = workspace.refusal("stop.steps=${oc.env:LONG}")
    assert "stop.steps is '${LONG}'" in refusal and "made-up" not in refusal


def test_a_sweep_trains_again_when_a_variable_changes_and_describes_its_data_once(
    workspace, monkeypatch
):
    words = ["-m", "schedule=tsa_convex", "schedule.growth=${oc.env:GROWTH}", "seed=1,2"]
    words += ["stop.steps=1", "logger=none", "hydra.sweep.dir=sweep"]
    printed = []
    for growth in ("add", "add", "multiply"):
        monkeypatch.setenv("GROWTH", growth)
        printed.append(workspace.command("train", *words).out)
    assert [out.count("is finished already") for out in printed] == [0, 2, 0]
    assert printed[0].count("Data: ") == 1

"""Multiruns: in series, side by side, and through submitit."""

import csv
import math
import time
from datetime import timedelta
from pathlib import Path

import pytest
from commands import RunFolder, finish
from hydra.core.utils import JobReturn

SWEEP = ["-m", "model=cnn", "schedule=constant", "schedule.n=8,64", "seed=1,2", "stop.steps=15"]


def runs_in(folder):
    return {p.parent.name.rpartition("_")[0]: RunFolder(p.parent) for p in folder.glob("*/*.csv")}


def test_a_sweep_gives_the_same_runs_in_series_and_side_by_side(workspace):
    assert workspace.command("train", *SWEEP, "logger=none", "hydra.sweep.dir=series").status == 0
    parallel = ["hydra/launcher=joblib", "hydra.launcher.n_jobs=2", "hydra.sweep.dir=parallel"]
    outcome = workspace.spawn(*SWEEP, *parallel)
    assert outcome.status == 0, outcome
    series, side_by_side = runs_in(workspace.path / "series"), runs_in(workspace.path / "parallel")
    assert set(series) == {f"schedule.n={n},seed={seed}" for n in (8, 64) for seed in (1, 2)}
    ids = set()
    for name, run in side_by_side.items():
        assert run.steps_taken == series[name].steps_taken
        (records,) = run.wandb_runs()
        header = next(record["run"] for record in records if "run" in record)
        assert (header["display_name"], header["run_group"]) == (name, "parallel")
        assert sum("history" in record for record in records) == 15
        ids.add(header["run_id"])
    assert len(ids) == 4
    assert workspace.command("report", "parallel", "--no-figures", "--out", "out").status == 0
    table = csv.DictReader(Path("out/table.csv").read_text().splitlines())
    assert [row["runs"] for row in table] == ["2", "2"]


def test_a_job_that_fails_or_diverges_costs_no_other_its_result(workspace, monkeypatch):
    returned = []
    setter = JobReturn.return_value.fset
    spy = JobReturn.return_value.setter(lambda job, x: (returned.append(x), setter(job, x)))
    monkeypatch.setattr(JobReturn, "return_value", spy)
    words = ["schedule=constant", "schedule.step_size=-1,1e4,0.1", "stop.steps=50", "logger=none"]
    outcome = workspace.command("train", *words, "-m", "hydra.sweep.dir=sweep")
    assert outcome.status == 1
    assert "1 job finished, 1 job diverged, 1 job failed" in outcome.out
    assert [line for line in outcome.out.splitlines() if line.startswith("Sweep:")] == [
        "Sweep: 1 of 3 jobs done, 1 failed.",
        "Sweep: 2 of 3 jobs done, 1 diverged, 1 failed.",
        "Sweep: 3 of 3 jobs done, 1 diverged, 1 failed.",
    ]
    (error,) = workspace.path.glob("sweep/*/error.txt")
    assert "step_size must be greater than 0" in error.read_text()
    good = runs_in(workspace.path / "sweep")["schedule.step_size=0.1"]
    assert returned == [math.inf, math.inf, good.summary["objective"]]


def test_the_time_left_comes_from_the_jobs_that_trained(workspace):
    words = ["-m", "schedule=fixed/8", "stop.steps=2", "logger=none", "hydra.sweep.dir=sweep"]
    workspace.command("train", *words, "seed=0")
    out = workspace.command("train", *words, "seed=range(4)").out
    assert "Sweep: 1 of 4 jobs done.\n" in out
    seconds = float((workspace.path / "sweep/jobs.log").read_text().splitlines()[2].split("\t")[3])
    assert f"2 of 4 jobs done, about {timedelta(seconds=math.ceil(2 * seconds))} left." in out


def test_launching_again_skips_finished_jobs_and_goes_on_with_the_rest(workspace, monkeypatch):
    words = ["-m", "schedule._target_=own_things.Signalling", "stop.steps=12", "logger=none"]
    words += ["hydra.sweep.dir=sweep"]
    workspace.command("train", *words, "seed=1,2")
    before = runs_in(workspace.path / "sweep")["seed=1"].contents()
    with monkeypatch.context() as patch:
        patch.setenv("SIGNAL", "SIGTERM@5")
        assert workspace.command("train", *words, "seed=1,3,4").status == 143
    assert len(runs_in(workspace.path / "sweep")) == 3
    assert workspace.command("train", *words, "seed=1,3,4").status == 0
    runs = runs_in(workspace.path / "sweep")
    assert runs["seed=1"].contents() == before
    assert runs["seed=3"].steps_taken == workspace.train(*words[1:3], "seed=3").steps_taken


def test_a_signal_to_a_parallel_sweep_lets_its_jobs_save(workspace):
    words = ["-m", "seed=1,2,3", "stop.steps=9999999", "logger=none", "hydra.sweep.dir=sweep"]
    process = workspace.start(*words, "hydra/launcher=joblib", "hydra.launcher.n_jobs=2")
    while len(runs := runs_in(workspace.path / "sweep")) < 2:
        assert process.poll() is None
        time.sleep(0.1)
    for run in runs.values():
        run.wait_for_rows(1, process)
    process.terminate()
    assert finish(process).status == 143
    assert [run.summary["status"] for run in runs.values()] == ["interrupted"] * 2


def test_submitit_runs_a_sweep_over_devices_with_a_users_own_yaml(workspace):
    workspace.write("mine/model/narrow.yaml", "_target_: tsa.models.mlp.MLP\nhidden: [9]", "utf-16")
    words = ["device=cpu,multi_cpu", "model=narrow", "stop.steps=20", "logger=none"]
    launcher = ["hydra/launcher=submitit_local", "hydra.sweep.dir=sweep"]
    outcome = workspace.command("train", "-m", "--config-dir", "mine", *words, *launcher)
    assert outcome.status == 0, outcome
    runs = runs_in(workspace.path / "sweep")
    one, two = runs["device=cpu"], runs["device=multi_cpu"]
    assert two.column("batch_size") == one.column("batch_size")
    assert two.summary["objective"] == pytest.approx(one.summary["objective"], abs=1e-4)


@pytest.mark.parametrize(
    ("words", "key", "value"),
    [
        ("-m optimizer=adamw,momentum optimizer.lr=0.003", "optimizer.lr", 0.003),
        ("-m lr_schedule=cosine,wsd lr_schedule.floor=0.5", "lr_schedule.floor", 0.5),
        (
            "experiment=sizes schedule.estimate=single_samples",
            "schedule.estimate",
            "single_samples",
        ),
        ("-m experiment=one,other model.hidden=[3]", "model.hidden", [3]),
        ("-m optimizer=adamw,momentum ~optimizer.lr", "optimizer.lr", None),
    ],
)
def test_each_job_is_checked_against_its_own_config(workspace, words, key, value):
    head = "# @package _global_\n"
    sweeper = "hydra: {mode: MULTIRUN, sweeper: {params: {schedule: 'constant,diminishing'}}}"
    workspace.write("mine/experiment/sizes.yaml", head + sweeper)
    for name in ("one", "other"):
        text = f"{head}defaults: [override /model: mlp]\nlabel: {name}"
        workspace.write(f"mine/experiment/{name}.yaml", text)
    quick = ["stop.steps=2", "logger=none", "hydra.sweep.dir=sweep", "--config-dir", "mine"]
    outcome = workspace.command("train", *words.split(), *quick)
    assert outcome.status == 0, outcome
    group, name = key.split(".")
    runs = runs_in(workspace.path / "sweep").values()
    assert [run.summary["config"][group].get(name) for run in runs] == [value] * 2


def test_a_key_that_one_job_lacks_is_refused_with_that_option_before_any_job_runs(workspace):
    words = ["-m", "optimizer=momentum,adamw", "optimizer.momentum=0.5", "hydra.sweep.dir=sweep"]
    assert "no key optimizer.momentum with optimizer=adamw" in workspace.refusal(*words)
    assert not runs_in(workspace.path / "sweep")

"""One run of tsa-train, and what it leaves."""

import json
import statistics

import numpy as np
import pytest
from own_things import Blobs
from PIL import Image
from reference import LOGISTIC, SEQUENCES, stages_of
from scipy.sparse import csr_array
from sklearn.datasets import load_svmlight_file
from sklearn.linear_model import LogisticRegression

from tsa.data.libsvm import LibSVM
from tsa.data.sets import SparseSet
from tsa.models.logistic import Logistic


def given(constants):
    return [f"constants.{name}={value}" for name, value in constants.items()]


@pytest.mark.parametrize(("name", "variant", "growth", "constants", "stages"), SEQUENCES)
def test_metrics_hold_the_reference_stages(workspace, name, variant, growth, constants, stages):
    rule = [f"schedule={name}", f"schedule.variant={variant}", f"schedule.growth={growth}"]
    run = workspace.train(*rule, *given(constants), f"stop.steps={stages[-1][0]}", "eval.every=0")
    assert stages_of(run.column("batch_size")) == stages
    assert run.column("samples") == np.cumsum(run.column("batch_size")).tolist()
    assert run.summary["probe_samples"] == 0


def test_numpy_sgd_on_the_same_samples_ends_at_the_same_weights(workspace, monkeypatch):
    data, batches, step = Blobs(), [], Logistic.training_step

    def recording(self, batch, batch_idx):
        if self._current_fx_name == "training_step":
            batches.append([int((data.x == row).all(1).nonzero()) for row in batch[0]])
        return step(self, batch, batch_idx)

    monkeypatch.setattr(Logistic, "training_step", recording)
    run = workspace.train("data._target_=own_things.Blobs", "schedule=tsa_convex", "stop.steps=60")
    z, y, x = data.x.double().numpy(), 2 * data.y.numpy() - 1, np.zeros(5)
    L = np.linalg.eigvalsh(z.T @ z / 60)[-1] / 4 + 0.01
    for ids in batches:
        pull = y[ids] / (1 + np.exp(y[ids] * (z[ids] @ x)))
        x -= (0.01 * x - pull @ z[ids] / len(ids)) / L
    assert [len(ids) for ids in batches] == run.column("batch_size")
    assert len(set(run.column("batch_size"))) > 3
    np.testing.assert_allclose(run.weights.numpy(), x, atol=1e-5)
    objective = np.log1p(np.exp(-y * (z @ x))).mean() + 0.005 * x @ x
    assert run.summary["objective"] == pytest.approx(objective, abs=1e-6)


@pytest.mark.parametrize(("data", "classes", "L", "w", "optimum"), LOGISTIC)
def test_measured_constants_are_the_reference(workspace, data_dir, data, classes, L, w, optimum):
    problem = [f"data={data}", f"data.classes={classes}", "schedule=tsa_convex", "stop.steps=1"]
    constants = workspace.train(*problem).summary["constants"]
    assert constants["L"] == pytest.approx(L, rel=1e-3)
    assert constants["w"] == pytest.approx(w, rel=0.1)
    assert (constants["ell"], constants["D"]) == pytest.approx((0.01, np.log(2)))


def test_the_papers_convex_run_reaches_its_target(workspace, data_dir):
    runs = [workspace.train("experiment=paper_convex", f"seed={seed}") for seed in (1, 2, 3)]
    assert {run.summary["status"] for run in runs} == {"reached"}
    assert 18_000 <= statistics.median(run.summary["samples"] for run in runs) <= 32_000


def test_heart_scale_trains_to_scikit_learns_optimum(workspace, data_dir):
    path = data_dir / "libsvm/heart_scale"
    z, y = load_svmlight_file(path)
    z = z.toarray()
    x = LogisticRegression(C=1 / 2.7, fit_intercept=False, tol=1e-12).fit(z, y).coef_[0]
    optimum = np.log1p(np.exp(-y * (z @ x))).mean() + 0.005 * x @ x
    run = workspace.train("data=libsvm", f"data.path={path}")
    assert run.summary["objective"] == pytest.approx(optimum, abs=1e-6)


def test_tsa_auto_beats_the_best_fixed_batch_in_fewer_steps(workspace, data_dir):
    case = ["case=mnist_3_5", "stop.samples=300000", "stop.steps=null", "eval.every=0"]
    runs = [workspace.train(*case, f"seed={seed}").summary for seed in (1, 2, 3)]
    # A batch of 128, the best there, has a median gap of 0.000246 after 2,344 steps.
    assert statistics.median(run["objective"] - run["optimum"] for run in runs) < 0.9 * 0.000246
    assert max(run["steps"] for run in runs) < 2344


@pytest.mark.parametrize("schedule", ["tsa_auto", "tsa_convex", "norm_test"])
def test_a_sparse_file_gives_the_same_run_as_its_dense_twin(workspace, monkeypatch, schedule):
    rows = "".join(f"{i % 2} {i % 7 + 1}:{i / 40} {8 + i % 2}:0.5\n" for i in range(40))
    workspace.write("rows.txt", rows)
    words = ["data=libsvm", "data.path=rows.txt", f"schedule={schedule}", "stop.steps=15"]
    dense = workspace.train(*words)
    monkeypatch.setattr(LibSVM, "load", load_as_sparse)
    sparse = workspace.train(*words)
    assert sparse.column("batch_size") == dense.column("batch_size")
    np.testing.assert_allclose(sparse.weights, dense.weights, atol=1e-4)


def load_as_sparse(source, load=LibSVM.load):
    load(source)
    rows = csr_array(source.train_set.inputs.numpy())
    source.train_set, source.sparse = SparseSet(rows, source.train_set.labels), True


def test_an_image_folder_trains(workspace):
    for number in range(12):
        path = workspace.write(f"pets/{'dark' if number % 2 else 'light'}/{number}.PNG", "")
        Image.new(
            "L" if number % 3 else "RGB", (20 + number, 30), "black" if number % 2 else "white"
        ).save(path, "PNG")
    run = workspace.train("data=image_folder", "data.path=pets", "model=cnn", "stop.steps=30")
    assert json.loads(workspace.command("eval", run.path, "--json").out)["accuracy"] == 1


def test_on_the_whole_set_tsa_auto_only_goes_down(workspace):
    run = workspace.train("stop.steps=450")
    losses = [float(row["loss"]) for row in run.rows if row["batch_size"] == "1438"]
    assert len(losses) > 150
    assert np.diff(losses).max() < 1e-6


def test_the_seed_decides_the_run_and_evaluation_does_not(workspace):
    def run(*words):
        return workspace.train("model=mlp", "stop.steps=40", *words)

    first, again = run("seed=0", "eval.every=0"), run("seed=0", "eval.every=7")
    assert first.steps_taken == again.steps_taken != run("seed=-1").steps_taken
    assert [int(row["step"]) for row in first.rows if row["objective"]] == [40]
    assert [int(row["step"]) for row in again.rows if row["objective"]] == [7, 14, 21, 28, 35, 40]


def test_auto_evaluation_knows_the_samples_to_the_target_within_a_tenth(workspace):
    smooth = ["schedule=constant", "schedule.n=700", "stop.loss=0.9"]
    exact, auto = (workspace.train(*smooth, f"eval.every={e}").summary for e in (1, "auto"))
    assert exact["status"] == auto["status"] == "reached"
    assert exact["samples"] <= auto["samples"] <= 1.1 * exact["samples"]


def test_auto_evaluation_catches_a_noisy_runs_first_dip(workspace):
    noisy = ["schedule=constant", "schedule.n=16", "stop.loss=0.755"]
    exact, auto = (workspace.train(*noisy, f"eval.every={e}").summary for e in (1, "auto"))
    assert exact["status"] == "reached"
    assert exact["samples"] <= auto["samples"] <= 1.1 * exact["samples"]


def test_a_subset_draws_a_slow_curve_and_only_the_whole_set_stops_the_run(workspace, monkeypatch):
    smooth = ["schedule=constant", "schedule.n=700", "stop.loss=0.9", "eval.subset=128"]
    light = workspace.train(*smooth)
    monkeypatch.setattr("tsa.resizing.probes.footprint._LIGHT_PASS_BYTES", 0)
    slow = workspace.train(*smooth)
    steps = slow.summary["steps"]
    assert light.summary["steps"] <= steps <= 1.1 * light.summary["steps"]
    exact = workspace.train(*smooth, "stop.loss=null", f"stop.steps={steps}", "eval.every=0")
    assert 0.9 >= slow.summary["objective"] == pytest.approx(exact.summary["objective"])
    whole, subset = (sum(map(bool, slow.column(c))) for c in ("objective", "objective_subset"))
    assert whole < subset / 3


def test_the_objective_is_computed_at_each_budget_with_and_without_probes(workspace):
    words = ["schedule=constant", "schedule.n=100", "eval.every=0", "eval.at_samples=[2000]"]
    run = workspace.train(*words, "stop.samples=2.45e3")
    # Measuring L takes one pass over the 1,438 or so digits.
    assert [row["samples"] for row in run.rows if row["objective"]] == ["600", "2000", "2500"]


def test_a_run_that_diverges_says_so_and_keeps_its_rows(workspace):
    words = ["schedule=constant", "schedule.step_size=1e4", "logger=none", "hydra.run.dir=run"]
    outcome, run = workspace.command("train", *words), workspace.folder("run")
    assert (outcome.status, run.summary["status"], run.summary["objective"]) == (
        3,
        "diverged",
        None,
    )
    assert "diverged" in outcome.err
    assert 1 < len(run.rows) == run.summary["steps"] < 50


def test_tsa_eval_gives_the_runs_own_test_accuracy(workspace):
    run = workspace.train("model=cnn", "stop.steps=30")
    result = json.loads(workspace.command("eval", run.path, "--json").out)
    assert result["accuracy"] == run.summary["accuracy"]
    assert 0 < result["loss"] != run.summary["objective"]
    assert "not a run folder" in workspace.refusal("nowhere", command="eval")


def test_tsa_plan_lists_the_samples_that_the_run_then_takes(workspace):
    words = ["data=digits", "schedule=tsa_convex", "stop.steps=150"]
    planned = workspace.command("plan", *words).out
    assert list(workspace.path.iterdir()) == []
    assert f"{workspace.train(*words).summary['samples']:,}" in planned
    assert "cannot be listed" in workspace.refusal("schedule=tsa_auto", command="plan")


def test_the_quadratic_runs_on_its_stated_constants(workspace):
    run = workspace.train(
        "data=quadratic", "model=quadratic", "schedule=tsa_convex", "stop.steps=300"
    )
    assert run.summary["constants"] == {"L": 1.0, "ell": 0.1, "w": 1.0, "D": 10.0}
    assert (run.summary["probe_samples"], run.summary["optimum"]) == (0, 0.0)
    bound = 10.0
    for size, gap in zip(run.column("batch_size"), run.column("objective"), strict=True):
        bound = 0.9 * bound + 1 / (2 * size)
        # Proposition 1 bounds the mean gap, and twenty dimensions keep one run near the mean.
        assert gap is None or 0 < gap < bound


def test_a_users_lightning_module_keeps_its_optimizer_and_gives_a_safe_checkpoint(workspace):
    own = ["model._target_=own_things.AdamModule", "+model.activation._target_=torch.nn.ReLU"]
    run = workspace.train(*own, "stop.steps=60")
    assert set(run.column("step_size")) == {0.02}
    assert run.summary["accuracy"] > 0.5
    assert len(run.weights) == 650


@pytest.mark.parametrize(
    "choice", ["model=resnet18", "optimizer=adamw", "device.precision=64-true"]
)
def test_other_choices_train(workspace, choice):
    run = workspace.train(choice, "stop.steps=3", "eval.every=0", "data.classes=[1,7]")
    assert (run.summary["status"], len(run.rows)) == ("budget", 3)

"""The key `metrics`, against scikit-learn's scores of the trained model."""

import csv
import json

import numpy as np
import pytest
import torch
from sklearn import metrics as reference

import tsa
from tsa.config.checking import checked
from tsa.config.composed import stored_values
from tsa.training.problem import build_source

CLASSES = "torchmetrics.classification"
F1 = f"+metrics.f1={{_target_:{CLASSES}.MulticlassF1Score,num_classes:10}}"
SHORT = ("schedule=fixed/32", "stop.steps=20", "data.val=0.2")
NETWORK = """
    from torch import nn

    def network():
        return nn.Sequential(nn.Flatten(), nn.Linear(64, 1))
"""


def predictions(run, split):
    """The trained model's outputs, and the targets."""
    source = build_source(checked(stored_values(run.path)))
    model, batches = tsa.load_model(run.path), getattr(source, f"{split}_dataloader")()
    with torch.no_grad():
        pairs = [(model(inputs), targets) for inputs, targets in batches]
    return [torch.cat(column).numpy() for column in zip(*pairs, strict=True)]


def macro_f1(run, split):
    outputs, labels = predictions(run, split)
    return reference.f1_score(labels, outputs.argmax(1), average="macro")


@pytest.mark.parametrize("model", ["logistic", "mlp"])
def test_a_metric_reaches_the_run_folder_tsa_eval_and_the_report(workspace, model):
    run = workspace.train(*SHORT, f"model={model}", F1)
    expected = {f"{split}_f1": macro_f1(run, split) for split in ("val", "test")}
    assert {name: run.summary[name] for name in expected} == pytest.approx(expected)
    assert run.column("val_f1")[-1] == pytest.approx(expected["val_f1"])
    evaluated = json.loads(workspace.command("eval", run.path, "--json").out)
    assert evaluated["metrics"]["test_f1"] == pytest.approx(expected["test_f1"])
    assert "validation f1" in workspace.command("report", run.path, "--no-figures").out
    with (run.path / "report/table.csv").open() as file:
        assert float(next(csv.DictReader(file))["test_f1"]) == pytest.approx(expected["test_f1"])


def test_metrics_change_no_step_and_no_other_score(workspace):
    words = (*SHORT, "model=mlp", "data.augment=true")
    plain, scored = (workspace.train(*words, *more) for more in ([], ["metrics=classification"]))
    assert scored.steps_taken == plain.steps_taken
    for name in ("val_loss", "val_accuracy", "test_loss", "test_accuracy"):
        assert scored.summary[name] == plain.summary[name]
    outputs, labels = predictions(scored, "test")
    chances = torch.tensor(outputs).double().softmax(1)
    expected = reference.roc_auc_score(labels, chances, multi_class="ovr")
    assert scored.summary["test_auroc"] == pytest.approx(expected, abs=1e-5)


def test_a_binary_metric_scores_a_plain_module_with_one_output(workspace):
    workspace.write("mine.py", NETWORK)
    metric = f"+metrics.f1._target_={CLASSES}.BinaryF1Score"
    run = workspace.train(*SHORT, "model._target_=mine.network", "data.classes=[3,8]", metric)
    outputs, labels = predictions(run, "val")
    assert run.summary["val_f1"] == pytest.approx(reference.f1_score(labels, outputs[:, 0] > 0))


def test_padding_is_left_out_of_a_language_models_perplexity(workspace):
    workspace.write("lines.txt", "".join(f"{'ab' * (n % 7 + 1)}\n" for n in range(200)))
    text = ("data=text", "data.path=lines.txt", "data.sample=line", "model=gpt", "model.width=8")
    metric = "+metrics.perplexity._target_=torchmetrics.text.Perplexity"
    summary = workspace.train(*text, *SHORT, "optimizer=adamw", metric).summary
    assert summary["val_perplexity"] == pytest.approx(np.exp(summary["val_loss"]), rel=1e-5)


@pytest.fixture
def prices(workspace):
    draw = np.random.default_rng(0)
    rows = [f"{x:.3f},{1000 + 50 * x + draw.normal(0, 9):.3f}\n" for x in draw.normal(size=200)]
    workspace.write("prices.csv", "size,price\n" + "".join(rows))
    return ("data=csv", "data.path=prices.csv", "data.target=price", *SHORT)


def test_a_regressions_metrics_are_in_the_targets_units(workspace, prices):
    relative = "+metrics.mape._target_=torchmetrics.regression.MeanAbsolutePercentageError"
    run = workspace.train(*prices, "metrics=regression", relative)
    decode = tsa.load_preprocessing(run.path).decode
    found, true = (decode(torch.tensor(each)) for each in predictions(run, "val"))
    assert run.summary["val_r2"] == pytest.approx(reference.r2_score(true, found))
    assert run.column("val_mae")[-1] == pytest.approx(reference.mean_absolute_error(true, found))
    expected = reference.mean_absolute_percentage_error(true, found)
    assert run.summary["val_mape"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["metrics=regression"], "metrics.mae does not fit 10 classes"),
        ([F1.replace(":10", ":3")], "metrics.f1 does not fit 10 classes"),
        ([f"+metrics.f1._target_={CLASSES}.BinaryF1Score"], "metrics.f1 does not fit 10 classes"),
        ([f"+metrics.all._target_={CLASSES}.MulticlassConfusionMatrix"], "must give one number"),
        (["+metrics.f1._target_=torch.nn.ReLU"], "must give a torchmetrics Metric"),
        (["+metrics.f1=macro"], "metrics.f1 names no class"),
        ([F1.replace(".f1=", ".accuracy=")], "another name"),
        ([F1, "data=quadratic", "model=quadratic"], "predicts that target"),
    ],
)
def test_a_metric_that_does_not_fit_is_refused_before_training(workspace, words, cause):
    assert cause in workspace.refusal(*SHORT, *words, "logger=none", "hydra.run.dir=run")
    assert not (workspace.path / "run/metrics.csv").exists()


def test_a_regression_refuses_metrics_of_classes_and_all_need_held_out_data(workspace, prices):
    words = (*prices, "logger=none")
    assert "does not fit a regression" in workspace.refusal(*words, "metrics=classification")
    assert "data.val=0.1" in workspace.refusal(*words, "data.val=0", "metrics=regression")


def test_the_metrics_own_direction_decides_the_best_checkpoint_and_a_search(workspace):
    words = (f"+metrics.agreement._target_={CLASSES}.MulticlassCohenKappa", *SHORT)
    watching = ("checkpoint.monitor=val_agreement", "+trainer.val_check_interval=4")
    run = workspace.train(*words, *watching)
    assert run.summary["best"]["value"] == pytest.approx(
        max(filter(None, run.column("val_agreement")))
    )
    search = ("hparams_search=optuna", "optimized_metric=val_agreement", "hydra.sweeper.n_trials=4")
    rates = ("schedule.step_size=tag(log,interval(0.0001,10))", "hydra.sweep.dir=search")
    assert workspace.command("train", *words, *search, *rates, "logger=none").status == 0
    found = (json.loads(path.read_text()) for path in workspace.path.glob("search/*/summary.json"))
    best = (workspace.path / "search/optimization_results.yaml").read_text().split()[-1]
    assert float(best) == pytest.approx(max(each["val_agreement"] for each in found))


def test_two_processes_count_each_sample_once_and_tell_wandb(workspace):
    """A DataModule's 37 samples cannot be shared out equally."""
    workspace.write(
        "mine.py",
        """
        import pytorch_lightning as pl
        import torch
        from torch.utils.data import DataLoader, TensorDataset

        class Data(pl.LightningDataModule):
            def train_dataloader(self):
                inputs = torch.randn(37, 4, generator=torch.Generator().manual_seed(0))
                return DataLoader(TensorDataset(inputs, inputs[:, :3].argmax(1)), 8)

            val_dataloader = train_dataloader
        """,
    )
    words = ("data._target_=mine.Data", "metrics=classification", "device=multi_cpu", *SHORT[:2])
    outcome = workspace.spawn(*words, "stop.steps=2", "logger.mode=offline", "hydra.run.dir=run")
    assert outcome.status == 0, outcome
    run = workspace.folder("run")
    inputs = torch.randn(37, 4, generator=torch.Generator().manual_seed(0))
    guesses = tsa.load_model(run.path)(inputs).argmax(1)
    expected = reference.f1_score(inputs[:, :3].argmax(1), guesses, average="macro")
    assert run.summary["val_f1"] == pytest.approx(expected) and expected < 1
    assert "val_f1" in json.dumps(run.wandb_runs())

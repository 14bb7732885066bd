"""A recipe in tsa-train: its batch size, its length, its learning rates and its optimizer."""

import math
from itertools import pairwise

import numpy as np
import pytest
import schedulefree
import torch
from pytorch_lightning import seed_everything
from torch.nn.functional import cross_entropy
from torch.nn.utils import clip_grad_norm_, parameters_to_vector
from torch.utils.data import DataLoader

import tsa
from tsa.data.digits import Digits
from tsa.models.mlp import MLP

RECIPE = ["model=mlp", "model.hidden=[8]", "optimizer=adamw", "optimizer.lr=0.01", "data.val=0.2"]
ITSELF = ["schedule=constant", "keep_recipe=true"]
SHAPES = {
    "constant": lambda share: 1,
    "cosine": lambda share: math.cos(math.pi / 2 * (share - 0.1) / 0.9) ** 2,
    "linear": lambda share: (1 - share) / 0.9,
    "wsd": lambda share: min(1, 5 * (1 - share)),
    "step": lambda share: 1 if share < 0.5 else 0.1 if share < 0.75 else 0.01,
}


def by_hand(optimizer_of, steps, factor=lambda step: 1, clip=math.inf):
    """The recipe in plain torch: the model, its optimizer, and the validation batch."""
    data = Digits(val=0.2)
    data.setup()
    seed_everything(0)
    model = MLP(data.input_shape, data.num_classes, [8])
    optimizer = optimizer_of(model.parameters())
    rates = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
    loader = DataLoader(data.train_set, 100, shuffle=True)
    batches = (batch for _ in range(steps) for batch in loader)
    getattr(optimizer, "train", bool)()
    for _, (inputs, labels) in zip(range(steps), batches, strict=False):
        optimizer.zero_grad()
        cross_entropy(model(inputs), labels).backward()
        clip_grad_norm_(model.parameters(), clip)
        optimizer.step()
        rates.step()
    getattr(optimizer, "eval", bool)()
    loss = cross_entropy(model(data.val_set.inputs), data.val_set.labels)
    return parameters_to_vector(model.parameters()).detach(), float(loss.detach())


def test_the_recipe_itself_is_a_plain_torch_loop(workspace):
    words = ["batch_size=100", "lr_schedule=linear", "+trainer.gradient_clip_val=0.1"]
    run = workspace.train(*RECIPE, *ITSELF, *words, "stop.steps=30")
    weights, loss = by_hand(lambda p: torch.optim.AdamW(p, 0.01), 30, lambda s: 1 - s / 30, 0.1)
    np.testing.assert_allclose(run.weights, weights, atol=1e-6)
    assert run.summary["val_loss"] == pytest.approx(loss, rel=1e-5)
    assert [int(row["step"]) for row in run.rows if row["val_accuracy"]] == [12, 24, 30]


def test_schedule_free_is_judged_and_saved_at_its_averaged_weights_and_resumes(workspace):
    words = [*RECIPE, *ITSELF, "batch_size=100", "optimizer=schedule_free"]
    run = workspace.train(*words, "stop.steps=30")
    weights, loss = by_hand(
        lambda p: schedulefree.AdamWScheduleFree(p, 0.01, weight_decay=0.01), 30
    )
    np.testing.assert_allclose(run.weights, weights, atol=1e-6)
    assert run.summary["val_loss"] == pytest.approx(loss, rel=1e-5)
    stopped = workspace.train(*words, "stop.steps=17", "eval.every=0")
    assert torch.equal(workspace.resume(stopped, "stop.steps=30").weights, run.weights)


@pytest.mark.parametrize(
    ("length", "samples"),
    [("stop.steps=100", 1150 + 28 * 16), ("stop.samples=1500", 1502), ("stop.epochs=2", 2300)],
)
def test_tsa_recipe_uses_the_recipes_samples_in_fewer_updates(workspace, length, samples):
    words = ["batch_size=16", "lr_schedule=cosine", "eval.every=0", "schedule.haste=30"]
    run = workspace.train(*RECIPE, "schedule=tsa_recipe", *words, length)
    summary = run.summary
    assert summary["samples"] == sum(run.column("batch_size")) == samples
    assert summary["recipe_steps"] == run.column("recipe_steps")[-1] == -(-samples // 16)
    assert summary["steps"] == len(run.rows) < summary["recipe_steps"]
    assert summary["stopped_by"] == length.partition("=")[0]
    assert summary["val_loss"] == run.column("val_loss")[-1]


def test_a_run_on_padded_text_prints_and_stores_what_was_skipped(workspace):
    lengths = np.random.default_rng(0).integers(2, 60, 1400)
    workspace.write("lines.txt", "".join(("abcdefg" * 9)[:n] + "\n" for n in lengths))
    words = ["data=text", "data.path=lines.txt", "data.sample=line", "model=gpt", "model.width=128"]
    words += ["optimizer=adamw", "batch_size=32", "schedule=fixed/128", "keep_recipe=true"]
    words += ["stop.steps=40", "eval.every=0", "logger=none", "hydra.run.dir=run"]
    said = workspace.command("train", *words).out
    stored = workspace.folder("run").summary["accumulation"]
    assert (stored["steps"], stored["updates"], stored["largest_batch_size"]) == (40, 10, 128)
    # The longest of 32 even draws is nearly all of the range, and their mean is half of it.
    assert stored["padding"] == pytest.approx(0.48, abs=0.08)
    assert stored["padding_cut"] > 0.5 and stored["skipped"] > 0.25
    assert said.count(str(tsa.Summary(**stored))) == 1


@pytest.mark.parametrize("step", [5, 6])
def test_an_interrupted_recipe_resumes_to_the_same_bits(workspace, monkeypatch, step):
    growing = ["schedule._target_=own_things.Signalling", "+schedule.n0=9", "keep_recipe=true"]
    own = ["data._target_=own_things.Blobs", "+data.noise=0.1", "data.val=0.2"]
    words = [*growing, *own, "model._target_=own_things.dropout_net", "optimizer=adamw"]
    words += ["batch_size=4", "lr_schedule=cosine", "stop.steps=40"]
    with monkeypatch.context() as patch:
        patch.setenv("SIGNAL", f"SIGTERM@{step}")
        run = workspace.train(*words, status=143)
    straight = workspace.train(*words)
    assert workspace.resume(run).steps_taken == straight.steps_taken
    assert torch.equal(run.weights, straight.weights)
    assert run.column("val_loss") == straight.column("val_loss")
    assert run.summary["best"] == straight.summary["best"]


@pytest.mark.parametrize(
    ("name", "rate"),
    [
        *((name, "optimizer=momentum") for name in SHAPES),
        ("cosine", "schedule.step_size=0.01"),
    ],
)
def test_rates_follow_the_samples_of_a_growing_batch(workspace, name, rate):
    growing = ["schedule=exponential", "schedule.n0=20", "schedule.m=1.2", "eval.every=0"]
    shape = [f"lr_schedule={name}", "lr_schedule.warmup=0.1"]
    run = workspace.train(*growing, *shape, rate, "stop.samples=2000")
    shares = np.array([0, *run.column("samples")]) / 2000
    expected = [
        after / 0.1 if after < 0.1 else SHAPES[name](max(before, 0.1))
        for before, after in pairwise(shares)
    ]
    assert run.column("step_size") == pytest.approx([0.01 * factor for factor in expected])


def test_the_packaged_sgd_takes_one_over_l_as_the_recipes_rate(workspace):
    run = workspace.train(*ITSELF, "lr_schedule=linear", "stop.steps=4")
    peak = 1 / run.summary["constants"]["L"]
    assert run.column("step_size") == pytest.approx(
        [peak * share for share in (1, 0.75, 0.5, 0.25)]
    )
    assert set(run.column("batch_size")) == {32}

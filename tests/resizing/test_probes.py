"""Measurements against autograd used naively, one sample at a time."""

import random

import numpy as np
import pytest
import torch
from torch.testing import assert_close
from torch.utils.data import default_collate
from torchmetrics.classification import BinaryConfusionMatrix
from toys import LastRow, Net, Points, fit, loader, measure

from tsa import Constants, InputError, TSABatchCallback
from tsa.resizing.adopt import samples_of
from tsa.resizing.layout import Layout
from tsa.resizing.probes.measured_model import MeasuredModel
from tsa.resizing.probes.objective import objective
from tsa.schedules import ConvexTSA, NonConvexTSA, Schedule

WHOLE = default_collate(list(Points()))


class Pure(Net):
    def training_step(self, batch, batch_idx):
        return self.loss(batch)


class OnceDifferentiable(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx, gradient):
        return gradient


class Opaque(Net):
    def training_step(self, batch, batch_idx):
        scores = OnceDifferentiable.apply(self.net(batch["x"]))
        return torch.nn.functional.cross_entropy(scores, batch["y"])


class Branching(Net):
    """It reads a tensor's value, which rules vmap out."""

    def training_step(self, batch, batch_idx):
        return self.loss(batch) if batch["x"].isfinite().all() else None


def sample_gradients(module):
    rows = []
    for sample in Points():
        parts = torch.autograd.grad(module.loss(default_collate([sample])), module.parameters())
        rows.append(torch.cat([part.flatten() for part in parts]))
    return torch.stack(rows)


def hessian(module):
    def loss(flat):
        named = dict(module.net.named_parameters())
        parts = flat.split([p.numel() for p in named.values()])
        weights = {name: part.view_as(named[name]) for name, part in zip(named, parts, strict=True)}
        scores = torch.func.functional_call(module.net, weights, WHOLE["x"])
        return torch.nn.functional.cross_entropy(scores, WHOLE["y"])

    return torch.func.hessian(loss)(module.weights().float())


@pytest.mark.parametrize("kind", [Pure, Branching])
def test_the_noise_is_that_of_the_per_sample_gradients_with_or_without_vmap(kind):
    class Reading(Schedule):
        reads_noise = True

        def update(self, step):
            noises.append(step.noise)

    noises, gradients = [], sample_gradients(kind())
    fit(TSABatchCallback(Reading(50), micro_batch=20), kind(), max_steps=1)
    (noise,), mean = noises, gradients.mean(0)
    assert noise.squared_norm == pytest.approx(float(mean @ mean), rel=1e-4)
    assert noise.variance == pytest.approx(float(gradients.var(0).sum()), rel=1e-4)
    assert noise.inner_product_variance == pytest.approx(float((gradients @ mean).var()), rel=1e-4)


def test_a_batch_that_cannot_be_cut_by_rows_gives_the_variance_from_its_chunks():
    class Named(Points):
        def __getitem__(self, index):
            return {**super().__getitem__(index % 50), "note": "text", "y": self.y[index % 50]}

        def __len__(self):
            return 2000

    w = measure(Pure(), ("w",), dataset=Named())[0].w
    assert w == pytest.approx(float(sample_gradients(Pure()).var(0).sum()), rel=0.2)


@pytest.mark.parametrize("kind", [Pure, Opaque])
def test_the_hessian_product_is_right_with_or_without_a_second_derivative(kind):
    class Multiplying(Schedule):
        def start(self, setting):
            super().start(setting)
            direction = setting.probe.random_direction()
            pairs.append((direction, setting.probe.hessian(50)(direction)))

    pairs, logger = [], LastRow()
    fit(TSABatchCallback(Multiplying(), micro_batch=7), kind(), max_steps=1, logger=logger)
    ((direction, product),) = pairs
    assert_close(product, hessian(Pure()) @ direction, atol=1e-3, rtol=0)
    assert logger.row["probe_samples"] == 100


def test_only_the_missing_constants_that_are_needed_are_measured():
    constants, probe_samples = measure(Pure(), ("w", "D"), Constants(w=7.0))
    assert constants == Constants(w=7.0, D=constants.D)
    assert pytest.approx(Pure().loss(WHOLE).item()) == constants.D
    assert probe_samples == 50


def test_L_is_the_top_eigenvalue_of_the_hessian():
    L = measure(Pure(), ("L",))[0].L
    assert pytest.approx(float(torch.linalg.eigvalsh(hessian(Pure())).abs().max()), rel=0.05) == L


def test_measuring_leaves_the_modules_state_and_the_random_state_as_they_were():
    class Watched(Net):
        calls = 0

        def training_step(self, batch, batch_idx):
            loss = super().training_step(batch, batch_idx)
            self.calls += 1
            self.confusion.update(batch["y"], batch["y"])
            self.teacher.weight.data.lerp_(self.net[0].weight.data, 0.1)
            return loss

        def on_train_epoch_start(self):
            states.append(state())

    class Measuring(Schedule):
        needs = ("L", "w", "D")

        def start(self, setting):
            super().start(setting)
            states.append(state())

    def state():
        generators = torch.get_rng_state().tolist(), np.random.get_state()[1].tolist()
        kept = module.weights().tolist(), module.confusion.confmat.tolist(), module.calls
        gradients = [p.grad for p in module.parameters()]
        return generators, random.getstate(), kept, module.training, len(module.seen), gradients

    module, states = Watched(dropout=0.5, norm=True), []
    module.confusion = BinaryConfusionMatrix()
    module.teacher = torch.nn.Linear(4, 8).requires_grad_(False)
    fit(TSABatchCallback(Measuring()), module, loader(Points(jitter=1.0)), max_steps=1)
    before, after = states
    assert after == before


def test_a_run_that_measures_takes_the_same_steps_as_one_that_is_told():
    def run(constants):
        callback = TSABatchCallback(NonConvexTSA(n0=4), constants, micro_batch=64)
        return fit(callback, Net(dropout=0.3, norm=True), max_steps=9).weights(), callback.constants

    weights, measured = run(None)
    assert torch.equal(run(measured)[0], weights)


def test_tsa_convex_is_refused_for_a_model_that_states_no_strong_convexity():
    with pytest.raises(InputError, match="states none"):
        fit(TSABatchCallback(ConvexTSA()), max_steps=1)


def test_the_objective_stops_reading_only_when_it_is_clearly_over_the_level():
    points = Points(4000)
    model, truth = MeasuredModel(Pure()), Pure().loss({"x": points.x, "y": points.y}).item()

    def read(level):
        return objective(model, samples_of(loader(points), 0), Layout(64), 256, level)

    assert read(truth + 1e-4).whole == pytest.approx(truth)
    assert read(truth / 2).whole is None
    assert read(truth / 2).subset == pytest.approx(truth, rel=0.1)

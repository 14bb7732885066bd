"""Measurements against autograd used naively, one sample at a time."""

import random

import numpy as np
import pytest
import torch
from torch.testing import assert_close
from torch.utils.data import default_collate
from torchmetrics import MeanMetric
from toys import Net, Points, fit, loader

from tsa import Constants, InputError, TSABatchCallback
from tsa.resizing.adopt import samples_of
from tsa.resizing.layout import Chunk, Layout
from tsa.resizing.probes.measured_model import MeasuredModel
from tsa.resizing.probes.missing_constants import complete_constants
from tsa.resizing.probes.noise import NoiseMeter
from tsa.resizing.probes.objective import objective
from tsa.resizing.probes.probe import ModelProbe
from tsa.schedules import ConvexTSA, NonConvexTSA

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


def probe_of(module, dataset=None):
    return ModelProbe(MeasuredModel(module), samples_of(loader(dataset), 0), Layout(7))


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


@pytest.mark.parametrize("kind", [Pure, Net])
def test_the_noise_is_that_of_the_per_sample_gradients_with_or_without_vmap(kind):
    module = kind()
    gradients = sample_gradients(module)
    mean = gradients.mean(0)
    chunks = [Chunk(default_collate(list(Points())[a:b]), b - a) for a, b in ((0, 43), (43, 50))]
    measured = MeasuredModel(module)
    meter = NoiseMeter(measured)
    with measured.undisturbed():
        noise, count = meter.measure(chunks, mean)
    assert (count, meter._vectorises) == (50, kind is Pure)
    assert noise.squared_norm == pytest.approx(float(mean @ mean), rel=1e-4)
    assert noise.variance == pytest.approx(float(gradients.var(0).sum()), rel=1e-4)
    assert noise.inner_product_variance == pytest.approx(float((gradients @ mean).var()), rel=1e-4)


def test_a_batch_that_cannot_be_cut_by_rows_gives_the_variance_from_its_chunks():
    class Named(Points):
        def __getitem__(self, index):
            return {**super().__getitem__(index % 50), "note": "text", "y": self.y[index % 50]}

        def __len__(self):
            return 2000

    w = complete_constants(Constants(), ("w",), probe_of(Pure(), Named())).w
    assert w == pytest.approx(float(sample_gradients(Pure()).var(0).sum()), rel=0.2)


@pytest.mark.parametrize("kind", [Pure, Opaque])
def test_the_hessian_product_is_right_with_or_without_a_second_derivative(kind):
    probe = probe_of(kind())
    direction = probe.random_direction()
    assert_close(probe.hessian(50)(direction), hessian(Pure()) @ direction, atol=1e-3, rtol=0)
    assert probe.spent == 100


def test_only_the_missing_constants_that_are_needed_are_measured():
    probe = probe_of(Pure())
    constants = complete_constants(Constants(w=7.0), ("w", "D"), probe)
    assert constants == Constants(w=7.0, D=constants.D)
    assert pytest.approx(Pure().loss(WHOLE).item()) == constants.D
    assert probe.spent == 50


def test_L_is_the_top_eigenvalue_of_the_hessian():
    L = complete_constants(Constants(), ("L",), probe_of(Pure())).L
    assert pytest.approx(float(torch.linalg.eigvalsh(hessian(Pure())).abs().max()), rel=0.05) == L


def test_measuring_leaves_weights_buffers_metrics_and_random_state_as_they_were():
    class Watched(Net):
        def training_step(self, batch, batch_idx):
            loss = super().training_step(batch, batch_idx)
            self.mean_loss.update(loss)
            return loss

    module = Watched(dropout=0.5, norm=True)
    module.mean_loss = MeanMetric()

    def state():
        generators = torch.get_rng_state().tolist(), np.random.get_state()[1].tolist()
        own = module.weights().tolist(), float(module.mean_loss.weight), module.training
        return generators, random.getstate(), own, [p.grad for p in module.parameters()]

    before = state()
    probe = probe_of(module, Points(jitter=1.0))
    complete_constants(Constants(), ("L", "w", "D"), probe)
    objective(probe.measured, probe.samples, probe.layout)
    assert state() == before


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
    probe, truth = probe_of(Pure(), points), Pure().loss({"x": points.x, "y": points.y}).item()

    def read(level):
        return objective(probe.measured, probe.samples, Layout(64), 256, level)

    assert read(truth + 1e-4).whole == pytest.approx(truth)
    assert read(truth / 2).whole is None
    assert read(truth / 2).subset == pytest.approx(truth, rel=0.1)

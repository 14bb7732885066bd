"""The NumPy simulator behind the leaderboard computes what the package's own models do."""

import importlib

import numpy as np
import pytest
import torch
from commands import REPO

from tsa.models.logistic import Logistic
from tsa.models.mlp import MLP
from tsa.schedules import Constant, Constants, batch_sizes

INPUTS = np.random.default_rng(0).normal(size=(40, 5))
LABELS = (INPUTS.sum(axis=1) + np.random.default_rng(1).normal(size=40) > 0).astype(int)


@pytest.fixture
def load(monkeypatch):
    monkeypatch.syspath_prepend(REPO / "benchmarks")
    return importlib.import_module


@pytest.fixture
def logistic(load):
    rows = INPUTS * (2 * LABELS - 1)[:, None]
    return load("simulated_problems").Logistic(rows, rows, l2=0.1)


def check_against(model, problem, weights, flatten):
    losses, each = [], []
    for row, label in zip(torch.tensor(INPUTS), torch.tensor(LABELS), strict=True):
        loss = model.training_step((row[None], label[None]))
        losses.append(loss.item())
        each.append(flatten(torch.autograd.grad(loss, list(model.parameters()))).numpy())
    loss, gradient, noise = problem.measure(weights, slice(None), reads_noise=True)
    assert loss == pytest.approx(np.mean(losses))
    np.testing.assert_allclose(gradient, np.mean(each, axis=0), atol=1e-12)
    assert noise.variance == pytest.approx(np.var(each, axis=0, ddof=1).sum())
    assert noise.inner_product_variance == pytest.approx(np.var(each @ gradient, ddof=1))


def test_the_logistic_problem_is_the_packages(logistic):
    model = Logistic((5,), 2, l2=0.1).double()
    model.weight.data = torch.linspace(-1, 1, 5).double()
    check_against(model, logistic, model.weight.detach().numpy(), torch.cat)


def test_the_mlp_is_the_packages(load):
    def flatten(parts):
        return torch.cat([part.detach().t().flatten() for part in parts])

    model = MLP((5,), 2, hidden=(7,)).double()
    problem = load("simulated_problems").MLP((INPUTS, LABELS), (INPUTS, LABELS), width=7)
    check_against(model, problem, flatten(model.parameters()).numpy(), flatten)


def test_whole_batches_reach_the_optimum_and_a_huge_step_diverges(load, logistic):
    simulate = load("simulator").simulate
    outcome = simulate(logistic, Constant(40), budget=8000, seed=0)
    assert (outcome.gap, outcome.steps) == (pytest.approx(0, abs=1e-12), 200)
    assert simulate(logistic, Constant(4, step_size=1e6), budget=8000, seed=0).gap == np.inf


def test_the_twin_of_a_linear_decay_has_its_step_size_per_sample(load):
    sizes = np.array(
        batch_sizes(load("baselines").growth_for_decay(8, 1.0, 8000), Constants(), 520)
    )
    decayed = 1 - (sizes.cumsum() - sizes) / 8000
    ratios = (8 / sizes / decayed)[decayed > 0.05]
    assert 0.68 < ratios.min() < ratios.max() < 1.45


def test_the_search_follows_a_ridge_to_its_lowest_point(load):
    def gap(point):
        return 1 + 50 * (point[0] - point[1]) ** 2 + (point[0] - 6) ** 2

    assert load("results").search(gap, (0, 0), load("contest").BOTH) == (6, 6)

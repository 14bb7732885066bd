"""tsa_auto drives SGD on small NumPy problems whose answers are known."""

import inspect
import math
from importlib.resources import files
from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pytest
import yaml

from tsa.errors import InputError
from tsa.schedules import AutoTSA, Constant, Constants, Setting, Step
from tsa.schedules.vectors import top_curvature


class Quadratic:
    """½ xᵀHx + offset on an endless stream, with gradient noise of trace w."""

    size = None

    def __init__(self, curvatures=(0.1, 0.4, 0.7, 1.0), w=1.0, offset=0.0, start=3.0):
        self.h, self.w, self.offset = np.array(curvatures), w, offset
        self.x0, self.L = np.full(len(self.h), start), max(curvatures)

    def batch(self, x, n, samples, rng):
        noise = rng.normal(size=len(x)) * math.sqrt(self.w / len(x) / n)
        return float(self.gap(x) + noise @ x + self.offset), self.h * x + noise

    def gap(self, x):
        return self.h @ x**2 / 2


class Logistic:
    """Binary logistic regression on 4,000 rows, in reshuffled passes."""

    size = 4000

    def __init__(self, l2=0.01, scale=1.0):
        rng = np.random.default_rng(0)
        self.rows = (rng.normal(size=(self.size, 30)) + 0.8) / np.arange(1, 31) ** 0.5 * 2
        self.l2, self.scale, self.x0 = l2, scale, np.zeros(30)
        self.L = scale * (np.linalg.norm(self.rows, 2) ** 2 / self.size / 4 + l2)
        x = self.x0
        for _ in range(15):
            p = 1 / (1 + np.exp(self.rows @ x))
            hessian = (self.rows.T * p * (1 - p)) @ self.rows / self.size + l2 * np.eye(30)
            x = x - np.linalg.solve(hessian, self.evaluate(x, self.rows)[1] / scale)
        self.optimum = self.evaluate(x, self.rows)[0]

    def evaluate(self, x, rows):
        margins = rows @ x
        loss = np.logaddexp(0, -margins).mean() + self.l2 / 2 * x @ x
        gradient = self.l2 * x - (1 - np.tanh(margins / 2)) @ rows / (2 * len(rows))
        return float(self.scale * loss), self.scale * gradient

    def batch(self, x, n, samples, rng):
        if samples == 0:
            self.order = np.zeros(0, int)
        if len(self.order) < n:
            self.order = np.concatenate([self.order, rng.permutation(self.size)])
        chosen, self.order = self.order[:n], self.order[n:]
        return self.evaluate(x, self.rows if n == self.size else self.rows[chosen])

    def gap(self, x):
        return self.evaluate(x, self.rows)[0] - self.optimum


def train(schedule, problem, steps=10**9, samples=10**18, seed=0, rounding=0.0, swap_at=0, **given):
    """Run SGD. At step `swap_at` a new schedule takes over from the state of the old."""
    rng, errors = np.random.default_rng(seed), np.random.default_rng(99)
    setting = Setting(**{"constants": Constants(L=problem.L), "set_size": problem.size, **given})
    schedule.start(setting)
    x, used, sizes, alphas = problem.x0, 0, [], []
    while len(sizes) < steps and used < samples:
        n = schedule.batch_size
        loss, gradient = problem.batch(x, n, used, rng)
        if rounding:
            gradient = gradient * (1 + rounding * errors.normal(size=len(x)))
        used += n
        step = Step(len(sizes) + 1, n, schedule.alpha, used, loss, gradient)
        if setting.learning_rate is None:
            step.step_size = schedule.safe_step_size(step)
        x = x - step.step_size * gradient
        schedule.update(step)
        sizes.append(n)
        alphas.append(step.step_size)
        if len(sizes) == swap_at:
            state, schedule = schedule.state_dict(), AutoTSA()
            schedule.load_state_dict(state)
    return SimpleNamespace(x=x, gap=problem.gap(x), sizes=sizes, alphas=alphas)


def probe_of(hessian, spent):
    def products(samples):
        def product(vector):
            spent.append(2 * samples)
            return hessian * vector

        return product

    direction = np.ones(len(hessian)) / math.sqrt(len(hessian))
    return SimpleNamespace(hessian=products, random_direction=lambda: direction)


@pytest.fixture(scope="module")
def logistic():
    return Logistic()


def test_it_beats_the_best_fixed_batch_in_fewer_steps(logistic):
    def medians(make):
        runs = [train(make(), logistic, samples=50_000, seed=seed) for seed in range(5)]
        return np.median([(run.gap, len(run.sizes)) for run in runs], axis=0)

    best_gap, its_steps = min(tuple(medians(lambda n=n: Constant(n))) for n in (32, 64, 128, 256))
    gap, steps = medians(AutoTSA)
    assert gap < 0.9 * best_gap
    assert steps < 0.5 * its_steps


def test_the_batch_grows_up_to_the_whole_set_and_never_shrinks(logistic):
    run = train(AutoTSA(), logistic, steps=600)
    assert all(before <= after for before, after in pairwise(run.sizes))
    assert run.sizes[-1] == logistic.size
    assert run.gap < 1e-12


def test_the_step_size_settles_where_the_overshoot_is_a_third():
    given = {"constants": Constants(L=20), "set_size": 10**9}
    run = train(AutoTSA(), Quadratic([2.0] * 20, offset=10, start=0.0), steps=150, **given)
    assert np.mean(run.alphas[100:]) * 2.0 / 2 == pytest.approx(1 / 3, rel=0.2)


def test_the_noise_floor_is_near_the_stationary_gap():
    # At a small α, SGD on a quadratic settles at a gap of αw / 4n.
    schedule = AutoTSA(n0=8, max_batch=8, step_size=0.02)
    train(schedule, Quadratic(start=0.0), steps=3000)
    assert 0.7 < schedule.metrics()["Q2"] / (0.02 * 1.0 / (4 * 8)) < 1.1


def test_the_terms_are_nan_before_the_first_step():
    schedule = AutoTSA()
    schedule.start(Setting(Constants(L=1)))
    assert list(schedule.metrics()) == ["Q1", "Q2"]
    assert all(map(math.isnan, schedule.metrics().values()))


def test_the_scale_of_the_loss_changes_no_size(logistic):
    plain, scaled = (train(AutoTSA(), each, steps=200) for each in (logistic, Logistic(scale=1e6)))
    assert plain.sizes == scaled.sizes
    np.testing.assert_allclose(plain.x, scaled.x, atol=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_rounding_errors_change_no_size(logistic, seed):
    exact, rounded = (train(AutoTSA(), logistic, 300, seed=seed, rounding=e) for e in (0, 1e-7))
    assert exact.sizes == rounded.sizes
    np.testing.assert_allclose(exact.x, rounded.x, atol=1e-5)


@pytest.mark.parametrize("given", [{}, {"learning_rate": 0.3}])
def test_a_resumed_run_equals_an_unbroken_one(logistic, given):
    whole, resumed = (train(AutoTSA(), logistic, 150, swap_at=k, **given) for k in (0, 70))
    assert (whole.sizes, whole.alphas) == (resumed.sizes, resumed.alphas)


def test_its_state_holds_only_what_a_checkpoint_can():
    schedule = AutoTSA()
    train(schedule, Quadratic(), steps=50)
    kinds = {type(value) for value in schedule.state_dict().values()}
    assert kinds <= {int, float, bool, type(None), np.ndarray}


def test_on_a_stream_the_batch_grows_no_faster_than_linearly():
    run = train(AutoTSA(), Quadratic(), steps=2000)
    assert 1000 < run.sizes[-1] < 6 * 2000
    # The mean of all the noise seen would leave a gap of tr(H⁻¹Σ) / (2 samples) = 1.9 / samples.
    assert run.gap < 50 / sum(run.sizes)


def test_at_max_batch_the_step_size_falls_instead():
    run = train(AutoTSA(max_batch=16), Quadratic(), steps=4000)
    assert max(run.sizes) == 16
    assert run.alphas[-1] < 0.02
    assert run.gap < 0.1 * (1.0 / (4 * 16))


@pytest.mark.parametrize("offset", [0.0, -5.0, -1000.0, 1000.0])
@pytest.mark.parametrize("start", [0.0, 3.0])
def test_it_converges_whatever_is_added_to_the_loss(offset, start):
    assert train(AutoTSA(), Quadratic(offset=offset, start=start), steps=500).gap < 1e-3


@pytest.mark.parametrize("offset", [0.0, 1.0])
def test_without_noise_it_converges_and_stays(offset):
    assert train(AutoTSA(), Quadratic(w=0, offset=offset), steps=8000).gap < 1e-20


@pytest.mark.parametrize("L", [0.01, 1000.0])
def test_it_recovers_from_a_wrong_L(L):
    assert train(AutoTSA(), Quadratic(), steps=600, constants=Constants(L=L)).gap < 1e-3


def test_zero_gradients_change_nothing():
    run = train(AutoTSA(n0=3), Quadratic(w=0, start=0.0), steps=100)
    assert (set(run.sizes), set(run.alphas)) == ({3}, {1.0})


def test_a_given_step_size_is_kept(logistic):
    run = train(AutoTSA(step_size=1 / logistic.L), logistic, steps=1500)
    assert set(run.alphas) == {1 / logistic.L}
    assert run.sizes[-1] > 4 * run.sizes[0]


@pytest.mark.parametrize("step_size", [2.5, 1000.0])
def test_a_given_step_size_is_lowered_when_it_diverges(step_size):
    run = train(AutoTSA(step_size=step_size), Quadratic(), steps=500)
    assert run.alphas[-1] < 2
    assert run.gap < 0.05


def test_under_a_users_optimizer_it_sets_the_batch_alone(logistic):
    spent = []
    given = {"loader_batch_size": 32, "constants": Constants(), "probe": probe_of([1.0], spent)}
    run = train(AutoTSA(), logistic, steps=1500, learning_rate=0.5, **given)
    assert (run.sizes[0], set(run.alphas), spent) == (32, {0.5}, [])
    assert run.sizes[50] < 64 < run.sizes[-1]


def test_a_learning_rate_of_zero_is_waited_out(logistic):
    assert set(train(AutoTSA(n0=8), logistic, steps=50, learning_rate=0.0).sizes) == {8}


@pytest.mark.parametrize(("hessian", "alpha"), [([8.0, 1.0, 0.5], 1 / 8), ([0.0, 0.0], 1.0)])
def test_without_L_a_small_probe_gives_the_first_step_size(hessian, alpha):
    schedule, spent = AutoTSA(), []
    schedule.start(Setting(probe=probe_of(np.array(hessian), spent)))
    assert schedule.alpha == pytest.approx(alpha, rel=0.01)
    assert sum(spent) <= 128


def test_a_curvature_that_is_not_finite_is_refused():
    with pytest.raises(InputError, match="not finite"):
        AutoTSA().start(Setting(probe=probe_of(np.array([math.nan]), [])))


def test_power_iteration_finds_the_greatest_curvature_of_either_sign():
    value, direction = top_curvature(lambda v: np.array([1, -3]) * v, np.array([0.8, 0.6]), 30)
    assert value == pytest.approx(3)
    np.testing.assert_allclose(abs(direction), [0, 1], atol=1e-9)


def test_the_config_lists_every_argument_at_its_default():
    config = yaml.safe_load((files("tsa.conf") / "schedule/tsa_auto.yaml").read_text())
    defaults = {name: each.default for name, each in inspect.signature(AutoTSA).parameters.items()}
    assert config == {"name": "tsa_auto", "_target_": "tsa.schedules.AutoTSA", **defaults}


def test_told_its_budget_it_ends_lower_than_without_and_than_any_fixed_batch(logistic):
    def medians(make):
        runs = [train(make(), logistic, samples=12_000, seed=seed) for seed in range(5)]
        return np.median([(run.gap, len(run.sizes)) for run in runs], axis=0)

    best_gap, its_steps = min(tuple(medians(lambda n=n: Constant(n))) for n in (16, 32, 64, 128))
    gap, steps = medians(lambda: AutoTSA(budget=12_000))
    assert gap < min(0.8 * best_gap, medians(AutoTSA)[0])
    assert steps < 0.6 * its_steps


@pytest.mark.parametrize("budget", [40, 100, 3001, 20_000])
@pytest.mark.parametrize("given", [{}, {"learning_rate": 0.3}])
def test_it_ends_on_its_budget_with_a_batch_that_never_shrank(logistic, budget, given):
    sizes = train(AutoTSA(budget=budget), logistic, samples=budget, **given).sizes
    assert sizes == sorted(sizes)
    assert budget <= sum(sizes) < budget + sizes[-1]
    assert sum(sizes) == budget or sizes[-1] == logistic.size


def test_the_step_size_falls_in_a_straight_line_over_the_second_half():
    run = train(AutoTSA(n0=4, max_batch=4, budget=4000), Quadratic(offset=10), samples=4000)
    shares = np.array(run.alphas[500:]) / np.linspace(1, 0, 500, endpoint=False)
    # Single steps are cut short.
    assert np.mean(np.isclose(shares, np.median(shares))) > 0.8


def test_a_given_step_size_is_kept_and_the_batch_alone_removes_the_noise(logistic):
    told, untold = (
        train(AutoTSA(step_size=0.2, budget=budget), logistic, samples=4000)
        for budget in (4000, None)
    )
    assert set(told.alphas) == {0.2}
    assert told.sizes[-1] > 3 * untold.sizes[-1]


def test_a_run_resumed_in_the_cool_down_equals_an_unbroken_one(logistic):
    whole = train(AutoTSA(budget=5000), logistic, samples=5000)
    resumed = train(AutoTSA(budget=5000), logistic, samples=5000, swap_at=len(whole.sizes) - 5)
    assert (whole.sizes, whole.alphas) == (resumed.sizes, resumed.alphas)


def test_past_its_budget_it_warns_and_keeps_what_it_has_gained(logistic):
    at_budget = train(AutoTSA(budget=3000), logistic, samples=3000)
    with pytest.warns(UserWarning, match=r"past schedule\.budget \(3,000"):
        past = train(AutoTSA(budget=3000), logistic, samples=9000)
    assert past.sizes[-1] == at_budget.sizes[-1]
    assert past.alphas[-1] > 0
    assert past.gap < 1.5 * at_budget.gap


@pytest.mark.parametrize("budget", [0, -5, 2.5, "all", True, math.inf])
def test_a_budget_must_be_a_count_of_samples(budget):
    assert AutoTSA(budget=1e10).budget == 10**10
    with pytest.raises(InputError, match=r"schedule\.budget"):
        AutoTSA(budget=budget)

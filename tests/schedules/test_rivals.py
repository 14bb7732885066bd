"""Each rival runs SGD on a small logistic problem beside a naive version of its rule."""

import inspect
import math
from importlib.resources import files
from itertools import product
from types import SimpleNamespace

import numpy as np
import pytest
import yaml

from tsa import schedules
from tsa.errors import InputError
from tsa.schedules import (
    CABS,
    AdaDamp,
    Constants,
    GradientNoise,
    InnerProduct,
    Milestones,
    NormTest,
    Setting,
    Step,
    batch_sizes,
)

N, ALPHA = 3000, 1.0
RNG = np.random.default_rng(0)
ROWS = RNG.normal(size=(N, 8)) + 0.7


def losses(x, rows=ROWS):
    return np.logaddexp(0, -rows @ x) + 0.005 * x @ x


def train(schedule, steps=100, alpha=ALPHA):
    """For each step: its per-sample gradients, its loss, the objective after it, the next size."""
    rng, x, samples = np.random.default_rng(1), np.zeros(8), 0
    probe = SimpleNamespace(loss=lambda: losses(x).mean())
    schedule.start(Setting(set_size=N, learning_rate=alpha, probe=probe))
    for number in range(1, steps + 1):
        n = schedule.batch_size
        rows = ROWS[rng.choice(N, n, replace=False)]
        each = -rows / (1 + np.exp(rows @ x))[:, None] + 0.01 * x
        g, loss, samples = each.mean(0), losses(x, rows).mean(), samples + n
        noise = None
        if n > 1:
            noise = GradientNoise(g @ g, each.var(0, ddof=1).sum(), (each @ g).var(ddof=1))
        x = x - alpha * g
        schedule.update(Step(number, n, alpha, samples, loss, g, noise, probe))
        yield each, loss, losses(x).mean(), schedule.batch_size


def test_the_norm_test_takes_the_least_size_that_passes():
    for each, _, _, chosen in train(NormTest(theta=1.2)):
        g = each.mean(0)
        variance = sum((one - g) @ (one - g) for one in each) / (len(each) - 1)
        passing = (n for n in range(len(each), N) if variance / n <= 1.44 * g @ g)
        assert chosen == next(passing, N)
    assert chosen > 10


@pytest.mark.parametrize(("theta", "nu"), [(0.9, 5.84), (50, 0.9), (3, 5.84)])
def test_the_inner_product_test_is_the_naive_one(theta, nu):
    def size(each, length):
        unit = each.mean(0) / np.linalg.norm(each.mean(0))
        along = np.var([one @ unit for one in each], ddof=1)
        across = sum(np.sum((one - one @ unit * unit) ** 2) for one in each) / (len(each) - 1)
        return max(len(each), math.ceil(max(along / theta**2, across / nu**2) / length**2))

    history, safeguarded = [], 0
    for each, _, _, chosen in train(InnerProduct(theta, nu, gamma=0.38), steps=200):
        history.append(each)
        length = np.linalg.norm(each.mean(0))
        expected = size(each, length)
        if expected == len(each) and [len(old) for old in history[-10:]] == [len(each)] * 10:
            averaged = np.linalg.norm(np.mean([old.mean(0) for old in history[-10:]], axis=0))
            if averaged < 0.38 * length:
                expected = size(each, averaged)
                safeguarded += expected > len(each)
        assert chosen == min(expected, N)
    assert chosen > 2
    assert safeguarded or theta != 3


def test_by_default_the_inner_product_test_has_no_safeguard_and_keeps_no_gradient():
    plain, guarded = InnerProduct(theta=3), InnerProduct(theta=3, gamma=0.38)
    sizes = [[chosen for *_, chosen in train(rule, steps=200)] for rule in (plain, guarded)]
    assert sum(sizes[0]) < sum(sizes[1])
    assert (plain.reads_gradient, plain.recent_gradients) == (False, [])


def test_cabs_is_the_naive_one():
    variance, mean_loss, sizes = 0, 1, set()
    for each, loss, _, chosen in train(CABS(min_batch=4, n0=4), steps=200, alpha=30):
        variance = 0.95 * variance + 0.05 * ((each**2).mean(0) - each.mean(0) ** 2).sum()
        mean_loss = 0.95 * mean_loss + 0.05 * loss
        assert chosen == np.clip(np.round(30 * variance / mean_loss), 4, 2048)
        sizes.add(chosen)
    assert len(sizes) > 3


def test_exact_adadamp_is_the_naive_one():
    steps = train(AdaDamp("exact", optimum=0.05, dwell=3, n0=4))
    expected = 4
    for number, (_, _, objective, chosen) in enumerate(steps, 1):
        if number % 3 == 0:
            expected = math.ceil(4 * (math.log(2) - 0.05) / (objective - 0.05))
        assert chosen == expected
    assert chosen > 20


def test_running_adadamp_is_the_naive_one():
    seen, expected = [], 4
    for _, loss, _, chosen in train(AdaDamp(n0=4, decay=0.9)):
        seen.append(loss)
        if len(seen) % 20 == 0:
            weights = 0.1 * 0.9 ** np.arange(len(seen))[::-1]
            mean = weights @ seen + 0.9 ** len(seen) * seen[0]
            expected = max(4, math.ceil(4 * seen[0] / mean))
        assert chosen == expected
    assert chosen > 8


def test_past_the_largest_batch_adadamp_lowers_the_step_size():
    rule = AdaDamp(dwell=1, decay=0, n0=4, max_batch=8, step_size=1)
    rule.start(Setting())
    for number, loss in enumerate([1, 0.125], 1):
        rule.update(Step(number, rule.batch_size, rule.alpha, 0, loss))
    assert (rule.batch_size, rule.alpha) == (8, 0.25)


def test_adadamp_refuses_an_optimum_over_the_first_objective():
    with pytest.raises(InputError, match="optimum"):
        next(train(AdaDamp("exact", optimum=1)))


@pytest.mark.parametrize("ramp", [False, True])
def test_milestones_follow_the_table(ramp):
    starts, table = [0, 100, 1000], [3, 40, 20]
    rule = Milestones(list(zip(starts, table, strict=True)), ramp)
    used = 0
    for size in batch_sizes(rule, Constants(L=1), steps=100):
        stepped = table[sum(start <= used for start in starts) - 1]
        assert size == (int(np.interp(used, starts, table) + 1e-9) if ramp else stepped)
        used += size


@pytest.mark.parametrize(
    "table", [[], 32, "ab", [0, 32], [[5, 32]], [[0, 32], [0, 64]], [[0, 0]], [[0, 1.5]], {0: 32}]
)
def test_a_bad_table_is_refused(table):
    with pytest.raises(InputError, match=r"schedule\.table"):
        Milestones(table)


@pytest.mark.parametrize("rival", [NormTest, InnerProduct, CABS])
def test_rules_that_read_the_noise_get_past_a_batch_of_one(rival):
    assert next(train(rival(n0=1)))[-1] > 1


@pytest.mark.parametrize(
    "rule",
    [NormTest(), InnerProduct(window=2), CABS(decay=0), AdaDamp(dwell=1, decay=0)],
    ids=lambda rule: type(rule).__name__,
)
def test_extreme_measurements_leave_a_valid_size(rule):
    extremes = [1.0, 0.0, -1.0, 5e-324, 1e308, math.inf, math.nan]
    for loss, *noise in product(extremes, repeat=4):
        rule.start(Setting(learning_rate=10.0))
        for number, value in enumerate([1.0, loss, loss], 1):
            rule.update(Step(number, 2, 10.0, 0, value, np.zeros(2), GradientNoise(*noise)))
            assert type(rule.batch_size) is int and rule.batch_size >= 1 and rule.alpha > 0


@pytest.mark.parametrize("name", ["norm_test", "inner_product", "cabs", "adadamp", "milestones"])
def test_a_rivals_yaml_holds_the_defaults_of_its_class(name):
    config = yaml.safe_load((files("tsa.conf") / "schedule" / f"{name}.yaml").read_text("utf-8"))
    assert config.pop("name") == name
    rival = getattr(schedules, config.pop("_target_").rpartition(".")[2])
    assert config.keys() == inspect.signature(rival).parameters.keys()
    assert rival(**config).state_dict() == rival().state_dict()

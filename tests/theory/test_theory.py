import math
import runpy
from itertools import product
from pathlib import Path

import numpy as np
import pytest

from tsa.errors import InputError
from tsa.schedules import (
    Constant,
    Constants,
    ConvexTSA,
    NonConvexTSA,
    batch_sizes,
)
from tsa.theory import bounds as theory
from tsa.theory import theorems

CONSTANTS = Constants(L=1, ell=0.1, w=1, D=10)
VARIANTS = list(product(("post", "prior"), ("add", "multiply")))
BENCHMARKS = Path(__file__).parents[2] / "benchmarks"
QUADRATIC = runpy.run_path(str(BENCHMARKS / "quadratic_sgd.py"))["Quadratic"](CONSTANTS)


@pytest.fixture
def sample_ratios(monkeypatch):
    monkeypatch.syspath_prepend(BENCHMARKS)
    return runpy.run_path(str(BENCHMARKS / "check_theory.py"))["sample_ratios"]


def test_proposition_1_is_the_papers_sum_of_products():
    L, ell, w, D = 4, 0.3, 2, 5
    sizes, alphas = [3, 1, 8, 2], [0.1, 0.45, 0.25, 0.02]
    r = [1 - 2 * alpha * ell + L * ell * alpha**2 for alpha in alphas]
    noise = sum(alphas[i] ** 2 * L * w / (2 * sizes[i]) * math.prod(r[i + 1 :]) for i in range(4))
    bounds = theory.convex_bounds(Constants(L, ell, w, D), sizes, alphas)
    assert bounds[-1] == pytest.approx(math.prod(r) * D + noise)


def test_proposition_2_is_the_papers_sum():
    L, w, D, alpha, sizes = 4, 2, 5, 0.1, [3, 1, 8]
    r_hat = alpha - alpha**2 * L / 2
    expected = D / (3 * r_hat) + sum(alpha**2 * L * w / (2 * 3 * n * r_hat) for n in sizes)
    bounds = theory.nonconvex_bounds(Constants(L=L, w=w, D=D), sizes, [alpha] * 3)
    assert bounds[-1] == pytest.approx(expected)


def test_corollary_1_is_over_proposition_1_and_has_the_same_limit():
    bounds = theory.convex_bounds(CONSTANTS, [7] * 500, [0.6] * 500)
    sums = [sum(theory.fixed_batch_terms(CONSTANTS, 7, k, 0.6)) for k in range(1, 501)]
    assert all(bound <= each * (1 + 1e-12) for bound, each in zip(bounds, sums, strict=True))
    assert bounds[-1] == pytest.approx(0.6 / (2 * 7 * (0.2 - 0.06))) == sums[-1]


@pytest.mark.parametrize("bounds", [theory.convex_bounds, theory.nonconvex_bounds])
def test_a_step_of_2_over_L_has_no_bound(bounds):
    with pytest.raises(InputError, match="promise nothing"):
        bounds(CONSTANTS, [1], [2.0])


def test_the_sample_ratios_are_the_papers_formulas():
    def log_r(value):
        return math.ceil(math.log(value, 0.9))

    # Here n = 1000, and the first stage has 6 steps, as 10 * 0.9^6 > 5 > 10 * 0.9^7.
    k = log_r(0.01 / 20)
    post = (1.5 * log_r(1 / 6) + 1) / k + (6 - log_r(1 / 6)) / (1000 * k)
    prior = (2 * log_r(1 / 2) + log_r(1 / (math.log2(1000) + 1)) + 1) / k - 1 / (1000 * k)
    corollary = log_r(0.9**2 / 16) / k + (6 - log_r(1 / 4)) / (1000 * k)
    assert theorems.sample_ratio(CONSTANTS, 0.01, "post", m=3) == pytest.approx(post)
    assert theorems.sample_ratio(CONSTANTS, 0.01, "prior") == pytest.approx(prior)
    assert theorems.doubling_sample_ratio(CONSTANTS, 0.01) == pytest.approx(corollary)


def test_the_simulation_agrees_with_the_exact_expectation():
    sizes = batch_sizes(ConvexTSA(), CONSTANTS, 40)
    np.testing.assert_allclose(QUADRATIC.simulate(sizes, 500), QUADRATIC.expect(sizes), rtol=0.08)


@pytest.mark.parametrize(("variant", "growth"), VARIANTS)
def test_tsa_stays_under_proposition_1_and_goes_on_where_a_fixed_batch_stalls(variant, growth):
    sizes = batch_sizes(ConvexTSA(variant, growth), CONSTANTS, 180)
    gap = QUADRATIC.simulate(sizes, 100)[0]
    fixed = QUADRATIC.simulate(batch_sizes(Constant(16), CONSTANTS, 180), 100)[0]
    assert (gap[1:] <= theory.convex_bounds(CONSTANTS, sizes)).all()
    assert fixed[180] == pytest.approx(fixed[90], rel=0.2)
    assert gap[180] < min(gap[90] / 2, fixed[180] / 4)


@pytest.mark.parametrize(("variant", "growth"), VARIANTS)
def test_tsa_stays_under_proposition_2_and_the_prior_under_theorem_5(variant, growth):
    sizes = batch_sizes(NonConvexTSA(variant, growth), CONSTANTS, 400)
    least = np.minimum.accumulate(QUADRATIC.simulate(sizes, 100)[1][:-1])
    bounds = np.array(theory.nonconvex_bounds(CONSTANTS, sizes))
    assert (least <= bounds).all()
    if variant == "prior":
        assert (bounds <= [theorems.nonconvex_rate(CONSTANTS, k) for k in range(1, 401)]).all()


@pytest.mark.parametrize(("variant", "growth"), VARIANTS)
def test_theorem_2_holds_for_all_but_the_prior_variant_with_additive_growth(variant, growth):
    sizes = batch_sizes(ConvexTSA(variant, growth), CONSTANTS, 180)
    gap = QUADRATIC.expect(sizes)[0][1:]
    rate = [
        theorems.convex_rate(CONSTANTS, variant, k, len(set(sizes[:k])) - 1) for k in range(1, 181)
    ]
    assert (gap <= rate).all() == ((variant, growth) != ("prior", "add"))
    if growth == "multiply":
        rate = [theorems.multiplicative_rate(CONSTANTS, variant, k) for k in range(1, 181)]
        assert (gap <= rate).all()


@pytest.mark.parametrize("variant", ["post", "prior"])
def test_theorem_3s_proof_needs_a_power_of_m_though_the_measured_ratio_holds(
    sample_ratios, variant
):
    at_power, past_it = (sample_ratios(CONSTANTS, 10 / n, variant, 100) for n in (1024, 1025))
    assert at_power.by_proof <= at_power.theorem
    assert past_it.by_proof > 1.4 * past_it.theorem
    assert past_it.measured <= past_it.both_measured <= past_it.theorem

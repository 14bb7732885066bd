import math

import pytest
from reference import SEQUENCES, stages_of

from tsa import Constants, InputError
from tsa.schedules import (
    Constant,
    ConvexTSA,
    Diminishing,
    NonConvexTSA,
    Setting,
    Step,
    batch_sizes,
    dry_run,
)

CLASSES = {"tsa_convex": ConvexTSA, "tsa_nonconvex": NonConvexTSA}


@pytest.mark.parametrize(("name", "variant", "growth", "constants", "stages"), SEQUENCES)
def test_the_stages_are_the_reference_ones(name, variant, growth, constants, stages):
    schedule = CLASSES[name](variant=variant, growth=growth, beta=5, m=2, n0=1)
    assert stages_of(batch_sizes(schedule, Constants(**constants), stages[-1][0])) == stages


@pytest.mark.parametrize("alpha", [0.03, 0.17])
def test_at_another_step_size_the_convex_terms_are_those_of_corollary_1(alpha):
    L, ell, w, q1, n, expected = 10, 0.5, 3, 7, 1, []
    r = 1 - 2 * alpha * ell + L * ell * alpha**2
    for _ in range(400):
        expected.append(n)
        q1 *= r
        if r * q1 <= alpha * L * w / (2 * n * (2 * ell - L * ell * alpha)):
            n, q1 = n + 5, 2 * q1
    assert batch_sizes(ConvexTSA(step_size=alpha), Constants(L, ell, w, 7), 400) == expected


@pytest.mark.parametrize("alpha", [0.1, 0.5])
def test_at_another_step_size_the_nonconvex_terms_are_those_of_proposition_2(alpha):
    L, w, D, n, carried, stage, expected = 3.1, 2.3, 2.9, 1, 0, 0, []
    rate = alpha - alpha**2 * L / 2
    for k in range(1, 801):
        expected.append(n)
        stage += alpha**2 * L * w / (2 * n)
        if (D + carried) / ((k + 1) * rate) <= alpha**2 * L * w / (2 * n * rate):
            n, carried, stage = 2 * n, carried + stage, 0
    schedule = NonConvexTSA(variant="post", step_size=alpha)
    assert batch_sizes(schedule, Constants(L=L, w=w, D=D), 800) == expected


def test_growth_stops_at_the_smaller_of_max_batch_and_the_set():
    constants = Constants(L=1, w=100, D=1)
    assert batch_sizes(NonConvexTSA(max_batch=5), constants, 5, set_size=9) == [1, 2, 4, 5, 5]
    assert batch_sizes(NonConvexTSA(max_batch=9), constants, 5, set_size=3) == [1, 2, 3, 3, 3]


def test_a_fractional_factor_rounds_up_but_not_for_a_float_error():
    assert batch_sizes(NonConvexTSA(m=1.1, n0=50), Constants(L=1, w=1e9, D=1), 3) == [50, 55, 61]


def test_the_diminishing_step_size_is_the_papers():
    for step, k in zip(dry_run(Diminishing(), Constants(L=4)), range(1, 300), strict=False):
        assert step.step_size == pytest.approx(min(1 / 4, 100 / (4 * k)))


def test_a_learning_rate_that_passes_two_over_L_holds_the_batch_with_a_warning():
    schedule = NonConvexTSA()
    schedule.start(Setting(Constants(L=1, w=100, D=1), learning_rate=0.0))
    schedule.update(Step(1, 1, 0.0, 1))
    with pytest.warns(UserWarning, match="promise nothing"):
        schedule.update(Step(2, 1, 2.5, 2))
    assert schedule.batch_size == 1


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Constants(L=1, ell=2), "greater than constants.L"),
        (lambda: Constants(L=math.nan), "finite"),
        (lambda: Constants(D=10**400), "finite"),
        (lambda: ConvexTSA(beta=0), "beta"),
        (lambda: ConvexTSA(beta=2.5), "whole number"),
        (lambda: ConvexTSA(m=1), "greater than 1"),
        (lambda: ConvexTSA(variant="pre"), "post, prior"),
        (lambda: Constant(n=True), "whole number"),
        (lambda: Constant(n=10**10), "limit"),
        (lambda: batch_sizes(ConvexTSA(step_size=2), Constants(1, 1, 1, 1), 1), "promise nothing"),
    ],
)
def test_an_impossible_setting_is_refused_with_its_cause(make, cause):
    with pytest.raises(InputError, match=cause):
        make()

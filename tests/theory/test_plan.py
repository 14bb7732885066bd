from itertools import islice, product

import pytest

from tsa.errors import InputError
from tsa.schedules import (
    Constant,
    Constants,
    ConvexTSA,
    Diminishing,
    Exponential,
    Milestones,
    NonConvexTSA,
    Schedule,
    dry_run,
)
from tsa.theory.plan_text import format_plan
from tsa.theory.planning import plan

CONSTANTS = Constants(L=10, ell=0.5, w=3, D=7)
KINDS = list(product((ConvexTSA, NonConvexTSA), ("post", "prior"), ("add", "multiply")))


class Ramp(Schedule):
    plannable = True

    def update(self, step):
        self.resize(1 + step.number // 7)


SCHEDULES = [
    *(cls(variant, growth) for cls, variant, growth in KINDS),
    *(cls(variant, growth, step_size=0.037, max_batch=900) for cls, variant, growth in KINDS),
    Constant(200),
    Diminishing(20),
    Exponential(m=1.01, max_batch=5000),
    Milestones([[0, 90], [500, 4], [900, 90]]),
    Ramp(),
]


def naive_course(schedule, constants):
    """Each step with its bound, from the recursions as the propositions state them."""
    L, ell, w, D = constants.L, constants.ell, constants.w, constants.D
    gap, error, progress = D, D, 0
    for step in dry_run(schedule, constants):
        alpha, n = step.step_size, step.batch_size
        noise = alpha**2 * L * w / (2 * n)
        gap = (1 - 2 * alpha * ell + L * ell * alpha**2) * gap + noise
        error, progress = error + noise, progress + alpha - alpha**2 * L / 2
        yield step, error / progress if isinstance(schedule, NonConvexTSA) else gap


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize(
    "constants",
    [CONSTANTS, Constants(2, 1, 1, 4), Constants(3, 3, 1, 1), Constants(10, 0.01, 20, 0.7)],
    ids=["plain", "ties", "ell is L", "Q1 starts under Q2"],
)
def test_a_plan_has_the_steps_and_the_bound_of_the_schedule_run_step_by_step(schedule, constants):
    naive = list(islice(naive_course(schedule, constants), 1200))
    course = plan(schedule, constants, steps=1200)
    sizes = [stage.batch_size for stage in course.stages for _ in range(stage.steps)]
    assert sizes == [step.batch_size for step, _ in naive]
    assert course.samples == naive[-1][0].samples
    assert course.bound == pytest.approx(naive[-1][1], rel=1e-9)


@pytest.mark.parametrize("schedule", SCHEDULES)
def test_a_plan_ends_at_the_first_step_that_reaches_epsilon_or_the_samples(schedule):
    epsilon = 0.3 if isinstance(schedule, NonConvexTSA) else 0.04
    first = next(step for step, bound in naive_course(schedule, CONSTANTS) if bound <= epsilon)
    assert plan(schedule, CONSTANTS, epsilon=epsilon).steps == first.number
    assert plan(schedule, CONSTANTS, samples=first.samples).steps == first.number
    assert plan(schedule, CONSTANTS, samples=first.samples + 1).steps == first.number + 1


@pytest.mark.parametrize(
    "schedule",
    [ConvexTSA("post"), ConvexTSA("prior"), NonConvexTSA("prior", "add", beta=1), Diminishing(3)],
)
def test_stages_taken_in_blocks_are_within_a_thousandth(schedule):
    constants = Constants(L=2, ell=0.5, w=3, D=1.3)
    ((step, bound),) = islice(naive_course(schedule, constants), 99_999, 100_000)
    course = plan(schedule, constants, steps=100_000)
    assert not course.exact
    assert (course.samples, course.bound) == pytest.approx((step.samples, bound), rel=1e-3)


@pytest.mark.parametrize("schedule", [ConvexTSA(), NonConvexTSA(), Diminishing(), Exponential()])
def test_a_billion_steps_are_planned_and_fit_on_a_screen(schedule):
    text = format_plan(plan(schedule, CONSTANTS, steps=10**9))
    assert "1,000,000,000" in text
    assert len(text.splitlines()) < 40


def test_the_fixed_batch_is_that_of_theorem_3():
    course = plan(ConvexTSA(), CONSTANTS, epsilon=0.01)
    # 3 / (0.5 * 0.01) = 600, and 0.95^141 > 0.01 / 14 > 0.95^142.
    assert course.fixed_batch == (600, 142)
    assert "n = 600 for 142 steps, 85,200 samples" in format_plan(course)
    n, steps = course.cheapest_fixed_batch
    assert 7 * 0.95**steps + 3 / n <= 0.01
    assert n * steps < 85_200


@pytest.mark.parametrize(
    ("schedule", "ends", "cause"),
    [
        (Constant(30), {"epsilon": 0.01}, "floor is 0.1. .* over 300"),
        (Milestones(), {"epsilon": 0.01}, "stays at 256"),
        (Constant(30), {"epsilon": 0.1}, "floor is 0.1"),
        (ConvexTSA(max_batch=50), {"epsilon": 0.01}, "stays at 50"),
        (ConvexTSA(), {"epsilon": 0.01, "set_size": 40}, "whole training set"),
        (ConvexTSA(), {"epsilon": 1e-300}, "over the limit"),
        (NonConvexTSA("post", "add"), {"epsilon": 1e-9}, "takes over"),
        (ConvexTSA(), {"epsilon": 7}, "needs no step"),
        (ConvexTSA(), {"epsilon": float("nan")}, "finite"),
        (ConvexTSA(), {}, "needs an end"),
        (Constant(step_size=0.2), {"epsilon": 1}, "promise nothing"),
        (Schedule(), {"steps": 5}, "cannot be listed"),
    ],
)
def test_a_plan_that_cannot_be_made_is_refused_with_its_cause(schedule, ends, cause):
    with pytest.raises(InputError, match=cause):
        plan(schedule, CONSTANTS, **ends)


def test_a_baseline_has_the_bound_that_its_constants_allow():
    assert plan(Constant(4), Constants(L=1, w=4, D=1), steps=2).bound == 2 * 1 / 2 + 4 / 4
    stages_only = plan(Exponential(), Constants(L=1), steps=4)
    assert (stages_only.samples, stages_only.bound) == (15, None)
    assert "needs constants.w and constants.D" in format_plan(stages_only)


def test_with_no_noise_the_batch_never_grows():
    course = plan(ConvexTSA(), Constants(L=2, ell=1, w=0, D=1), epsilon=0.001)
    assert (course.steps, course.samples) == (10, 10)
    assert plan(NonConvexTSA(), Constants(L=1, w=0, D=1), epsilon=0.001).samples == 2000
    assert plan(ConvexTSA(), Constants(L=1, ell=1e-14, w=0, D=1), steps=5).samples == 5

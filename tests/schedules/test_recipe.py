"""RecipeTSA and Seesaw, on gradients whose signal and noise are known."""

import math

import numpy as np
import pytest

from tsa import InputError
from tsa.schedules import GradientSplit, Recipe, RecipeTSA, Savings, Seesaw, Setting, Step

N = 8
LIGHT, HEAVY = Savings(0.7, 0.8, 0.05), Savings(0.01, 0.015, 0.005)


def steps_taken(
    schedule,
    steps,
    balance=lambda done: 1e9,
    rate=None,
    epoch=None,
    savings=LIGHT,
    measured=None,
    rates=None,
    **facts,
):
    """The k of each update, where noise and signal are equal at `balance` recipe steps."""
    rate = rate or (lambda done: 1 - done / steps)
    random = np.random.default_rng(0)
    schedule.start(Setting(learning_rate=1.0, recipe=Recipe(N, steps, epoch, **facts)))
    taken, done, parts = [], 0, facts.get("micro_batches", 1)
    while done < steps:
        count = schedule.batch_size * parts // N
        k = count / parts if count < parts else count // parts
        if rates is not None:
            rates.append(schedule.rate_factor(k, rate(done), facts.get("is_adaptive", True)))
        step = Step(len(taken) + 1, schedule.batch_size, 1.0, 0, recipe_steps=k)
        step.recipe_total, step.recipe_rate, step.savings = done + k, rate(done), savings
        if schedule.reads_split and count > 1:
            gradients = 1 + random.normal(size=(count, 4000)) * math.sqrt(parts * balance(done))
            part, whole = gradients[: count // 2].mean(0), gradients.mean(0)
            step.split = GradientSplit(count // 2 / count, part @ part, whole @ whole)
            step.split_distance = (part - whole) @ (part - whole)
            if measured is not None:
                measured.append(k)
        schedule.update(step)
        taken.append(k)
        done += k
    return taken


def settled(taken):
    return np.median(taken[-len(taken) // 4 :])


def time_of(taken, savings):
    """Each update has its price, and each step the rest of its time."""
    costs = (
        k + savings.further_update * (1 - k)
        if k <= 1
        else k * (1 - savings.per_update) + savings.per_update + savings.overhead
        for k in taken
    )
    return sum(costs) / sum(taken)


@pytest.mark.parametrize("micro_batches", [2, 4, 8])
def test_where_updates_are_cheap_each_micro_batch_has_one(micro_batches):
    taken = steps_taken(RecipeTSA(), 100, savings=Savings(0, 0.002), micro_batches=micro_batches)
    assert set(taken) == {1 / micro_batches}


@pytest.mark.parametrize("micro_batches", [2, 4, 8])
@pytest.mark.parametrize("savings", [Savings(0.02, 0.1), Savings(0.25, 0.35, 0.05), LIGHT])
@pytest.mark.parametrize("balance", [0.3, 1e9])
def test_where_they_are_dear_it_starts_small_and_takes_no_longer(micro_batches, savings, balance):
    options = {"savings": savings, "micro_batches": micro_batches}
    taken = steps_taken(RecipeTSA(), 1000, lambda done: balance, **options)
    assert taken[0] == 1 / micro_batches and taken[-1] >= 1
    assert time_of(taken, savings) < 1.05


def test_with_no_accumulation_k_rises_steadily_where_that_saves_time():
    taken = steps_taken(RecipeTSA(), 2000)
    assert taken[0] == 1 and taken[:-20] == sorted(taken[:-20]) and len(taken) < 0.4 * 2000


def test_k_stays_within_the_noise_scale():
    assert settled(steps_taken(RecipeTSA(), 2000, lambda done: 1.5)) == 1
    assert settled(steps_taken(RecipeTSA(), 2000, lambda done: 3.5)) == 3
    assert settled(steps_taken(RecipeTSA(), 2000, lambda done: 10, is_damped=False)) == 2


def applied_rates(schedule, steps=1000, rate=None, **options):
    """Return each update's k, its place in the run, the user's rate and the one that it got."""
    rate, factors = rate or (lambda done: 1 - done / steps), []
    taken = np.array(steps_taken(schedule, steps, rate=rate, rates=factors, **options))
    done = np.cumsum(taken) - taken
    users = np.array([rate(each) for each in done])
    return taken, done / steps, users, users * factors


def test_an_update_at_every_micro_batch_has_the_users_rate():
    *_, users, ours = applied_rates(RecipeTSA(), savings=Savings(0, 0.002), micro_batches=4)
    assert ours == pytest.approx(users)


@pytest.mark.parametrize("is_adaptive", [True, False])
@pytest.mark.parametrize("floor", [0, 0.1])
def test_growth_from_a_small_start_puts_off_the_decay(is_adaptive, floor):
    options = {"savings": Savings(0.02, 0.1), "micro_batches": 4, "is_adaptive": is_adaptive}
    options["rate"] = lambda done: max(floor, 1 - done / 1000)
    taken, progress, users, ours = applied_rates(RecipeTSA(), **options)
    expected = np.maximum(users, np.minimum(np.minimum(2 * users, 1), (1 - progress) / 0.3))
    assert ours[taken == 1] == pytest.approx(expected[taken == 1]) and np.mean(taken == 1) > 0.5


@pytest.mark.parametrize(
    ("schedule", "facts"),
    [
        (RecipeTSA(cooldown=0), {}),
        (RecipeTSA(min_batch=N), {}),
        (RecipeTSA(), {"may_cool_down": False}),
        (RecipeTSA(), {"may_end_early": True}),
    ],
)
def test_the_decay_is_otherwise_the_users(schedule, facts):
    *_, users, ours = applied_rates(schedule, savings=Savings(0.02, 0.1), micro_batches=4, **facts)
    assert ours == pytest.approx(users)


@pytest.mark.parametrize(("epoch", "may_end_early"), [(100, False), (250, False), (100, True)])
def test_a_run_that_may_overfit_is_not_pushed_further(epoch, may_end_early):
    options = {"savings": Savings(0.02, 0.1), "micro_batches": 4, "may_end_early": may_end_early}
    taken, _, users, ours = applied_rates(RecipeTSA(), epoch=epoch, **options)
    if may_end_early:
        assert ours == pytest.approx(users)
    elif epoch * 4 < 1000:
        assert ours == pytest.approx(users * taken**0.25) and min(taken) == 0.25
    else:
        assert np.mean(ours > users) > 0.5


@pytest.mark.parametrize(
    ("facts", "balance", "most"),
    [
        ({}, 1e9, 2),
        ({"is_adaptive": False}, 1e9, 2),
        ({"is_adaptive": False}, 4, 1),
        ({"is_adaptive": False, "is_damped": False}, 1e9, 1),
    ],
)
def test_the_rate_keeps_its_limit_across_a_warm_restart(facts, balance, most):
    options = {"rate": lambda done: 1 - done % 400 / 400, "balance": lambda done: balance}
    taken, *_, ours = applied_rates(RecipeTSA(), **options, **facts)
    assert max(taken) > 2 and max(ours) == pytest.approx(most)


@pytest.mark.parametrize(("is_adaptive", "power"), [(True, 2), (False, 1)])
def test_a_constant_rate_is_cooled_by_the_batch_at_the_users_rate(is_adaptive, power):
    options = {"rate": lambda done: 1.0, "savings": HEAVY, "is_adaptive": is_adaptive}
    taken = steps_taken(RecipeTSA(), 2000, rates=(rates := []), **options)
    for k, done in zip(taken, np.cumsum([0, *taken]), strict=False):
        if done < 1900:
            assert k == pytest.approx(max(1, min(32, (0.3 / (1 - done / 2000)) ** power)), 0.25, 1)
    assert set(rates) == {1}


@pytest.mark.parametrize(
    ("schedule", "steps", "options"),
    [
        (RecipeTSA(cooldown=0), 1000, {}),
        (RecipeTSA(haste=0), 1000, {}),
        (RecipeTSA(), 100, {}),
        (RecipeTSA(), 1000, {"may_cool_down": False}),
        (RecipeTSA(), 1000, {"rate": lambda done: 1 + math.cos(math.pi * done / 1000)}),
    ],
)
def test_the_cooldown_stands_aside(schedule, steps, options):
    options = {"rate": lambda done: 1.0, "savings": HEAVY, **options}
    assert steps_taken(schedule, steps, **options) == [1] * steps


def test_a_run_that_noise_does_not_limit_is_not_cooled():
    taken = steps_taken(RecipeTSA(), 1000, lambda done: 0.2, lambda done: 1.0, savings=HEAVY)
    assert len(taken) > 985


def test_a_run_that_is_made_longer_goes_back_to_a_small_batch():
    schedule = RecipeTSA()
    taken = steps_taken(schedule, 1000, rate=lambda done: 1.0, savings=HEAVY)
    schedule.follow(Recipe(N, steps=2000))
    assert max(taken) > 16 and schedule.batch_size == N


def test_the_noise_scale_is_absent_where_no_signal_shows():
    schedule = RecipeTSA()
    steps_taken(schedule, 500)
    assert schedule.measured_scale is None or schedule.measured_scale < 1000 * N


def test_min_batch_holds():
    options = {"savings": Savings(0.02, further_update=0.01), "micro_batches": 8}
    assert min(steps_taken(RecipeTSA(min_batch=3), 50, lambda done: 0.1, **options)) == 3 / 8
    assert set(steps_taken(RecipeTSA(min_batch=N), 50, lambda done: 0.1, **options)) == {1}
    with pytest.raises(InputError, match="over max_batch"):
        RecipeTSA(max_batch=4, min_batch=8)


@pytest.mark.parametrize(("balance", "verdict"), [(0.3, "large"), (3, "right"), (30, "small")])
def test_no_haste_keeps_whole_steps_and_judges_their_size(balance, verdict):
    schedule = RecipeTSA(haste=0)
    assert steps_taken(schedule, 50, lambda done: balance, micro_batches=4) == [1] * 50
    assert f"{verdict}: the noise scale" in schedule.reasons(0, False)[-1]


def test_where_no_time_can_be_saved_it_is_the_recipe_unless_haste_is_high():
    heavy = Savings(per_update=0.03)
    assert steps_taken(RecipeTSA(), 2000, savings=heavy) == [1] * 2000
    assert max(steps_taken(RecipeTSA(haste=10), 2000, savings=heavy)) > 2


def test_few_updates_measure_the_noise():
    measured = []
    steps_taken(RecipeTSA(), 800, savings=Savings(0.25), measured=measured)
    assert 0 < sum(measured) < 800 / 5


def test_a_recipe_whose_gradients_are_mostly_signal_is_only_looked_at_now_and_then():
    taken = steps_taken(RecipeTSA(), 1000, lambda done: 0.3)
    assert set(taken) == {1, 2}
    assert len(taken) > 985


def test_k_comes_back_down_when_the_signal_returns():
    taken = steps_taken(RecipeTSA(), 6000, lambda done: 200 if done < 4000 else 0.3)
    assert max(taken) > 4
    assert np.mean(taken[-200:]) < 1.1


def test_no_haste_is_the_recipe_itself():
    assert steps_taken(RecipeTSA(haste=0), 200) == [1] * 200


def test_updates_end_with_each_epoch_and_leave_no_stub():
    taken = steps_taken(RecipeTSA(), 3000, epoch=47)
    assert set(range(47, 3000, 47)) | {3000} <= set(np.cumsum(taken))
    assert min(taken[-30:]) >= 4


def test_an_epoch_keeps_enough_updates_however_long_the_run_is():
    assert max(steps_taken(RecipeTSA(), 20_000, epoch=40)) == 40 / 8


@pytest.mark.parametrize("kind", [RecipeTSA, Seesaw])
def test_max_batch_holds_and_a_second_fit_starts_afresh(kind):
    schedule, falling = kind(max_batch=3 * N + 1), lambda done: 0.99**done
    taken = steps_taken(schedule, 500, rate=falling)
    assert max(taken) == 3
    assert steps_taken(schedule, 500, rate=falling) == taken


def test_seesaw_grows_by_the_factor_by_which_the_rate_has_fallen():
    rates = [0.0, 0.1, 0.2, 0.3, 0.3, 0.15, 0.15, 0.15] + [0.3 * 0.1] * 22
    assert steps_taken(Seesaw(), 30, rate=rates.__getitem__) == [1] * 6 + [2, 2, 10, 10]


@pytest.mark.parametrize("haste", [-1, math.nan, "fast", True])
def test_a_haste_that_is_no_amount_is_refused(haste):
    with pytest.raises(InputError, match=r"schedule\.haste"):
        RecipeTSA(haste)


@pytest.mark.parametrize("kind", [RecipeTSA, Seesaw])
def test_without_a_recipe_it_says_what_it_needs(kind):
    with pytest.raises(InputError, match="needs a recipe"):
        kind().start(Setting(learning_rate=1.0))


@pytest.mark.parametrize("cooldown", [-0.1, 1.5, "late"])
def test_a_cooldown_that_is_no_fraction_is_refused(cooldown):
    with pytest.raises(InputError, match=r"schedule\.cooldown"):
        RecipeTSA(cooldown=cooldown)

"""RecipeTSA and Seesaw, on gradients whose signal and noise are known."""

import math

import numpy as np
import pytest

from tsa import InputError
from tsa.schedules import GradientSplit, Recipe, RecipeTSA, Savings, Seesaw, Setting, Step

N = 8


def steps_taken(
    schedule,
    steps,
    balance=lambda done: 1e9,
    rate=lambda done: 1.0,
    epoch=None,
    savings=None,
    measured=None,
    **facts,
):
    """The k of each update, where noise and signal are equal at `balance` recipe steps."""
    random = np.random.default_rng(0)
    schedule.start(Setting(learning_rate=1.0, recipe=Recipe(N, steps, epoch, **facts)))
    taken, done, parts = [], 0, facts.get("micro_batches", 1)
    while done < steps:
        count = schedule.batch_size * parts // N
        k = count / parts if count < parts else count // parts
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


def quickest(sizes, price, balance):
    """By McCandlish et al.'s samples, times the time of each."""
    return min(sizes, key=lambda k: (1 + k / balance) * (1 + price / k))


@pytest.mark.parametrize(("price", "balance"), [(0.03, 0.4), (0.03, 5), (0.1, 4), (0.3, 30)])
def test_a_run_that_accumulates_settles_at_the_size_that_reaches_a_loss_soonest(price, balance):
    savings = Savings(per_update=0.02, further_update=price)
    taken = steps_taken(RecipeTSA(), 300, lambda done: balance, savings=savings, micro_batches=8)
    assert taken[0] == 2 / 8
    assert settled(taken) == quickest([n / 8 for n in range(1, 9)], price, balance)


@pytest.mark.parametrize(("per_update", "balance"), [(0.5, 30), (0.75, 30), (0.2, 200)])
def test_once_the_rate_has_fallen_k_settles_at_the_quickest_size(per_update, balance):
    options = {"rate": lambda done: 0.01 if done else 1, "savings": Savings(per_update)}
    taken = steps_taken(RecipeTSA(), 5000, lambda done: balance, **options)
    best = quickest(range(1, 99), per_update / (1 - per_update), balance)
    assert settled(taken) == pytest.approx(best, abs=1)


def test_while_the_rate_is_high_k_stays_far_under_the_noise_scale():
    assert settled(steps_taken(RecipeTSA(), 2000, lambda done: 1.5)) == 1
    assert settled(steps_taken(RecipeTSA(), 2000, lambda done: 10)) in (2, 3)
    assert settled(steps_taken(RecipeTSA(), 5000, lambda done: 44)) in (10, 11)
    assert settled(steps_taken(RecipeTSA(haste=3), 5000, lambda done: 44)) > 25


def test_with_no_momentum_k_settles_lower():
    assert settled(steps_taken(RecipeTSA(), 5000, lambda done: 88, is_damped=False)) == 5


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
    assert f"{verdict}: the noise scale" in schedule.advice(50)


def test_under_pure_noise_k_stays_a_small_part_of_the_steps_so_far():
    taken = steps_taken(RecipeTSA(), 5000)
    assert max(taken) > 30
    assert all(k <= max(1, done / 7.5) for k, done in zip(taken, np.cumsum(taken), strict=True))


def test_where_no_time_can_be_saved_it_is_the_recipe_unless_haste_is_high():
    heavy = Savings(per_update=0.03)
    assert steps_taken(RecipeTSA(), 2000, savings=heavy) == [1] * 2000
    assert max(steps_taken(RecipeTSA(haste=10), 2000, savings=heavy)) > 4


def test_padding_is_no_reason_to_grow_the_batch():
    assert max(steps_taken(RecipeTSA(), 800, savings=Savings(0.03, padding=0.55))) == 1


def test_few_updates_measure_the_noise():
    measured = []
    steps_taken(RecipeTSA(), 800, savings=Savings(0.25), measured=measured)
    assert 0 < sum(measured) < 800 / 5


def test_a_released_state_goes_on_from_its_k():
    schedule = RecipeTSA()
    schedule.start(Setting(learning_rate=1.0, recipe=Recipe(N)))
    schedule.load_state_dict({"k": 6.3, "noise": 0.7, "waited": 1, "means": [5.0, 0.1]})
    schedule.update(Step(99, 6 * N, 1.0, 0, recipe_steps=6, recipe_total=400))
    assert schedule.batch_size == 6 * N


def test_a_recipe_whose_gradients_are_mostly_signal_is_only_looked_at_now_and_then():
    taken = steps_taken(RecipeTSA(), 1000, lambda done: 0.3)
    assert set(taken) == {1, 2}
    assert len(taken) > 985
    # Several in a row can throw a high rate off.
    assert np.diff(np.flatnonzero(np.array(taken) == 2)).min() == 32


def test_k_comes_back_down_when_the_signal_returns():
    taken = steps_taken(RecipeTSA(), 6000, lambda done: 200 if done < 4000 else 0.3)
    assert max(taken) > 15
    assert np.mean(taken[-200:]) < 1.1


def test_no_haste_is_the_recipe_itself():
    assert steps_taken(RecipeTSA(haste=0), 200) == [1] * 200


def test_updates_end_with_each_epoch_and_leave_no_stub():
    taken = steps_taken(RecipeTSA(), 3000, epoch=47)
    assert set(range(47, 3000, 47)) | {3000} <= set(np.cumsum(taken))
    assert min(taken[-30:]) >= 4


def test_an_epoch_keeps_enough_updates_however_long_the_run_is():
    assert 10 < max(steps_taken(RecipeTSA(), 20_000, epoch=120)) <= 120 / 8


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


@pytest.mark.parametrize(
    ("balance", "share", "reason"),
    [(0.3, 0.5, "noise is small"), (6, 0.11, "at most 11% of the time, and cost loss")],
)
def test_a_batch_that_did_not_grow_is_given_its_real_reason(balance, share, reason):
    schedule, savings = RecipeTSA(), Savings(per_update=share)
    assert settled(steps_taken(schedule, 400, lambda done: balance, savings=savings)) == 1
    assert reason in schedule.restraint(400, savings)

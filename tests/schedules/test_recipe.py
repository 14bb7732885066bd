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
    taken, done = [], 0
    while done < steps:
        k = schedule.batch_size // N
        step = Step(len(taken) + 1, k * N, 1.0, (done + k) * N, recipe_steps=k)
        step.recipe_total, step.recipe_rate, step.savings = done + k, rate(done), savings
        if schedule.reads_split and k > 1:
            gradients = 1 + random.normal(size=(k, 400)) * math.sqrt(balance(done))
            part, whole = gradients[: k // 2].mean(0), gradients.mean(0)
            step.split = GradientSplit(k // 2 / k, part @ part, whole @ whole)
            if measured is not None:
                measured.append(k)
        schedule.update(step)
        taken.append(k)
        done += k
    return taken


def settled(taken):
    return np.mean(taken[-len(taken) // 4 :])


@pytest.mark.parametrize(("haste", "balance"), [(1, 12), (2, 12), (0.5, 20)])
def test_k_settles_in_proportion_to_haste_and_to_the_noise_scale(haste, balance):
    taken = steps_taken(RecipeTSA(haste), 20_000, lambda done: balance)
    assert settled(taken) == pytest.approx(1.5 * haste * balance, rel=0.2)


def test_with_no_momentum_k_settles_lower():
    taken = steps_taken(RecipeTSA(), 20_000, lambda done: 40, is_damped=False)
    assert settled(taken) == pytest.approx(0.33 * 40, rel=0.2)


def test_under_pure_noise_k_stays_a_small_part_of_the_steps_so_far():
    taken = steps_taken(RecipeTSA(), 5000)
    assert max(taken) > 30
    assert all(k <= max(1, done / 7.5) for k, done in zip(taken, np.cumsum(taken), strict=True))


def test_where_no_time_can_be_saved_it_is_the_recipe_unless_haste_is_high():
    heavy = Savings(per_update=0.03)
    assert steps_taken(RecipeTSA(), 2000, savings=heavy) == [1] * 2000
    assert max(steps_taken(RecipeTSA(haste=10), 2000, savings=heavy)) > 4


@pytest.mark.parametrize("per_update", [0.15, 0.35, 0.65])
def test_k_stops_once_a_few_percent_of_the_time_are_left_to_save(per_update):
    k = max(steps_taken(RecipeTSA(), 30_000, savings=Savings(per_update)))
    assert 0.012 < per_update / k / (1 - per_update) < 0.04


def test_padding_is_no_reason_to_grow_the_batch():
    assert max(steps_taken(RecipeTSA(), 800, savings=Savings(0.03, padding=0.55))) == 1


def test_few_updates_measure_the_noise():
    measured = []
    steps_taken(RecipeTSA(), 800, savings=Savings(0.25), measured=measured)
    assert 0 < sum(measured) < 800 / 4


def test_a_released_state_goes_on_from_its_k():
    schedule = RecipeTSA()
    schedule.start(Setting(learning_rate=1.0, recipe=Recipe(N)))
    schedule.load_state_dict({"k": 6.3, "noise": 0.7, "waited": 1, "reads_split": False})
    schedule.update(Step(99, 6 * N, 1.0, 0, recipe_steps=6, recipe_total=400))
    assert schedule.batch_size == 6 * N


def test_a_recipe_whose_gradients_are_mostly_signal_is_only_looked_at_now_and_then():
    taken = steps_taken(RecipeTSA(), 1000, lambda done: 0.3)
    assert set(taken) == {1, 2}
    assert len(taken) > 930


def test_k_comes_back_down_when_the_signal_returns():
    taken = steps_taken(RecipeTSA(), 6000, lambda done: 20 if done < 4000 else 0.3)
    assert max(taken) > 15
    assert np.mean(taken[-200:]) < 1.1


def test_no_haste_is_the_recipe_itself():
    assert steps_taken(RecipeTSA(haste=0), 200) == [1] * 200


def test_updates_end_with_each_epoch_and_leave_no_stub():
    taken = steps_taken(RecipeTSA(), 3000, epoch=47)
    assert set(range(47, 3000, 47)) | {3000} <= set(np.cumsum(taken))
    assert min(taken[-30:]) >= 5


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

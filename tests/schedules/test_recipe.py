"""RecipeTSA and Seesaw, on gradients whose signal and noise are known."""

import math

import numpy as np
import pytest

from tsa import InputError
from tsa.schedules import GradientSplit, Recipe, RecipeTSA, Seesaw, Setting, Step

N = 8


def steps_taken(
    schedule, steps, balance=lambda done: 1e9, rate=lambda done: 1.0, epoch=None, **facts
):
    """The k of each update, where noise and signal are equal at `balance` recipe steps."""
    random = np.random.default_rng(0)
    schedule.start(Setting(learning_rate=1.0, recipe=Recipe(N, steps, epoch, **facts)))
    taken, done = [], 0
    while done < steps:
        k = schedule.batch_size // N
        step = Step(len(taken) + 1, k * N, 1.0, (done + k) * N, recipe_steps=k)
        step.recipe_total, step.recipe_rate = done + k, rate(done)
        if schedule.reads_split and k > 1:
            gradients = 1 + random.normal(size=(k, 400)) * math.sqrt(balance(done))
            part, whole = gradients[: k // 2].mean(0), gradients.mean(0)
            step.split = GradientSplit(k // 2 / k, part @ part, whole @ whole)
        schedule.update(step)
        taken.append(k)
        done += k
    return taken


@pytest.mark.parametrize(("haste", "balance"), [(1, 12), (2, 12), (0.5, 20)])
def test_k_settles_at_haste_times_the_size_where_noise_equals_signal(haste, balance):
    taken = steps_taken(RecipeTSA(haste), 20_000, lambda done: balance)
    assert np.mean(taken[-len(taken) // 4 :]) == pytest.approx(haste * balance, rel=0.1)


def test_with_no_momentum_k_settles_lower():
    taken = steps_taken(RecipeTSA(), 20_000, lambda done: 40, is_damped=False)
    assert np.mean(taken[-len(taken) // 4 :]) == pytest.approx(0.3 * 40, rel=0.1)


def test_under_pure_noise_k_gains_one_in_six_updates():
    taken = steps_taken(RecipeTSA(), 30_000)
    assert taken[500] - taken[200] == pytest.approx(300 / 6, rel=0.15)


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
    assert min(taken[-30:]) >= 11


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

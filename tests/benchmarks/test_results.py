"""The arithmetic behind the benchmarks' tables."""

import importlib
import math

import pytest
from commands import REPO


@pytest.fixture
def results(monkeypatch):
    monkeypatch.syspath_prepend(REPO / "benchmarks")
    return importlib.import_module("results")


def run(seed, curve, length=1, updates=100):
    seconds, loss = curve[-1]
    facts = {"seed": seed, "length": length, "updates": updates}
    return facts | {"curve": curve, "seconds": seconds, "loss": loss}


def test_a_run_that_the_file_has_is_not_made_again(results, tmp_path):
    path = tmp_path / "new" / "runs.jsonl"
    results.Results(path).get(lambda: {"loss": math.inf}, way="plain", seed=1)
    again = results.Results(path)
    assert again.get(pytest.fail, way="plain", seed=1)["loss"] == math.inf
    assert again.get(lambda: {"loss": 2.0}, way="plain", seed=2)["loss"] == 2.0


@pytest.mark.parametrize("start", [0.25, 4, 64])
def test_the_search_finds_the_best_rate_from_either_side(results, start):
    assert results.tuned(lambda rate: math.inf if rate > 8 else (rate - 4) ** 2, start) == 4


def test_a_longer_run_counts_only_for_the_time_to_the_loss(results):
    plain = [run(1, [(5, 3.0), (10, 2.0)])]
    usual = run(1, [(2, 3.0), (4, 2.2)], updates=25)
    longer = run(1, [(4, 2.5), (6, 1.5)], length=1.5)
    assert results.score([usual], plain) == pytest.approx((0.25, 0.4, 0.1, math.inf))
    assert results.score([usual, longer], plain) == pytest.approx((0.25, 0.4, 0.1, 0.5))


def test_a_loss_that_is_never_reached_is_pooled_as_such(results):
    scores = [results.Score(1, 1, 0, math.inf), results.Score(0.25, 0.25, 0.02, 0.5)]
    assert results.pooled(scores).cells() == ["0.50", "0.50", "+1.0%", "not reached"]

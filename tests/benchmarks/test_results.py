"""The benchmarks' cache and search, and the manual's tables against the committed results."""

import importlib
import math
import sys

import pytest
from commands import REPO


@pytest.fixture
def load(monkeypatch):
    monkeypatch.syspath_prepend(REPO / "benchmarks")
    # The tests have a module of this name too.
    monkeypatch.delitem(sys.modules, "recipes", raising=False)
    return importlib.import_module


def test_a_run_that_the_file_has_is_not_made_again(load, tmp_path):
    load("results").Results("runs", tmp_path / "new").get(lambda: {"loss": math.inf}, seed=1)
    again = load("results").Results("runs", tmp_path / "new")
    assert again.get(pytest.fail, seed=1)["loss"] == math.inf
    assert again.get(lambda: {"loss": 2.0}, seed=1, rate=0.1)["loss"] == 2.0


@pytest.mark.parametrize("start", [(-4, 0), (2, 1), (3, 5)])
def test_the_search_finds_the_best_point_from_any_side(load, start):
    def loss(at):
        return math.inf if at[0] > 3 else 1 + (at[0] - 2) ** 2 + (at[1] - 1) ** 2

    results = load("results")
    assert results.search(loss, start, results.RATE_ALONE + results.SETTING_ALONE) == (2, 1)


@pytest.mark.parametrize(
    ("runs", "expected"),
    [
        ([(0.25, 1.1), (1.0, 0.9)], 2.0),
        # A lucky short run does not count, and a good one gives a lower bound.
        ([(0.125, 0.99), (0.25, 1.1), (1.0, 0.9)], 2.0),
        ([(0.25, 0.99), (1.0, 0.9)], 4.0),
        ([(0.25, math.nan), (0.5, 0.9)], 2.0),
        # A method that never gets there is slower than its longest run, by at most a half.
        ([(0.25, 1.5), (1.0, 1.1)], 2**-0.5),
        ([(0.25, 1.1), (1.0, 1.2)], 0.5),
    ],
)
def test_the_speed_up_is_where_the_loss_last_crosses_the_plain_runs(load, runs, expected):
    module = load("speed_up")
    assert module.speed_up([module.Outcome(*run) for run in runs]) == pytest.approx(expected)


def test_the_manuals_tables_are_those_of_the_committed_results(load, monkeypatch):
    results, compare = load("results"), load("compare")
    monkeypatch.setattr(results.Results, "get", lambda self, _, **key: self.find(**key))
    tables = {"headline": compare.headline(), "costs": load("costs").costs_table()}
    for name in ("logistic", "mlp"):
        tables[name] = load("contest").TABLES[name](results.Results(name))
    for name in compare.SUITES.keys() - {"fitting"}:
        tables[name] = compare.suite_table(compare.Bench(name))
    page = results.PAGE.read_text(encoding="utf-8")
    for name, table in tables.items():
        assert f"<!-- {name} -->\n\n{table}" in page, name

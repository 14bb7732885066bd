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


def test_figures_are_shares_of_the_plain_runs_means(load):
    plain = [
        {"loss": 2.0, "seconds": 10, "updates": 100},
        {"loss": 4, "seconds": 30, "updates": 100},
    ]
    found = load("compare").figures([{"loss": 2.7, "seconds": 5, "updates": 40}], plain)
    assert [found[key] for key in ("loss", "seconds", "updates")] == pytest.approx([0.9, 0.25, 0.4])


def test_the_manuals_tables_are_those_of_the_committed_results(load, monkeypatch):
    results, compare, costs, critical = map(load, ("results", "compare", "costs", "critical_batch"))
    monkeypatch.setattr(compare, "_warm_up", lambda *run: pytest.fail(f"no result for {run}"))
    monkeypatch.setattr(results.Results, "get", lambda self, _, **key: self.find(**key))
    tables = {
        "costs": costs.costs_table("cpu", costs.PUBLISHED, results.FOLDER),
        "critical-batch": critical.problems_table([*critical.PROBLEMS], results.FOLDER),
    }
    for name in ("logistic", "mlp"):
        tables[name] = load("contest").TABLES[name](results.Results(name))
    for name, suite in compare.SUITES.items():
        if name != "fitted":
            bench = compare.Bench(suite, results.Results(name))
            tables[name] = bench.table(suite.recipes, suite.methods, suite.seeds)
    page = results.PAGE.read_text(encoding="utf-8")
    for name, table in tables.items():
        assert f"<!-- {name} -->\n\n{table}" in page, name

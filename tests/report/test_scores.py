"""table.csv, budgets.csv and leaderboard.csv."""

import math

import numpy as np
import pytest
from made_up_runs import constant, reported, schedule, write_run

EXPONENTIAL = schedule("exponential")
TSA = schedule("tsa_auto")


def only_row(folder, *words):
    (row,) = reported(folder, "table.csv", *words).itertuples()
    return row


def test_seeds_are_pooled_by_the_median_and_a_miss_counts_as_the_worst(tmp_path):
    for seed, objectives in enumerate([[0.1, 1, 1], [1, None, 0.5], [1, 1, 1]]):
        write_run(tmp_path / str(seed), objectives, seed=seed, stop={"loss": 0.5})
    row = only_row(tmp_path)
    assert (row.runs, row.reached) == (3, 2)
    assert (row.samples_to_target, row.steps_to_target, row.seconds_to_target) == (30, 3, 1.5)
    assert (row.samples_to_target_min, row.samples_to_target_max) == (10, math.inf)


def test_the_efficiencies_of_the_papers_samples_are_the_papers(tmp_path):
    write_run(tmp_path / "a", [0.06], [32_298_805], schedule=EXPONENTIAL)
    write_run(tmp_path / "b", [0.06], [60_933], schedule=TSA)
    write_run(tmp_path / "c", [0.06], [234_800], schedule=constant(200))
    write_run(tmp_path / "d", [0.07], [50_000], schedule=constant(20))
    rows = reported(tmp_path, "table.csv", "--target", 0.063).set_index("label")
    assert rows["efficiency"].round().to_dict() == {
        "exponential": 1,
        "tsa_auto": 530,
        "constant n=200": 138,
        "constant n=20": 0,
    }
    assert rows["samples_tried"]["constant n=20"] == 50_000


def test_with_no_exponential_row_the_costliest_that_reached_is_the_baseline(tmp_path, capsys):
    for size in (10, 40):
        write_run(tmp_path / str(size), sizes=size)
    assert list(reported(tmp_path, "table.csv", "--target", 0.5)["efficiency"]) == [4, 1]
    assert "costliest" in capsys.readouterr().out


def test_a_baseline_that_missed_makes_the_efficiency_a_lower_bound(tmp_path, capsys):
    write_run(tmp_path / "a", [1, 1], [100, 200], schedule=EXPONENTIAL)
    write_run(tmp_path / "b", [0.1], [30])
    assert list(reported(tmp_path, "table.csv", "--target", 0.5)["efficiency"]) == [0, 10]
    assert "lower bound" in capsys.readouterr().out


def test_a_diverged_run_reaches_no_target_and_is_named(tmp_path, capsys):
    run = write_run(tmp_path / "run", [0.1, math.nan], summary={"status": "diverged"})
    assert only_row(tmp_path, "--target", 0.5).samples_to_target == math.inf
    assert f"{run} diverged" in capsys.readouterr().err
    gaps = reported(tmp_path, "budgets.csv", "--budgets", 10, 20, 99)["gap"]
    assert list(gaps) == [0.1, math.inf, math.inf]


def test_a_cost_comes_from_the_subset_where_the_whole_set_was_not_read(tmp_path, capsys):
    subset = [0.9, 0.4, 0.45, 0.3, 0.2]
    write_run(tmp_path / "run", [None, 0.6, None, None, 0.2], columns={"objective_subset": subset})
    row = only_row(tmp_path, "--target", 0.5)
    assert (row.samples_to_target, row.precision) == (30, "estimate")
    assert "≈ 30" in capsys.readouterr().out
    assert list(reported(tmp_path, "budgets.csv", "--budgets", 10)["status"]) == ["not evaluated"]


@pytest.mark.parametrize("every", [1, 3, 20, 100])
def test_a_cost_is_within_a_tenth_of_the_true_one_or_marked_as_a_bound(tmp_path, capsys, every):
    write_run(tmp_path / "run", [None if step % every else 1 / step for step in range(1, 101)])
    for true_steps in (2, 37, 99):
        row = only_row(tmp_path, "--target", 1 / true_steps)
        is_marked = "≤" in capsys.readouterr().out
        assert is_marked == (getattr(row, "precision", "exact") == "upper bound")
        assert true_steps <= row.steps_to_target <= (100 if is_marked else 1.1 * true_steps)
        assert not (is_marked and every == 1)


def test_a_budget_is_read_at_the_first_step_that_has_used_it_and_never_later(tmp_path):
    write_run(tmp_path / "run", [4, 3, None, 2], summary={"optimum": 1})
    results = reported(tmp_path, "budgets.csv", "--budgets", 10, 11, 30, 41)
    assert list(results["status"]) == ["ok", "ok", "earlier", "stopped"]
    np.testing.assert_equal(results["gap"].to_numpy(), [3, 2, 2, math.nan])
    assert list(results["steps"][:3]) == [1, 2, 2]


@pytest.mark.parametrize(
    ("words", "step", "samples"), [([], 1, 45), (["--no-charge-probes"], 3, 20)]
)
def test_probes_are_charged_when_the_runs_name_their_budgets(tmp_path, words, step, samples):
    write_run(tmp_path / "run", columns={"probe_samples": [20, 25, 25]}, eval={"at_samples": [30]})
    (result,) = reported(tmp_path, "budgets.csv", *words).itertuples()
    assert (result.budget, result.steps) == (30, step)
    assert only_row(tmp_path, "--target", 0.5, *words).samples_to_target == samples


def write_case(folder, optimum, gaps, **config):
    """Write batches of 10 and 20 and a rule that takes 40, each with its gap after 40 samples."""
    rows = zip((10, 20, 40), (constant(10), constant(20), TSA), gaps, strict=True)
    for size, rule, gap in rows:
        objectives = [9] * (40 // size - 1) + [gap + (optimum or 0)]
        summary = {"optimum": optimum}
        write_run(folder / str(size), objectives, size, summary=summary, schedule=rule, **config)


def test_a_schedule_is_ranked_against_the_best_fixed_batch_of_each_case(tmp_path):
    write_case(tmp_path / "a", 1, [1, 3, 2])
    write_case(tmp_path / "b", 1, [16, 8, 1], optimizer={"name": "adamw", "lr": 0.001})
    write_case(tmp_path / "c", None, [2, 4, 6], model={"name": "cnn"})
    table = reported(tmp_path, "leaderboard.csv", "--budgets", 40)
    best = next(table.itertuples())
    assert (best.label, best.measure, best.cases, best.cases_won) == ("tsa_auto", "gap", 2, 1)
    assert (best.gap_ratio, best.worst_gap_ratio) == pytest.approx((math.sqrt(2 / 8), 2))
    assert best.steps_ratio == pytest.approx(math.sqrt(1 / 4 * 1 / 2))
    assert list(table["gap_ratio"][table["measure"] == "objective"]) == pytest.approx([1, 2, 3])


def test_a_schedule_gains_no_rank_by_stopping_before_a_budget(tmp_path):
    write_run(tmp_path / "fixed", [2, 2])
    write_run(tmp_path / "short", [1], schedule=TSA)
    table = reported(tmp_path, "leaderboard.csv", "--budgets", 10, 20)
    assert table[["label", "cases"]].to_numpy().tolist() == [["constant n=10", 2], ["tsa_auto", 1]]


def test_the_default_budgets_are_round_numbers_that_the_runs_got_to(tmp_path):
    write_run(tmp_path / "run", sizes=3200)
    assert list(reported(tmp_path, "budgets.csv")["budget"]) == [300, 1000, 3000]

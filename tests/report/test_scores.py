import math

import pytest
from made_up_runs import constant, schedule, write_run

from tsa.report.assemble import build_report
from tsa.report.pooling import pooled_curve

EXPONENTIAL = schedule("exponential")
TSA = schedule("tsa_auto")


def by_label(folder, **options):
    (table,) = build_report([folder], **options).targets.values()
    return {result.label: result for result in table.results}, " ".join(table.notes)


def at_budgets(folder, *budgets, **options):
    (results,) = build_report([folder], budgets=budgets, **options).budgets.values()
    return results


def test_seeds_are_pooled_by_the_median_and_a_miss_counts_as_the_worst(tmp_path):
    for seed, objectives in enumerate([[0.1, 1, 1], [1, None, 0.5], [1, 1, 1]]):
        write_run(tmp_path / str(seed), objectives, seed=seed, stop={"loss": 0.5})
    row = by_label(tmp_path)[0]["constant n=10"]
    assert (row.runs, row.reached) == (3, 2)
    assert (row.samples_to_target, row.steps_to_target, row.seconds_to_target) == (30, 3, 1.5)
    assert (row.samples_to_target_min, row.samples_to_target_max) == (10, math.inf)


def test_the_efficiencies_of_the_papers_samples_are_the_papers(tmp_path):
    write_run(tmp_path / "a", [0.06], [32_298_805], schedule=EXPONENTIAL)
    write_run(tmp_path / "b", [0.06], [60_933], schedule=TSA)
    write_run(tmp_path / "c", [0.06], [234_800], schedule=constant(200))
    write_run(tmp_path / "d", [0.07], [50_000], schedule=constant(20))
    rows = by_label(tmp_path, target=0.063)[0]
    efficiencies = {label: round(row.efficiency) for label, row in rows.items()}
    assert efficiencies == {
        "exponential": 1,
        "tsa_auto": 530,
        "constant n=200": 138,
        "constant n=20": 0,
    }
    assert rows["constant n=20"].samples_tried == 50_000


def test_with_no_exponential_row_the_costliest_that_reached_is_the_baseline(tmp_path):
    for size in (10, 40):
        write_run(tmp_path / str(size), sizes=size)
    rows, notes = by_label(tmp_path, target=0.5)
    assert [row.efficiency for row in rows.values()] == [4, 1]
    assert "costliest" in notes


def test_a_baseline_that_missed_makes_the_efficiency_a_lower_bound(tmp_path):
    write_run(tmp_path / "a", [1, 1], [100, 200], schedule=EXPONENTIAL)
    write_run(tmp_path / "b", [0.1], [30])
    rows, notes = by_label(tmp_path, target=0.5)
    assert [row.efficiency for row in rows.values()] == [0, 10]
    assert "lower bound" in notes


def test_a_diverged_run_reaches_no_target_and_is_named(tmp_path):
    run = write_run(tmp_path / "run", [0.1, math.nan], summary={"status": "diverged"})
    assert by_label(tmp_path, target=0.5)[0]["constant n=10"].samples_to_target == math.inf
    assert str(run) in build_report([tmp_path]).notes[0]
    assert [each.gap for each in at_budgets(tmp_path, 10, 20, 99)] == [0.1, math.inf, math.inf]


def test_the_estimate_on_a_subset_is_never_scored(tmp_path):
    write_run(tmp_path / "run", [None, None, 0.2], columns={"objective_subset": [0.1] * 3})
    assert by_label(tmp_path, target=0.5)[0]["constant n=10"].steps_to_target == 3
    assert at_budgets(tmp_path, 10)[0].status == "not evaluated"


def test_a_budget_is_read_at_the_first_step_that_has_used_it_and_never_later(tmp_path):
    write_run(tmp_path / "run", [4, 3, None, 2], summary={"optimum": 1})
    results = at_budgets(tmp_path, 10, 11, 30, 41)
    assert [each.status for each in results] == ["ok", "ok", "earlier", "stopped"]
    assert [(each.gap, each.steps) for each in results[:3]] == [(3, 1), (2, 2), (2, 2)]
    assert math.isnan(results[3].gap)


@pytest.mark.parametrize(("charge", "step", "samples"), [(None, 1, 45), (False, 3, 20)])
def test_probes_are_charged_when_the_runs_name_their_budgets(tmp_path, charge, step, samples):
    write_run(tmp_path / "run", columns={"probe_samples": [20, 25, 25]}, eval={"at_samples": [30]})
    assert [(each.budget, each.steps) for each in at_budgets(tmp_path, charge_probes=charge)] == [
        (30, step)
    ]
    row = by_label(tmp_path, target=0.5, charge_probes=charge)[0]["constant n=10"]
    assert row.samples_to_target == samples


def write_case(folder, optimum, gaps, **config):
    """Fixed batches of 10 and 20 and a rule that takes 40, each with its gap after 40 samples."""
    rows = zip((10, 20, 40), (constant(10), constant(20), TSA), gaps, strict=True)
    for size, rule, gap in rows:
        objectives = [9] * (40 // size - 1) + [gap + (optimum or 0)]
        summary = {"optimum": optimum}
        write_run(folder / str(size), objectives, size, summary=summary, schedule=rule, **config)


def test_a_schedule_is_ranked_against_the_best_fixed_batch_of_each_case(tmp_path):
    write_case(tmp_path / "a", 1, [1, 3, 2])
    write_case(tmp_path / "b", 1, [16, 8, 1], optimizer={"name": "adamw", "lr": 0.001})
    write_case(tmp_path / "c", None, [2, 4, 6], model={"name": "cnn"})
    rankings = build_report([tmp_path], budgets=[40]).leaderboard.rankings
    first = rankings["gap"][0]
    assert (first.label, first.cases, first.cases_won) == ("tsa_auto", 2, 1)
    assert (first.gap_ratio, first.worst_gap_ratio) == pytest.approx((math.sqrt(2 / 8), 2))
    assert first.steps_ratio == pytest.approx(math.sqrt(1 / 4 * 1 / 2))
    assert [each.gap_ratio for each in rankings["objective"]] == pytest.approx([1, 2, 3])


def test_a_schedule_gains_no_rank_by_stopping_before_a_budget(tmp_path):
    write_run(tmp_path / "fixed", [2, 2])
    write_run(tmp_path / "short", [1], schedule=TSA)
    ranking = build_report([tmp_path], budgets=[10, 20]).leaderboard.rankings["objective"]
    assert [(each.label, each.cases) for each in ranking] == [("constant n=10", 2), ("tsa_auto", 1)]


def test_a_pooled_curve_keeps_the_last_value_of_a_run_that_has_ended(tmp_path):
    for seed, objectives in enumerate([[1], [5, 4, 3], [9, 8, 7, 6]]):
        write_run(tmp_path / str(seed), objectives, seed=seed)
    (row,) = build_report([tmp_path]).problems[0].rows
    assert pooled_curve(row, "step", "objective").median.tolist() == [5, 4, 3]


def test_the_default_budgets_are_round_numbers_that_the_runs_got_to(tmp_path):
    write_run(tmp_path / "run", sizes=3200)
    assert [each.budget for each in at_budgets(tmp_path)] == [300, 1000, 3000]

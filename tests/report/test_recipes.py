"""The report's comparison of a recipe with the other ways to spend its samples."""

import math
import os
import sys
from itertools import accumulate

import pytest
from commands import REPO
from made_up_runs import constant, reported, schedule, write_run

TSA = schedule("tsa_recipe")


def write(folder, k, loss, rule=None, rate=0.1, steps=80, seed=0, optimizer="adamw", **config):
    """A run of `steps` recipe steps of 10 samples, k at a time."""
    updates = steps // k
    write_run(
        folder / str(len(list(folder.iterdir()))),
        [1.0] * updates,
        10 * k,
        {"recipe_steps": list(accumulate([k] * updates))} if optimizer != "schedule_free" else {},
        {"val_loss": loss} if loss else {"status": "diverged"},
        seed,
        schedule=rule or constant(10 * k),
        optimizer={"name": optimizer, "lr": rate},
        stop={"steps": steps},
        **config,
    )


def boards(folder):
    recipes = reported(folder, "recipes.csv").groupby("recipe", sort=False)
    return [{entry.label: entry for entry in board.itertuples()} for _, board in recipes]


def test_a_method_is_scored_against_the_recipe_and_the_line_of_fixed_batches(tmp_path):
    for k, loss in [(1, 2.0), (2, 2.0), (8, 2.2), (16, None)]:
        write(tmp_path, k, loss)
    write(tmp_path, 1, 2.4, steps=64)
    write(tmp_path, 10, 2.05, TSA, seed=0)
    write(tmp_path, 10, 2.15, TSA, seed=1)
    write(tmp_path, 4, 1.9, optimizer="schedule_free")
    (rows,) = boards(tmp_path)
    assert list(rows) == ["the recipe", "tsa_recipe", "fixed 2×", "fixed 8×", "schedule_free 4×"]
    names = ("excess", "updates_ratio", "seconds_ratio", "fixed_batch_ratio")
    # Halfway from 40 updates to 10, on a logarithmic axis, is 20.
    expected = [0.1 / 0.4, 8 / 80, 8 / 80, 20 / 8]
    assert [getattr(rows["tsa_recipe"], name) for name in names] == pytest.approx(expected)


def test_each_has_its_best_rate_among_those_with_the_most_seeds(tmp_path):
    write(tmp_path, 1, 2.0)
    write(tmp_path, 4, 1.0, rate=0.8)
    for seed in (0, 1):
        write(tmp_path, 4, 2.3, rate=0.1, seed=seed)
        write(tmp_path, 4, 2.2, rate=0.2, seed=seed)
    (board,) = boards(tmp_path)
    assert (board["fixed 4×"].rate, board["fixed 4×"].val_loss) == (0.2, 2.2)
    assert math.isnan(board["fixed 4×"].excess)


def test_the_baseline_of_the_first_table_is_the_recipe_at_its_best_rate(tmp_path):
    for rate, loss in [(0.1, 3.0), (0.2, 2.0), (0.4, 2.5)]:
        write(tmp_path, 1, loss, rate=rate)
    assert "optimizer.lr=0.2 (baseline)" in reported(tmp_path, "report.md")


def test_other_lengths_and_optimizers_are_other_recipes(tmp_path):
    for loss, recipe in [(2, {}), (3, {"steps": 800}), (4, {"optimizer": "momentum"})]:
        write(tmp_path, 1, loss, **recipe)
        write(tmp_path, 4, loss + 0.5, TSA, **recipe)
    losses = [[entry.val_loss for entry in board.values()] for board in boards(tmp_path)]
    assert sorted(losses) == [[2, 2.5], [3, 3.5], [4, 4.5]]


def test_a_recipe_with_nothing_to_compare_has_no_board(tmp_path):
    write(tmp_path, 1, 2.0)
    write(tmp_path, 4, 2.0, TSA, steps=40)
    reported(tmp_path, "table.csv")
    assert not (tmp_path / "report/recipes.csv").exists()


@pytest.mark.parametrize(("loss", "updates"), [(1.0, 80), (9.0, 10), (2.0, 40)])
def test_beyond_the_fixed_batches_that_were_run_nothing_is_claimed(tmp_path, loss, updates):
    for k, fixed_loss in [(1, 2.0), (2, 2.0), (8, 3.0)]:
        write(tmp_path, k, fixed_loss)
    write(tmp_path, 10, loss, TSA)
    assert boards(tmp_path)[0]["tsa_recipe"].fixed_batch_ratio == pytest.approx(updates / 8)


def test_the_time_to_the_recipes_final_loss_and_the_change_in_percent_are_given(tmp_path):
    for k, rule, losses in [(1, None, [5, 4, 3, 2]), (2, TSA, [2, 1.9]), (4, None, [2.5])]:
        columns = {"recipe_steps": list(range(k, 5, k)), "val_loss": losses}
        scores, rule = {"val_loss": losses[-1]}, rule or constant(10 * k)
        write_run(tmp_path / str(k), losses, 10 * k, columns, scores, schedule=rule)
    (board,) = boards(tmp_path)
    assert [each.row for each in board.values()] == ["constant n=10", "tsa_recipe", "constant n=40"]
    assert [each.loss_change_percent for each in board.values()] == pytest.approx([0, -5, 25])
    assert [each.seconds_to_recipe_loss for each in board.values()] == [2, 0.5, math.inf]
    assert board["tsa_recipe"].seconds_to_recipe_loss_ratio == 0.25


def test_the_demo_needs_no_data_and_compares_three_kinds_of_run(workspace):
    words = ["seed=1", "stop.steps=32", "data.val_tokens=256", "model.width=8"]
    words += ["hydra.launcher.n_jobs=1"]
    env = {**os.environ, "TSA_VENV": sys.prefix}
    outcome = workspace.spawn("--out", "a demo", *words, program=REPO / "scripts/demo", env=env)
    assert outcome.status == 0, outcome
    assert "**gpt on docstrings.txt (padded)**" in outcome.out
    assert (
        outcome.out.count("(baseline)")
        == outcome.out.partition("## ")[0].count("| tsa_recipe")
        == 3
    )
    assert (workspace.path / "a demo/summary.png").exists()
    assert (workspace.path / "a demo/gain.png").exists()

"""Runs tsa-train's own tsa_auto, told its budget, against the best fixed batch of each case.

.venv/bin/python benchmarks/check_auto.py FOLDER [tsa-train overrides]

Runs that FOLDER already holds are not made again.
"""

import subprocess
import sys
from pathlib import Path
from statistics import geometric_mean, median

from tsa.runs.reader import Run, read_runs

# For each budget: the best power of two at step size 1/L within 10,000 steps, its steps, and its
# median gap over 31 seeds. They were computed apart from this package, in float64 NumPy.
BEST_FIXED = {
    ("mnist", 0, 8): [
        (3000, 4, 750, 0.00351),
        (30000, 16, 1875, 0.000428),
        (300000, 128, 2344, 3.82e-05),
    ],
    ("mnist", 3, 5): [
        (3000, 8, 375, 0.0144),
        (30000, 32, 938, 0.00179),
        (300000, 128, 2344, 0.000246),
    ],
    ("mnist", 4, 9): [
        (3000, 8, 375, 0.0117),
        (30000, 32, 938, 0.00152),
        (300000, 128, 2344, 0.000201),
    ],
    ("fashion_mnist", 0, 6): [
        (3000, 8, 375, 0.0366),
        (30000, 16, 1875, 0.00744),
        (300000, 64, 4688, 0.00112),
    ],
}


def train(folder: Path, overrides: list[str]) -> None:
    words = ["experiment=known_budget", "logger=none", f"hydra.sweep.dir='{folder}'", *overrides]
    subprocess.run([sys.executable, "-m", "tsa.cli.train", *words], stdout=sys.stderr, check=True)


def gap_and_steps(run: Run, budget: int) -> tuple[float, int]:
    rows = run.metrics
    row = rows[rows["samples"] + rows["probe_samples"] >= budget].iloc[0]
    return row["objective"] - run.summary["optimum"], int(row["step"])


def main(folder: Path) -> None:
    runs = [run for run in read_runs([folder])[0] if run.setting("schedule", "name") == "tsa_auto"]
    gap_ratios, step_ratios = [], []
    print(
        "| problem | samples | seeds | best fixed batch | gap | of the best | steps | of the best |"
    )
    print("|---" * 8 + "|")
    for (data, *classes), budgets in BEST_FIXED.items():
        own = [
            r
            for r in runs
            if (r.setting("data", "name"), r.setting("data", "classes")) == (data, classes)
        ]
        for budget, size, best_steps, best_gap in budgets if own else ():
            at_budget = [run for run in own if run.setting("stop", "samples") == budget]
            gaps, steps = zip(*(gap_and_steps(run, budget) for run in at_budget), strict=True)
            gap_ratios.append(median(gaps) / best_gap)
            step_ratios.append(median(steps) / best_steps)
            print(
                f"| {data} {classes[0]}, {classes[1]} | {budget:,} | {len(gaps)} | {size} "
                f"| {median(gaps):.3g} | {gap_ratios[-1]:.2f} "
                f"| {median(steps):,.0f} | {step_ratios[-1]:.2f} |"
            )
    print(
        f"\nGeometric means: {geometric_mean(gap_ratios):.2f} of the gap (at worst "
        f"{max(gap_ratios):.2f}), in {geometric_mean(step_ratios):.2f} of the steps."
    )


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    train(Path(sys.argv[1]), sys.argv[2:])
    main(Path(sys.argv[1]))

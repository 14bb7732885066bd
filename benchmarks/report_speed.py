"""Times tsa-report on made-up runs: 200 of 10,000 steps, and a quarter and a half of that.

It fails if the largest report takes 30 seconds, or if the cost grows faster than the input.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from tsa.runs import layout

ROWS = 20
LIMIT_SECONDS = 30
NOISE_ALLOWANCE = 1.25


def metrics_text(row: int, steps: int) -> tuple[str, int]:
    """A metrics.csv with every column filled at full precision, and its samples."""
    random = np.random.default_rng(row)
    step = np.arange(1, steps + 1)
    size = np.full(steps, 2 ** (row // 2)) if row % 2 else 1 + step // (5 * row + 5)
    samples = size.cumsum()
    objective = 0.06 + (1 / step + 0.01 / size) * random.lognormal(0, 0.1, steps)
    columns = {name: random.random(steps) for name in (*layout.COLUMNS, "Q1", "Q2")}
    columns |= {"step": step, "batch_size": size, "samples": samples, "objective": objective}
    columns |= {"seconds": step / 1234, "probe_samples": 0 * step, "Q1": 1 / step, "Q2": 1 / size}
    lines = [columns, *zip(*(values.tolist() for values in columns.values()), strict=True)]
    return "".join(",".join(map(str, line)) + "\n" for line in lines), int(samples[-1])


def write_sweep(folder: Path, runs: int, steps: int) -> None:
    for row in range(ROWS):
        text, samples = metrics_text(row, steps)
        fixed = {"name": "constant", "n": 2 ** (row // 2)}
        schedule = fixed if row % 2 else {"name": "tsa_convex", "beta": row + 1}
        for seed in range(row, runs, ROWS):
            run = folder / str(seed)
            run.mkdir()
            config = {
                "data": {"name": "mnist"},
                "model": {"name": "logistic"},
                "schedule": schedule,
            }
            summary = {"format": layout.FORMAT, "status": "budget", "seed": seed, "config": config}
            summary |= {"steps": steps, "samples": samples, "optimum": 0.06}
            (run / layout.METRICS).write_text(text)
            (run / layout.SUMMARY).write_text(json.dumps(summary))


def time_report(runs: int, steps: int) -> tuple[float, float]:
    """Seconds of the whole command, from the interpreter's start: by the clock, and of CPU."""
    command = [sys.executable, "-c", "from tsa.cli.report import main; main()"]
    with tempfile.TemporaryDirectory() as folder:
        write_sweep(Path(folder), runs, steps)
        start, before = time.perf_counter(), os.times()
        subprocess.run([*command, folder, "--target", "0.063"], check=True, stdout=subprocess.PIPE)
        return time.perf_counter() - start, sum(os.times()[2:4]) - sum(before[2:4])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--steps", type=int, default=10_000)
    options = parser.parse_args()
    runs, steps = options.runs, options.steps

    print("| runs | steps | seconds | CPU seconds |\n|--:|--:|--:|--:|")
    timings = {}
    for size in ((runs // 4, steps), (runs // 2, steps), (runs, steps // 4), (runs, steps)):
        timings[size] = wall, cpu = time_report(*size)
        print(f"| {size[0]} | {size[1]:,} | {wall:.1f} | {cpu:.1f} |", flush=True)

    wall, cpu = timings[runs, steps]
    if wall >= LIMIT_SECONDS:
        sys.exit(f"The report took {wall:.1f} s, and the limit is {LIMIT_SECONDS} s.")
    for (fewer_runs, fewer_steps), (_, smaller) in timings.items():
        if cpu / smaller > NOISE_ALLOWANCE * runs * steps / (fewer_runs * fewer_steps):
            sys.exit(f"From {fewer_runs} runs of {fewer_steps} steps the cost is not linear.")


if __name__ == "__main__":
    main()

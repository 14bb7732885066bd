"""Run folders written by hand, so that tests of the reader and the report need no training."""

import json
from itertools import accumulate

import pandas as pd

from tsa.cli.report import main


def write_run(
    folder, objectives=(0.9, 0.5, 0.2), sizes=10, columns=None, summary=None, seed=0, **config
):
    """A run with a step for each objective (None where not computed), half a second apart."""
    steps = range(1, len(objectives) + 1)
    sizes = [sizes] * len(objectives) if isinstance(sizes, int) else sizes
    table = {
        "step": steps,
        "batch_size": sizes,
        "step_size": [0.1] * len(steps),
        "samples": list(accumulate(sizes)),
        "loss": [1.0] * len(steps),
        "objective": objectives,
        "seconds": [step / 2 for step in steps],
        **(columns or {}),
    }
    rows = [table, *zip(*table.values(), strict=True)]
    lines = [",".join("" if cell is None else str(cell) for cell in row) + "\n" for row in rows]
    defaults = {
        "data": {"name": "mnist", "root": "/data"},
        "model": {"name": "logistic", "l2": 0.01},
        "schedule": constant(sizes[0] if sizes else 1),
        "seed": seed,
    }
    content = {
        "format": 1,
        "status": "budget",
        "steps": len(steps),
        "samples": sum(sizes),
        "seed": seed,
        "config": defaults | config,
        **(summary or {}),
    }
    folder.mkdir(parents=True)
    (folder / "metrics.csv").write_text("".join(lines))
    (folder / "summary.json").write_text(json.dumps(content))
    return folder


def schedule(name, **arguments):
    return {"_target_": f"tsa.schedules.{name.title()}", "name": name, **arguments}


def constant(n):
    return schedule("constant", n=n)


def reported(folder, name, *words):
    """Run tsa-report with no figures, and return one of its files: a CSV as a DataFrame."""
    main([str(folder), "--no-figures", *map(str, words)])
    path = folder / "report" / name
    return pd.read_csv(path) if path.suffix == ".csv" else path.read_text(encoding="utf-8")

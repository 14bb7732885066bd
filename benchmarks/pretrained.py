"""Runs examples/finetune_distilgpt2.py on Tiny Shakespeare, without the callback and with it.

    .venv/bin/python benchmarks/pretrained.py outputs/distilgpt2.jsonl [--seeds 1 2]

Runs that the file has are not made again. The text is read from TSA_DATA_DIR.
"""

import argparse
import json
import os
import subprocess
import sys
from functools import partial
from pathlib import Path
from statistics import mean

from results import Results, Run, percent, print_table, ratio

EXAMPLE = Path(__file__).parents[1] / "examples" / "finetune_distilgpt2.py"
WAYS = {"plain": "plain Lightning", "tsa": "**tsa**"}


def fit(way: str, seed: int) -> Run:
    text = Path(os.environ["TSA_DATA_DIR"], "text", "tinyshakespeare.txt")
    words = [sys.executable, EXAMPLE, text, f"--seed={seed}", *["--plain"] * (way == "plain")]
    output = subprocess.check_output(words, env={**os.environ, "OMP_NUM_THREADS": "1"})
    return json.loads(output.splitlines()[-1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("results", type=Path, help="a JSONL file that keeps the finished runs")
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3, 4])
    options = parser.parse_args()
    results, runs, rows = Results(options.results), {way: [] for way in WAYS}, []
    for seed in options.seeds:
        for way, found in runs.items():
            found.append(results.get(partial(fit, way, seed), way=way, seed=seed))
    for way, found in runs.items():
        means = (mean(run[name] for run in found) for name in ("updates", "seconds", "loss"))
        time, loss = (ratio(found, runs["plain"], name) for name in ("seconds", "loss"))
        cells = map(format, means, (".0f", ".0f", ".3f"))
        rows.append([WAYS[way], *cells, f"{time:.2f}", percent(loss - 1)])
    print_table(["distilgpt2", "updates", "seconds", "validation loss", "time", "loss"], rows)


if __name__ == "__main__":
    main()

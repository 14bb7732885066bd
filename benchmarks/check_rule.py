"""What RecipeTSA's defaults cost in loss, on recipes that they were not fitted on.

    .venv/bin/python benchmarks/check_rule.py                    # the table of docs/rule.md
    .venv/bin/python benchmarks/check_rule.py regression command  # some of its parts

Nothing is timed. All but the part `command` run in the loop of fit_recipe_rule.py.
"""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path
from statistics import mean

import torch
from fit_recipe_rule import Result, Runs, means
from hard_recipes import OPTIMIZERS

# The seeds and the recipes of each part.
PARTS = {
    "no_clipping": (5, ["unclipped"]),
    "padded": (4, ["letters"]),
    "regression": (5, ["merged_molecules", "merged_friedman"]),
    "large_batch": (4, ["mlp_8x", "cnn_8x", "gru_8x"]),
    "overfitting": (4, ["cnn_overfit", "deep_overfit"]),
    "untidy": (4, ["no_warmup", "high_rate", "low_rate"]),
    "optimizers": (4, [f"gpt_{name}" for name in OPTIMIZERS]),
    "command": (5, []),
}
COMMAND = """data=text data.context=32 data.val=0.05 model=gpt optimizer=adamw optimizer.lr=0.003
lr_schedule=cosine lr_schedule.warmup=0.05 batch_size=8 stop.steps=null stop.samples=24000
eval.every=0 logger=none"""


def command_result(schedule: str, seed: int, folder: Path) -> Result:
    """A transformer under torch's default AdamW, with no clipping, in tsa-train."""
    run = folder / f"{schedule.split()[0].removeprefix('schedule=')}-{seed}"
    if not (run / "summary.json").exists():
        path = Path(os.environ["TSA_DATA_DIR"], "text", "wikitext2-valid.txt")
        words = [*COMMAND.split(), *schedule.split(), f"data.path={path}", f"seed={seed}"]
        command = [sys.executable, "-m", "tsa.cli.train", *words, f"hydra.run.dir={run}"]
        subprocess.run(command, check=True, capture_output=True)
    summary = json.loads((run / "summary.json").read_text())
    return Result(summary["val_loss"], 0.0, summary["steps"] / 3000)


def print_row(name: str, own: list[Result], ours: list[Result]) -> None:
    plain, ruled = means(own), means(ours)
    worst = max(a.loss / b.loss for a, b in zip(ours, own, strict=True))
    cells = [name, str(len(own)), f"{plain.loss:.3g}", f"{ruled.loss / plain.loss - 1:+.1%}"]
    cells += [f"{worst - 1:+.1%}", f"{mean(each.updates for each in ours):.2f}"]
    notes = [f"accuracy {100 * (ruled.accuracy - plain.accuracy):+.2f} points"] * bool(
        plain.accuracy
    )
    print("|", " | ".join([*cells, ", ".join(notes)]), "|", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)}")
    parser.add_argument("--seeds", type=int, help="in place of each part's own number")
    parser.add_argument("--cache", type=Path, default=Path("outputs/rule_runs.json"))
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()}")
    torch.set_num_threads(1)
    print("| recipe | seeds | its own loss | ours | worst seed | updates | |")
    for part in options.parts or PARTS:
        seeds, names = PARTS[part]
        runs = Runs(options.seeds or seeds, options.cache)
        for name in names:
            print_row(name, runs.of(name, "haste=0"), runs.of(name, "default"))
        if part == "command":
            folder = options.cache.with_suffix("")
            own, ours = (
                [command_result(schedule, seed, folder) for seed in runs.seeds]
                for schedule in ("schedule=constant schedule.n=8", "schedule=tsa_recipe")
            )
            print_row("tsa-train", own, ours)


if __name__ == "__main__":
    main()

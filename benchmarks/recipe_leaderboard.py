"""Runs the leaderboard of recipes, with the learning rate of each opponent tuned.

    .venv/bin/python benchmarks/recipe_leaderboard.py FOLDER && tsa-report FOLDER

It goes on where it was stopped. The texts and the images are read from TSA_DATA_DIR.
"""

import argparse
import contextlib
import io
import math
import sys
from importlib.resources import files
from pathlib import Path
from statistics import mean

from omegaconf import OmegaConf

from tsa.cli import train
from tsa.runs.reader import read_summary

CASES = files("tsa.conf") / "case" / "recipe"
SEEDS = (1, 2, 3)


def is_finished(run: Path) -> bool:
    return (run / "summary.json").exists() and read_summary(run)["status"] != "interrupted"


class Case:
    def __init__(self, name: str, folder: Path) -> None:
        self.name, self.folder = name, folder / name
        config = OmegaConf.create((CASES / f"{name}.yaml").read_text())
        self.n, self.steps = config["batch_size"], config["stop"]["steps"]
        self.rate = config["optimizer"]["lr"]

    def loss(self, label: str, words: list[str], rate: float, seed: int) -> float:
        name = f"{label},lr={rate:g},seed={seed}"
        if not is_finished(self.folder / name):
            sys.argv = [
                *("tsa-train", "experiment=leaderboard_recipes", f"case=recipe/{self.name}"),
                *(*words, f"optimizer.lr={rate:g}", f"seed={seed}", "logger=none"),
                *(f"hydra.sweep.dir='{self.folder}'", f"hydra.sweep.subdir='{name}'"),
            ]
            try:
                with contextlib.redirect_stdout(io.StringIO()):
                    train.main()
            except SystemExit as stop:
                # A rate that diverges ends the sweep with a message, and is a result too.
                if stop.code in (130, 143) or not is_finished(self.folder / name):
                    raise
        summary = read_summary(self.folder / name)
        loss = summary["val_loss"] if summary["status"] == "budget" else math.inf
        print(f"{self.name} {name}: {loss:.4f} in {summary['steps']} updates", flush=True)
        return loss

    def run(self, label: str, words: list[str], rate: float) -> float:
        return mean(self.loss(label, words, rate, seed) for seed in SEEDS)

    def tune(self, label: str, words: list[str], rate: float) -> float:
        """Halve or double the rate until the first seed's loss is least."""
        losses: dict[float, float] = {}
        while untried := [r for r in (rate, rate / 2, rate * 2) if r not in losses]:
            losses[untried[0]] = self.loss(label, words, untried[0], SEEDS[0])
            ranked = sorted(losses, key=lambda r: (losses[r], r))
            rate = ranked[0]
        # One seed can be lucky at too high a rate, so all decide between the best two.
        return min(ranked[:2], key=lambda r: self.run(label, words, r))

    def run_recipe(self) -> None:
        own = [f"schedule=fixed/{self.n}"]
        self.rate = self.tune("recipe", own, self.rate)
        self.run("shorter", [*own, f"stop.steps={self.steps * 4 // 5}"], self.rate)

    def run_fixed_batches(self) -> None:
        rate = self.rate
        for k in (2, 4, 8, 16):
            rate = self.tune(f"fixed{k}", [f"schedule=fixed/{k * self.n}"], rate)

    def run_schedule_free(self) -> None:
        rate = 0.008
        for k in (4, 1):
            steps = self.steps // k
            words = [
                *("optimizer=schedule_free", "lr_schedule=constant", "lr_schedule.warmup=0"),
                *(f"schedule=fixed/{k * self.n}", "keep_recipe=false", f"stop.steps={steps}"),
                f"batch_size={k * self.n}",
                f"optimizer.warmup_steps={steps // 20}",
                f"trainer.val_check_interval={200 // k}",
                "++optimizer.betas=[0.9,0.99]",
            ]
            rate = self.tune(f"schedule_free{k}", words, rate)

    def run_seesaw(self) -> None:
        self.run("seesaw", ["schedule=seesaw"], self.rate)

    def run_tsa_recipe(self) -> None:
        self.run("tsa_recipe", ["schedule=tsa_recipe"], self.rate)


def main() -> None:
    names = sorted(path.name.removesuffix(".yaml") for path in CASES.iterdir())
    parts = ["tsa_recipe", "seesaw", "fixed_batches", "schedule_free"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--cases", nargs="+", choices=names, default=names)
    parser.add_argument("--against", nargs="*", choices=parts, default=parts)
    options = parser.parse_args()
    for name in options.cases:
        case = Case(name, options.folder)
        for part in ("recipe", *options.against):
            getattr(case, f"run_{part}")()


if __name__ == "__main__":
    main()

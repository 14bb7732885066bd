"""Times tsa-train beside everyday Lightning and a bare loop, on MNIST. Run it on an idle machine.

    .venv/bin/python benchmarks/speed.py [PART...]

The parts are speed, wandb, auto, evaluation, memory, scaling and start.
docs/benchmarks.md has the figures and the method.
"""

import contextlib
import io
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from itertools import count
from pathlib import Path
from unittest import mock

import numpy as np
from rival_loops import bare_loop, everyday_lightning

from tsa.cli.train import main as tsa_train
from tsa.runs.reader import read_metrics, read_summary
from tsa.training.evaluation import Evaluator

ROUNDS = 3
SCRATCH = tempfile.TemporaryDirectory()
FOLDERS = (Path(SCRATCH.name, str(number)) for number in count())
BIN = Path(sys.executable).parent
# A child's peak starts at its parent's size, so a small process stands in between.
PEAK_OF_CHILD = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, capture_output=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""
PROBLEMS = {
    "logistic": "data=mnist data.classes=[0,8] model=logistic",
    "cnn": "data=mnist model=cnn",
}


def fixed(model: str, batch_size: int, steps: int) -> str:
    rule = f"schedule=constant schedule.n={batch_size} schedule.step_size=0.05"
    return f"{PROBLEMS[model]} {rule} stop.steps={steps} eval.every=0"


def arguments(words: str, folder: Path) -> list[str]:
    return ["logger=none", "device=cpu", *words.split(), f"hydra.run.dir={folder}"]


def train(words: str) -> Path:
    folder, quiet = next(FOLDERS), io.StringIO()
    command = mock.patch.object(sys, "argv", ["tsa-train", *arguments(words, folder)])
    with command, contextlib.redirect_stdout(quiet), contextlib.redirect_stderr(quiet):
        tsa_train()
    return folder


def step_seconds(folder: Path) -> float:
    """The mean, after a tenth of the steps to warm up."""
    seconds = read_metrics(folder)["seconds"].to_numpy()
    return float(np.diff(seconds[len(seconds) // 10 :]).mean())


def in_turns(*contenders: Callable[[], float]) -> list[float]:
    """Each one's median, over rounds in which all take a turn."""
    rounds = [[contender() for contender in contenders] for _ in range(ROUNDS)]
    return [statistics.median(times) for times in zip(*rounds, strict=True)]


def peak_megabytes(words: str) -> tuple[float, Path]:
    folder = next(FOLDERS)
    command = [sys.executable, "-c", PEAK_OF_CHILD, BIN / "tsa-train", *arguments(words, folder)]
    peak = int(subprocess.check_output(command))
    return peak / (2**20 if sys.platform == "darwin" else 2**10), folder


def speed() -> None:
    for case in (("logistic", 32, 2000), ("cnn", 256, 60), ("cnn", 2048, 10)):
        ours, everyday, bare = in_turns(
            lambda case=case: step_seconds(train(fixed(*case))),
            lambda case=case: everyday_lightning(*case),
            lambda case=case: bare_loop(*case),
        )
        print(
            f"{case[0]}, batch {case[1]}: tsa-train {ours * 1e3:.3f} ms a step, everyday Lightning "
            f"{everyday * 1e3:.3f} ms ({everyday / ours:.2f}×), bare loop {bare * 1e3:.3f} ms"
        )


def wandb() -> None:
    words = fixed("logistic", 32, 10_000)
    without, logged = in_turns(
        lambda: step_seconds(train(words)),
        lambda: step_seconds(train(f"{words} logger=wandb logger.mode=offline")),
    )
    print(
        f"W&B: {without * 1e6:.0f} µs a step without, "
        f"{logged * 1e6:.0f} µs with ({logged / without - 1:+.0%})"
    )


def auto() -> None:
    folder = train(f"{PROBLEMS['cnn']} stop.samples=120000 eval.every=0")
    rows = read_metrics(folder)
    table = [[int(row.samples - row.batch_size), int(row.batch_size)] for row in rows.itertuples()]
    stages = [row for k, row in enumerate(table) if k == 0 or row[1] != table[k - 1][1]]
    same_sizes = (
        f"schedule=milestones schedule.table={str(stages).replace(' ', '')} schedule.step_size=0.05"
    )
    replay = train(f"{PROBLEMS['cnn']} stop.samples=120000 eval.every=0 {same_sizes}")
    ours, plain = (read_summary(run)["seconds"] for run in (folder, replay))
    print(
        f"tsa_auto on the CNN: {ours:.1f} s, "
        f"the same sizes from a table {plain:.1f} s ({ours / plain - 1:+.0%})"
    )


def evaluation() -> None:
    spent, after = [], Evaluator.after

    def timed(*args: object) -> object:
        started = time.perf_counter()
        found = after(*args)
        spent.append(time.perf_counter() - started)
        return found

    with mock.patch.object(Evaluator, "after", timed):
        summary = read_summary(train("experiment=paper_cnn seed=1"))
    print(
        f"The paper's CNN run, {summary['samples']:,} samples: "
        f"training {summary['seconds']:.0f} s, evaluation {sum(spent):.0f} s"
    )


def memory() -> None:
    small, large = (
        peak_megabytes(fixed("cnn", n, steps))[0] for n, steps in ((256, 20), (60_000, 1))
    )
    print(
        f"Peak memory of the CNN: {small:.0f} MB at 256, "
        f"{large:.0f} MB at 60,000 ({large / small:.2f}×)"
    )


def scaling() -> None:
    def report(name: str, words: str) -> None:
        megabytes, folder = peak_megabytes(words)
        print(f"{name}: {step_seconds(folder) * 1e6:.0f} µs a step, peak {megabytes:.0f} MB")

    for steps in (2_000, 20_000):
        report(f"{steps:,} steps", fixed("logistic", 32, steps))
    generator = np.random.default_rng(0)
    for rows in (20_000, 200_000):
        path = Path(SCRATCH.name, f"{rows}.libsvm")
        values = np.column_stack([generator.integers(2, size=rows), generator.random((rows, 20))])
        np.savetxt(path, values, "%d " + " ".join(f"{k}:%.3f" for k in range(1, 21)))
        report(f"{rows:,} rows", f"data=libsvm data.path={path} schedule=constant")


def start() -> None:
    constants = "constants.L=10 constants.ell=0.5 constants.w=3 constants.D=7"
    for line in ("tsa-train --help", "tsa-train stop.step=3", f"tsa-plan {constants}"):

        def seconds(line: str = line) -> float:
            program, *words = line.split()
            started = time.perf_counter()
            subprocess.run([BIN / program, *words], capture_output=True, cwd=SCRATCH.name)
            return time.perf_counter() - started

        print(f"{line}: {in_turns(seconds)[0]:.2f} s")


PARTS = {f.__name__: f for f in (speed, wandb, auto, evaluation, memory, scaling, start)}

if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(PARTS):
        sys.exit(__doc__)
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
        sys.stdout.flush()

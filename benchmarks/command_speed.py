"""The parts of costs.py that time `tsa-train` and `tsa-report`. They use the CPU."""

import json
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch
from recipes import Recipe, loss_of, sgd
from results import percent
from torch import nn
from torch.utils.data import TensorDataset
from torchvision.datasets import MNIST
from torchvision.transforms import ToTensor
from trainers import command, in_lightning

from tsa.data.downloaded import default_root
from tsa.runs import layout

ROUNDS, ROWS = 3, 20
# A child's peak starts at its parent's size, so a small process stands in between.
PEAK_OF_CHILD = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, capture_output=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def network(model: str) -> nn.Module:
    """As `model=logistic` and `model=cnn` have it, in everyday torch."""
    if model == "logistic":
        return nn.Sequential(nn.Flatten(), nn.Linear(784, 10, bias=False))
    blocks = [(nn.Conv2d(*sizes, 3), nn.ReLU(), nn.MaxPool2d(2)) for sizes in ((1, 25), (25, 50))]
    return nn.Sequential(*blocks[0], *blocks[1], nn.Flatten(), nn.Linear(1250, 10))


def words(model: str, size: int, steps: int) -> list[str]:
    rule = f"schedule=constant schedule.n={size} schedule.step_size=0.05 device.threads=1"
    return f"data=mnist model={model} {rule} stop.steps={steps} eval.every=0".split()


def in_tsa_train(model: str, size: int, steps: int, *more: str) -> float:
    """Seconds a step, after a tenth of the steps to warm up."""
    seconds = command(*words(model, size, steps), *more).metrics["seconds"].to_numpy()
    return float(np.diff(seconds[steps // 10 :]).mean())


def in_everyday_lightning(model: str, size: int, steps: int) -> float:
    data = MNIST(default_root(), transform=ToTensor())
    splits = data, TensorDataset(data.data[:2, None] / 255, data.targets[:2])
    recipe = Recipe(lambda: splits, partial(network, model), size, steps, sgd(0), 0.05)
    return in_lightning(recipe, None, 0)["seconds"] / steps


def in_a_bare_loop(model: str, size: int, steps: int) -> float:
    data, net = MNIST(default_root()), network(model).to(memory_format=torch.channels_last)
    images, optimizer = data.data[:, None] / 255, torch.optim.SGD(net.parameters(), 0.05)
    started = time.perf_counter()
    for rows in torch.randint(len(images), (steps, size)):
        optimizer.zero_grad()
        loss_of(net, (images[rows], data.targets[rows])).backward()
        optimizer.step()
    return (time.perf_counter() - started) / steps


def in_turns(*timers: Callable[[], float]) -> list[float]:
    """Each one's median, over rounds in which all take a turn."""
    rounds = [[timer() for timer in timers] for _ in range(ROUNDS)]
    return [statistics.median(times) for times in zip(*rounds, strict=True)]


def step(_device: str) -> dict[str, str]:
    found = {}
    for case in (("logistic", 32, 2000), ("cnn", 256, 40)):
        timers = (partial(f, *case) for f in (in_tsa_train, in_everyday_lightning, in_a_bare_loop))
        name = f"a step of {case[0]}, batch {case[1]}: `tsa-train`; plain Lightning; a bare loop"
        found[name] = "; ".join(f"{1e3 * seconds:.3g}" for seconds in in_turns(*timers)) + " ms"
    return found


def wandb(_device: str) -> dict[str, str]:
    run = partial(in_tsa_train, "logistic", 32, 10_000)
    without, logged = in_turns(run, partial(run, "logger=wandb", "logger.mode=offline"))
    return {"a step of logistic: W&B offline": percent(logged / without - 1)}


def large_batch(_device: str) -> dict[str, str]:
    def megabytes(size: int, steps: int) -> str:
        with tempfile.TemporaryDirectory() as folder:
            run = [*words("cnn", size, steps), "logger=none", f"hydra.run.dir={folder}"]
            python = [sys.executable, "-c", PEAK_OF_CHILD, sys.executable, "-m", "tsa.cli.train"]
            return f"{int(subprocess.check_output([*python, *run])) / 2**10:,.0f}"

    sizes = megabytes(256, 20), megabytes(60_000, 1)
    return {"memory: `tsa-train`'s cnn at batch 256; at 60,000": "{}; {} MB".format(*sizes)}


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


def report(_device: str) -> dict[str, str]:
    def seconds(runs: int) -> str:
        with tempfile.TemporaryDirectory() as folder:
            write_sweep(Path(folder), runs, 10_000)
            started, program = time.perf_counter(), Path(sys.executable).with_name("tsa-report")
            subprocess.check_output([program, folder, "--target", "0.063"])
            return f"{time.perf_counter() - started:.0f}"

    return {"`tsa-report` on 50; 200 runs of 10,000 steps": f"{seconds(50)}; {seconds(200)} s"}

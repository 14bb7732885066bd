"""A file of finished runs, one line of JSON each, and the tables that are printed from it."""

import json
import math
from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise
from pathlib import Path
from statistics import geometric_mean, mean, median
from typing import Any, NamedTuple

Run = dict[str, Any]
# A run that ends above the plain run's loss is made again, so many times as long.
LONGER = 1.5


class Results:
    """Several processes may share one file, as each run is appended in a single write."""

    def __init__(self, path: Path) -> None:
        self.path = path
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()

    def find(self, **key: Any) -> list[Run]:
        runs = map(json.loads, self.path.read_text().splitlines())
        return [run for run in runs if all(run.get(name) == key[name] for name in key)]

    def get(self, make: Callable[[], Run], **key: Any) -> Run:
        """The run with that key. It is made only if the file does not have it."""
        if found := self.find(**key):
            return found[0]
        run = key | make()
        with self.path.open("a") as file:
            file.write(json.dumps(run) + "\n")
        return run


def tuned(loss_at: Callable[[float], float], rate: float) -> float:
    """The rate that neither its half nor its double beats."""
    losses: dict[float, float] = {}
    while untried := [r for r in (rate, rate / 2, rate * 2) if r not in losses]:
        losses[untried[0]] = loss_at(untried[0])
        rate = min(losses, key=lambda r: (losses[r], r))
    return rate


def seconds_to(loss: float, curve: Sequence[Sequence[float]]) -> float:
    """When the line through the (seconds, validation loss) points is first down to `loss`."""
    if curve and curve[0][1] <= loss:
        return curve[0][0]
    for (early, high), (late, low) in pairwise(curve):
        if low <= loss:
            share = (loss - low) / (high - low)
            return late - share * (late - early)
    return math.inf


class Score(NamedTuple):
    """Runs against the plain runs of the same seeds.

    Attributes:
        loss: the mean final validation loss over the plain runs', less 1.
        time_to_loss: the median seed's seconds until the plain run's final loss, over that run's
            seconds. Infinite if it was not reached.
    """

    updates: float
    time: float
    loss: float
    time_to_loss: float

    def cells(self) -> list[str]:
        reached = f"{self.time_to_loss:.2f}" if self.time_to_loss != math.inf else "not reached"
        return [f"{self.updates:.2f}", f"{self.time:.2f}", percent(self.loss), reached]


SCORE_COLUMNS = ["updates", "time", "loss", "time to the plain loss"]


def score(runs: Sequence[Run], plain_runs: Sequence[Run], seeds: Sequence[int] = ()) -> Score:
    """`runs` may hold a longer run of a seed, which counts only for the time to the loss.

    That time is taken from `seeds` alone, if any are given.
    """
    usual = [run for run in runs if run["length"] == 1]
    times = [
        min(seconds_to(plain["loss"], r["curve"]) for r in runs if r["seed"] == plain["seed"])
        / plain["seconds"]
        for plain in plain_runs
        if plain["seed"] in seeds or not seeds
    ]
    updates, time, loss = (ratio(usual, plain_runs, n) for n in ("updates", "seconds", "loss"))
    return Score(updates, time, loss - 1, median(times) if times else math.nan)


def pooled(scores: Sequence[Score]) -> Score:
    updates, times, losses, reached = zip(*scores, strict=True)
    return Score(*map(geometric_mean, (updates, times)), mean(losses), geometric_mean(reached))


def ratio(runs: Iterable[Run], others: Iterable[Run], name: str) -> float:
    return mean(run[name] for run in runs) / mean(run[name] for run in others)


def percent(share: float) -> str:
    return f"{share:+.1%}".replace("-", "−") if math.isfinite(share) else "diverges"


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]], labels: int = 1) -> None:
    """In Markdown. The first `labels` columns are text, and the rest are numbers."""
    print("| " + " | ".join(header) + " |")
    print("|" + "---|" * labels + "--:|" * (len(header) - labels))
    for cells in rows:
        print("| " + " | ".join(cells) + " |")
    print(flush=True)

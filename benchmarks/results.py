"""The cache of finished runs, the search for settings, and the manual's tables."""

import json
import math
import re
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

Run = dict[str, Any]
Point = tuple[int, int]
"""Powers of two: of the rate over its first guess, and of one more setting."""
RATE_ALONE, SETTING_ALONE = ((1, 0), (-1, 0)), ((0, 1), (0, -1))
FOLDER, PAGE = Path(__file__).parent / "results", Path(__file__).parents[1] / "docs/measurements.md"


class Results:
    """A line of JSON for each run. Processes may share the file, as a run is a single write."""

    def __init__(self, name: str, folder: Path = FOLDER) -> None:
        self.path = folder / f"{name}.jsonl"

    def find(self, **key: Any) -> Run:
        """Return the run with that key, or an empty one."""
        lines = self.path.read_text().splitlines() if self.path.exists() else []
        return next((run for run in map(json.loads, lines) if run["key"] == key), {})

    def get(self, make: Callable[[], Run], **key: Any) -> Run:
        """Return the run with that key. It is made only if the file does not have it."""
        if found := self.find(**key):
            return found
        run = json.loads(json.dumps(make()), parse_float=lambda text: float(f"{float(text):.6g}"))
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with self.path.open("a") as file:
            file.write(json.dumps({"key": key} | run, ensure_ascii=False) + "\n")
        return run


def search(
    loss_at: Callable[[Point], float], start: Point, moves: Sequence[Point], margin: float = 1.0
) -> Point:
    """Return the first point of an endless grid that none of its neighbours beats."""
    loss_at, best = cache(loss_at), start
    while True:
        neighbours = ((best[0] + right, best[1] + up) for right, up in moves)
        better = next((at for at in neighbours if loss_at(at) < margin * loss_at(best)), None)
        if better is None:
            return best
        best = better


def percent(fraction: float) -> str:
    return f"{fraction:+.1%}".replace("-", "−") if math.isfinite(fraction) else "diverges"


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = (header, ["---", *["--:"] * (len(header) - 1)], *rows)
    return "".join(f"| {' | '.join(cells)} |\n" for cells in lines)


def with_table(page: str, name: str, text: str) -> str:
    """Return `page` with `text` in place of the table under its comment `<!-- name -->`."""
    return re.sub(rf"(<!-- {name} -->\n\n)(\|.*\n)+", lambda found: found[1] + text, page)


def show(name: str, text: str, publishes: bool) -> None:
    print(text, flush=True)
    if publishes:
        PAGE.write_text(with_table(PAGE.read_text(), name, text))

"""Describes one run to the processes that carry it out."""

import json
import os
import shlex
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tsa.config.schema import Config


@dataclass(frozen=True)
class Job:
    """One run's config and folder.

    Attributes:
        name: For W&B. In a sweep it lists the settings that differ between the jobs.
        sweep: The name of its sweep, if it is in one.
        gpu: The index of its one GPU, if there was a choice.
    """

    config: Config
    folder: Path
    name: str
    sweep: str | None = None
    gpu: int | None = None

    def to_json(self) -> str:
        return json.dumps([self.config.model_dump(), str(self.folder), self.name, self.sweep])

    @classmethod
    def from_json(cls, text: str) -> "Job":
        values, folder, name, sweep = json.loads(text)
        return cls(Config(**values), Path(folder), name, sweep)

    def values(self) -> dict[str, Any]:
        """Return the config as it is stored and logged, with no text from the environment."""
        values = self.config.model_dump() | {"resume": None}
        if self.config.logger.name == "none":
            values["logger"] = {"name": "none"}
        return values


def launched_rank() -> int | None:
    """Return this process's rank if it was started as one of several, and else None."""
    if int(os.environ.get("WORLD_SIZE", 1)) > 1 and "LOCAL_WORLD_SIZE" in os.environ:
        return int(os.environ["RANK"])
    return None


def shown(path: Path) -> Path:
    """Return `path` relative to the working folder, if it is inside it."""
    return path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path


def pasteable(path: Path) -> str:
    """Return `path` as one word that can be pasted into a shell."""
    text = str(shown(path))
    # These would be read as an option, a home folder, or a value of `resume`.
    is_ambiguous = text.startswith(("-", "~")) or text in ("auto", "null")
    return shlex.quote(f"./{text}" if is_ambiguous else text)

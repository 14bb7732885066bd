"""One run to be made, as the processes that make it are told of it."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tsa.config.schema import Config


@dataclass(frozen=True)
class Job:
    """
    Attributes:
        name: for W&B. In a sweep it is the settings that differ between the jobs.
        sweep: the name of its sweep, if it is in one.
    """

    config: Config
    folder: Path
    name: str
    sweep: str | None = None

    def values(self) -> dict[str, Any]:
        """The config as it is stored and logged."""
        values = self.config.model_dump()
        if self.config.logger.name == "none":
            values["logger"] = {"name": "none"}
        return values


def launched_rank() -> int | None:
    """This process's rank, if torchrun or `processes` started it as one of several."""
    if int(os.environ.get("WORLD_SIZE", 1)) > 1 and "LOCAL_WORLD_SIZE" in os.environ:
        return int(os.environ["RANK"])
    return None


def shown(path: Path) -> Path:
    """`path` as short as the working folder allows."""
    return path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path

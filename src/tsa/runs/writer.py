"""The one writer of run folders."""

import csv
import io
import json
import math
import os
import time
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml

from tsa.errors import InputError
from tsa.runs import layout
from tsa.runs.atomic import write_whole

_FLUSH_SECONDS = 0.2


class RunWriter:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.checkpoint = folder / layout.CHECKPOINT

    def has_results(self) -> bool:
        names = (layout.METRICS, layout.SUMMARY, layout.CHECKPOINT)
        return any((self.folder / name).exists() for name in names)

    def write_config(self, values: dict[str, Any]) -> None:
        text = yaml.safe_dump(values, sort_keys=False, allow_unicode=True)
        write_whole(self.folder / layout.CONFIG, text.encode())

    def write_summary(self, summary: dict[str, Any]) -> None:
        content = _with_null_for_nan({"format": layout.FORMAT, **summary})
        write_whole(self.folder / layout.SUMMARY, json.dumps(content, indent=2).encode() + b"\n")

    def write_checkpoint(self, content: memoryview) -> None:
        self.checkpoint.parent.mkdir(exist_ok=True)
        write_whole(self.checkpoint, content)

    def write_error(self, text: str) -> None:
        # The error may be that the folder cannot be written.
        with suppress(OSError):
            write_whole(self.folder / layout.ERROR, f"{text}\n".encode(errors="replace"))

    def clear_error(self) -> None:
        (self.folder / layout.ERROR).unlink(missing_ok=True)

    def wandb_id(self, new_id: str) -> str:
        """The id of the run in W&B, which is `new_id` only the first time."""
        path = self.folder / layout.WANDB_ID
        if not path.exists():
            write_whole(path, f"{new_id}\n".encode())
        return path.read_text().strip()

    def withdraw(self) -> None:
        """Remove the traces of a run that never took a step, so that its folder is free again."""
        with suppress(OSError):
            for name in (layout.CONFIG, layout.LOCK):
                (self.folder / name).unlink(missing_ok=True)


class MetricsFile:
    """metrics.csv, open for the rows after step `steps`. Rows past it are dropped."""

    def __init__(self, folder: Path, extra_columns: Iterable[str], steps: int) -> None:
        self._path = folder / layout.METRICS
        if steps:
            os.truncate(self._path, self._end_of_row(steps))
        else:
            header = io.StringIO()
            csv.writer(header, lineterminator="\n").writerow([*layout.COLUMNS, *extra_columns])
            write_whole(self._path, header.getvalue().encode())
        self._file = self._path.open("ab", buffering=0)
        self._rows: list[str] = []
        self._flushed = -math.inf

    def append(self, row: Sequence[float | None]) -> None:
        self._rows.append(",".join(["" if value is None else str(value) for value in row]))
        if time.monotonic() - self._flushed > _FLUSH_SECONDS:
            self.flush()

    def flush(self, to_disk: bool = False) -> None:
        content = "".join(f"{row}\n" for row in self._rows).encode()
        self._rows.clear()
        self._flushed = time.monotonic()
        size = self._file.tell()
        try:
            while content:
                content = content[self._file.write(content) :]
            if to_disk:
                os.fsync(self._file.fileno())
        except OSError as error:
            # No half row is left behind.
            with suppress(OSError):
                self._file.truncate(size)
            raise OSError(error.errno, error.strerror, str(self._path)) from None

    def close(self) -> None:
        with self._file:
            self.flush()

    def _end_of_row(self, step: int) -> int:
        with suppress(FileNotFoundError), self._path.open("rb") as file:
            for number, line in enumerate(file):
                if number == step and line.startswith(b"%d," % step) and line.endswith(b"\n"):
                    return file.tell()
        raise InputError(
            f"{self._path} is missing or damaged: it must have a row for each step up to the "
            f"checkpoint's, {step}. Restore it from a copy, or start a new run."
        )


def _with_null_for_nan(value: Any) -> Any:
    """JSON has no NaN and no infinity."""
    if isinstance(value, dict):
        return {key: _with_null_for_nan(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_with_null_for_nan(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value

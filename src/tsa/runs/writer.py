"""Writes run folders."""

import csv
import io
import json
import math
import os
import time
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml

from tsa.errors import InputError
from tsa.runs import layout
from tsa.runs.atomic import replacing, write_whole
from tsa.runs.redaction import redacted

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
        content = with_null_for_nan({"format": layout.FORMAT, **summary})
        write_whole(self.folder / layout.SUMMARY, json.dumps(content, indent=2).encode() + b"\n")

    def write_error(self, text: str) -> None:
        # The error may be that the folder cannot be written.
        with suppress(OSError):
            write_whole(self.folder / layout.ERROR, redacted(f"{text}\n").encode(errors="replace"))

    def clear_error(self) -> None:
        (self.folder / layout.ERROR).unlink(missing_ok=True)

    def wandb_id(self, new_id: str) -> str:
        """Return the run's stored W&B id. If there is none yet, store and return `new_id`."""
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
    """metrics.csv, open for the rows after step `steps`. Rows past it are dropped.

    The last row can be added to, since validation and a module's logging come after its update.
    """

    def __init__(self, folder: Path, extra_columns: Iterable[str], steps: int) -> None:
        self._path = folder / layout.METRICS
        self._columns = [*layout.COLUMNS, *extra_columns]
        self._closed_rows: list[str] = []
        self._last: list[str] = []
        # What the file holds after its closed rows.
        self._tail = b""
        if steps:
            self._cut_after(steps)
        else:
            write_whole(self._path, self._header())
        self._file = self._path.open("r+b", buffering=0)
        self._flushed = -math.inf

    @property
    def has_rows(self) -> bool:
        return bool(self._last)

    def append(self, row: Sequence[float | None]) -> None:
        """Add a row, given the values of its first columns."""
        if self._last:
            self._closed_rows.append(self._last_line())
        self._last = ["" if value is None else str(value) for value in row]
        self._flush_if_due()

    def amend(self, values: Mapping[str, float]) -> None:
        """Put `values` into the last row, adding columns if necessary."""
        if new := [name for name in values if name not in self._columns]:
            self._widen(new)
        self._last += [""] * (len(self._columns) - len(self._last))
        for name, value in values.items():
            self._last[self._columns.index(name)] = str(value)
        self._flush_if_due()

    def flush(self, to_disk: bool = False) -> None:
        tail = self._last_line().encode() if self._last else b""
        content = "".join(self._closed_rows).encode() + tail
        self._flushed = time.monotonic()
        start = self._file.seek(-len(self._tail), os.SEEK_END)
        try:
            while content:
                content = content[self._file.write(content) :]
            self._file.truncate()
            if to_disk:
                os.fsync(self._file.fileno())
        except OSError as error:
            # No half row is left behind.
            with suppress(OSError):
                self._file.seek(start)
                self._file.write(self._tail)
                self._file.truncate()
            raise OSError(error.errno, error.strerror, str(self._path)) from None
        self._closed_rows, self._tail = [], tail

    def close(self) -> None:
        with self._file:
            self.flush()

    def _flush_if_due(self) -> None:
        if time.monotonic() - self._flushed > _FLUSH_SECONDS:
            self.flush()

    def _last_line(self) -> str:
        return ",".join(self._last) + "," * (len(self._columns) - len(self._last)) + "\n"

    def _header(self) -> bytes:
        header = io.StringIO()
        names = (" ".join(name.splitlines()) for name in self._columns)
        csv.writer(header, lineterminator="\n").writerow(names)
        return header.getvalue().encode()

    def _widen(self, names: list[str]) -> None:
        self.flush()
        self._columns += names
        ending = b"," * len(names) + b"\n"
        with self._path.open("rb") as old, replacing(self._path) as new:
            next(old)
            new.write(self._header())
            new.writelines(line[:-1] + ending for line in old)
        self._tail = self._tail[:-1] + ending
        self._file.close()
        self._file = self._path.open("r+b", buffering=0)

    def _cut_after(self, step: int) -> None:
        with suppress(FileNotFoundError, UnicodeError), self._path.open("r+b") as file:
            header = file.readline().decode()
            for number, line in enumerate(file, 1):
                if number == step and line.startswith(b"%d," % step) and line.endswith(b"\n"):
                    self._columns = next(csv.reader([header]))
                    self._tail, self._last = line, line.decode().rstrip().split(",")
                    file.truncate(file.tell())
                    return
        raise InputError(
            f"{self._path} is missing or damaged: it must have a row for each step up to the "
            f"checkpoint's, {step}. Restore it from a copy, or start a new run."
        )


def with_null_for_nan(value: Any) -> Any:
    """Return `value` with None for NaN and infinity, which JSON cannot hold."""
    return json.loads(json.dumps(value), parse_constant=lambda constant: None)

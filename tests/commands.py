"""Runs the commands as a user does, in this process where that is enough, as it saves seconds."""

import contextlib
import csv
import importlib
import io
import json
import os
import signal
import subprocess
import sys
import textwrap
import time
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import pytest
import torch

from tsa.training.stopping import STOP_SIGNALS, StopRequest

BIN = Path(sys.executable).parent
REPO = Path(__file__).parents[1]
MODULES = {"train": "train", "eval": "evaluate", "plan": "plan", "report": "report"}


@dataclass
class Outcome:
    status: int
    out: str
    err: str


class RunFolder:
    def __init__(self, path):
        self.path = path

    @property
    def summary(self):
        return json.loads((self.path / "summary.json").read_text())

    @property
    def rows(self):
        with (self.path / "metrics.csv").open() as file:
            return list(csv.DictReader(file))

    def column(self, name):
        return [float(row[name]) if row[name] else None for row in self.rows]

    @property
    def steps_taken(self):
        names = ("step", "batch_size", "step_size", "samples", "loss", "probe_samples")
        return [[row[name] for name in names] for row in self.rows]

    @property
    def weights(self):
        state = torch.load(self.path / "checkpoints/last.ckpt", weights_only=True)["state_dict"]
        return torch.cat([value.flatten().double() for value in state.values()])

    def contents(self):
        return {path: path.read_bytes() for path in self.path.rglob("*") if path.is_file()}

    def wait_for_rows(self, count, process):
        deadline = time.monotonic() + 180
        while not (self.path / "metrics.csv").exists() or len(self.rows) < count:
            assert process.poll() is None, process.communicate()
            assert time.monotonic() < deadline
            time.sleep(0.05)

    def wandb_runs(self):
        """The records of each offline run, as W&B's own tool reads them back."""
        runs = []
        for path in sorted(self.path.glob("wandb/offline-run-*/*.wandb")):
            command = [BIN / "wandb", "leet", "inspect", "--json", path]
            done = subprocess.run(command, capture_output=True, text=True)
            if "No such command" in done.stderr:
                pytest.skip("this version of wandb has no tool to read a run back")
            done.check_returncode()
            lines = done.stdout
            runs.append([json.loads(line) for line in lines.splitlines()])
        return runs


class Workspace:
    def __init__(self, path):
        self.path = path
        self._runs = 0

    def write(self, name, text, encoding="utf-8"):
        path = self.path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(textwrap.dedent(text).encode(encoding))
        importlib.invalidate_caches()
        return path

    def folder(self, name):
        return RunFolder(self.path / name)

    def command(self, name, *words, draws=False):
        """Drawing curves.png takes longer than a short run, so it is left out unless `draws`."""
        from hydra.core.plugins import Plugins

        main = importlib.import_module(f"tsa.cli.{MODULES[name]}").main
        out, err = io.StringIO(), io.StringIO()
        handlers = {number: signal.getsignal(number) for number in STOP_SIGNALS}
        status = 0
        with (
            mock.patch.object(sys, "argv", [f"tsa-{name}", *map(str, words)]),
            mock.patch.dict(os.environ),
            contextlib.nullcontext() if draws else mock.patch("tsa.training.recorder.draw_run"),
            mock.patch.object(StopRequest, "number", 0),
            contextlib.redirect_stdout(out),
            contextlib.redirect_stderr(err),
        ):
            try:
                main()
            except SystemExit as stop:
                status = stop.code or 0
                if isinstance(status, str):
                    print(status, file=err)
                    status = 1
            finally:
                for number, handler in handlers.items():
                    signal.signal(number, handler)
                if any(str(word).startswith(("--config-dir", "-cd")) for word in words):
                    Plugins.instance()._initialize()
        return Outcome(status, out.getvalue(), err.getvalue())

    def train(self, *words, into=None, status=0):
        self._runs += 1
        into = into or f"run{self._runs}"
        outcome = self.command("train", "logger=none", f"hydra.run.dir={into}", *words)
        assert outcome.status == status, outcome
        return self.folder(into)

    def resume(self, run, *words):
        outcome = self.command("train", f"resume={run.path}", *words)
        assert outcome.status == 0, outcome
        return run

    def refusal(self, *words, command="train"):
        outcome = self.command(command, *words)
        assert outcome.status == 2, outcome
        assert "Traceback" not in outcome.err
        return outcome.err

    def start(self, *words, program="tsa-train", **options):
        return subprocess.Popen(
            [BIN / program, *map(str, words)],
            cwd=self.path,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
            **options,
        )

    def spawn(self, *words, **options):
        return finish(self.start(*words, **options))


def finish(process):
    try:
        out, err = process.communicate(timeout=900)
    finally:
        process.kill()
    return Outcome(process.returncode, out, err)

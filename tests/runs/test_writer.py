import csv
import resource
import signal
import tracemalloc

import pytest
import torch

from tsa.runs import layout
from tsa.runs.writer import MetricsFile
from tsa.training.checkpoints import RunCheckpointIO


def cells(folder, *names):
    rows = csv.DictReader((folder / layout.METRICS).read_text().splitlines())
    return [[row[name] for name in names] for row in rows]


def test_the_last_row_gains_values_and_columns_also_after_a_resume(tmp_path):
    metrics = MetricsFile(tmp_path, [], steps=0)
    for step in (1, 2, 3):
        metrics.append([step])
        metrics.flush()
        metrics.amend({"a, b": 1 / 3} if step > 1 else {})
    metrics.close()
    metrics = MetricsFile(tmp_path, [], steps=2)
    metrics.amend({"a, b": 5, "größe": 6})
    metrics.append([3])
    metrics.close()
    assert cells(tmp_path, "step", "a, b", "größe") == [
        ["1", "", ""],
        ["2", "5", "6"],
        ["3", "", ""],
    ]


def test_saving_holds_no_copy_of_a_checkpoint(tmp_path):
    checkpoint = {f"layer {n}": torch.zeros(250_000) for n in range(20)}
    tracemalloc.start()
    RunCheckpointIO().save_checkpoint(checkpoint, tmp_path / layout.CHECKPOINT)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < (tmp_path / layout.CHECKPOINT).stat().st_size / 10


def test_a_write_that_fails_inside_torch_names_the_file_and_leaves_the_old_one(tmp_path):
    files = RunCheckpointIO()
    files.save_checkpoint({"weights": torch.ones(3)}, tmp_path / layout.CHECKPOINT)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    assert signal.getsignal(signal.SIGXFSZ) == signal.SIG_IGN
    with pytest.raises(OSError, match=r"too large.*last\.ckpt"):
        resource.setrlimit(resource.RLIMIT_FSIZE, (10**7, limits[1]))
        try:
            files.save_checkpoint({"weights": torch.zeros(3 * 10**6)}, tmp_path / layout.CHECKPOINT)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert len(torch.load(tmp_path / layout.CHECKPOINT)["weights"]) == 3

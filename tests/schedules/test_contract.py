"""What holds for every schedule in conf/schedule."""

import pytest
import pytorch_lightning as pl
import torch
import yaml
from commands import REPO
from torch.testing import assert_close
from toys import Net, Points, Stream, fit, loader

from tsa import Constants, InputError, TSABatchCallback
from tsa.config.targets import build_schedule

STEPS = 60
FILES = sorted((REPO / "conf/schedule").glob("*.yaml"))
NODES = {path.stem: yaml.safe_load(path.read_text()) for path in FILES}
SCHEDULES = {name: build_schedule(node) for name, node in NODES.items() if "_target_" in node}
NAMES = [name for name, schedule in SCHEDULES.items() if not schedule.keeps_recipe]
# So that each changes its size within a run this short.
HURRIED = {
    "adadamp": {"n0": 12, "dwell": 3},
    "cabs": {"n0": 2, "min_batch": 2},
    "milestones": {"table": [[0, 3], [40, 11]]},
}


class Record(pl.Callback):
    """In a file, as forked processes give nothing back."""

    def __init__(self, path):
        self.path, self.sizes = path, {}

    def on_train_batch_start(self, trainer, *_):
        self.sizes[trainer.global_step] = trainer.callbacks[-1].schedule.batch_size

    def on_train_end(self, trainer, module):
        if trainer.is_global_zero:
            probes = trainer.callbacks[-1].state_dict()["probe_samples"]
            torch.save((list(self.sizes.values()), probes, module.weights()), self.path)


def run(name, folder, micro_batch=1000, dropout=0.0, train=None, **options):
    schedule = build_schedule({**NODES[name], **HURRIED.get(name, {})})
    callback = TSABatchCallback(schedule, Constants(ell=0.2), micro_batch, set_step_size=True)
    record = Record(folder / "record.pt")
    # A batch of one at 1/L is chaotic, and would blow float32's roundings up.
    options = {"max_steps": STEPS, "others": [record], "precision": "64-true", **options}
    train = loader(Points(90, jitter=0.1)) if train is None else train
    module = fit(callback, Net(dropout), train, **options)
    return *torch.load(record.path), module


@pytest.mark.parametrize("name", NAMES)
def test_it_resumes_exactly(name, tmp_path):
    sizes, probes, weights, _ = run(name, tmp_path, dropout=0.2)
    assert (len(set(sizes)) > 1) == (name not in ("constant", "diminishing"))
    run(name, tmp_path, dropout=0.2, max_steps=23)[-1].trainer.save_checkpoint(tmp_path / "c.ckpt")
    torch.load(tmp_path / "c.ckpt", weights_only=True)
    resumed = run(name, tmp_path, dropout=0.2, ckpt_path=tmp_path / "c.ckpt")
    assert resumed[:2] == (sizes[23:], probes)
    assert torch.equal(resumed[2], weights)


@pytest.mark.parametrize("name", NAMES)
def test_it_chooses_the_same_sizes_with_micro_batches_and_on_three_processes(name, tmp_path):
    plain = run(name, tmp_path)
    for other in (run(name, tmp_path, 7), run(name, tmp_path, 7, strategy="ddp_fork", devices=3)):
        assert other[:2] == plain[:2]
        assert_close(other[2], plain[2], atol=1e-8, rtol=0)


def test_a_stream_is_shared_among_processes_and_one_split_by_rank_is_refused(tmp_path):
    class SplitByRank(Stream):
        def __iter__(self):
            return (s for s in super().__iter__() if s["id"] % 2 == torch.distributed.get_rank())

    ddp = {"strategy": "ddp_fork", "devices": 2, "max_steps": 9}
    plain = run("exponential", tmp_path, train=loader(Stream()), max_steps=9)
    shared = run("exponential", tmp_path, train=loader(Stream()), **ddp)
    assert_close(shared[2], plain[2], atol=1e-8, rtol=0)
    with pytest.raises(Exception, match=f"{InputError.__name__}.*split by rank"):
        run("exponential", tmp_path, train=loader(SplitByRank()), **ddp)

"""Runs in each of two processes, and saves what test_two_processes.py compares."""

import copy
import os
import sys
import traceback
import warnings
from pathlib import Path

import torch
from padded import Reader, ReaderModule, dict_loss, loader_of, sentences, wide_reader
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.loggers import CSVLogger
from pytorch_lightning.plugins.environments import TorchElasticEnvironment
from pytorch_lightning.strategies import DDPStrategy, ModelParallelStrategy
from recipes import GAN, Diary, N, batches, cramped, keeping, one_cycle, pass_sizes, sgd, train
from torch.distributed.algorithms.ddp_comm_hooks.default_hooks import allreduce_hook
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import IterableDataset
from toys import Net, Points, Sizes, loader

from tsa import TSABatchCallback, TSAOptimizer
from tsa.schedules import AutoTSA, Constant

RANK = int(os.environ["RANK"])
FOLDER = Path(sys.argv[1])
GROWTH = (8, 8, 24, 32)


def run(callback, module=None, strategy=None, **options):
    options = {"max_epochs": 2, "devices": 2, "plugins": [TorchElasticEnvironment()], **options}
    return train(callback, module, strategy=strategy or DDPStrategy(), **options)


def observed(callback, **options):
    diary, reduced = Diary(), []

    def count(state, bucket):
        reduced.append(bucket.index())
        return allreduce_hook(state, bucket)

    strategy = DDPStrategy()
    module = Net(0.2, one_cycle)
    # Lightning registers such a hook only on a GPU.
    module.on_train_start = lambda: strategy.model.register_comm_hook(None, count)
    run(callback, module, strategy, val=loader(shuffle=False), others=[diary], **options)
    updates = callback and callback.updates
    seen = {"batches": module.seen, "diary": diary.entries}
    return {"weights": module.weights(), "seen": seen, "reduced": len(reduced), "updates": updates}


def recipe():
    return {
        name: observed(c)
        for name, c in [("plain", None), ("one", keeping(1)), ("grown", keeping(*GROWTH))]
    }


def accumulation():
    ours = run(keeping(8 * N), Net(optimizer=sgd(0.1)), val=loader(), val_check_interval=3)
    theirs = run(None, Net(optimizer=sgd(0.4)), accumulate_grad_batches=4)
    return ours.weights(), theirs.weights()


def resumed_from(name, steps, make_module, make_callback, strategy=DDPStrategy, **options):
    saver = ModelCheckpoint(FOLDER / name, "{step}", save_top_k=-1, every_n_train_steps=1)
    saving = {"others": [saver], "enable_checkpointing": True}
    straight = run(make_callback(), make_module(), strategy(), **saving, **options).weights()
    paths = [FOLDER / name / f"step={step}.ckpt" for step in steps]
    return straight, [
        run(make_callback(), make_module(), strategy(), ckpt_path=path, **options).weights()
        for path in paths
    ]


def resume():
    def data():
        return batches(Points(jitter=0.3))

    return resumed_from(
        "ddp", (4, 7, 9), lambda: Net(0.2, one_cycle), lambda: keeping(*GROWTH), data=data
    )


def resume_measuring():
    def callback():
        return TSABatchCallback(keep_recipe=True)

    return resumed_from("measuring", (9,), lambda: Net(0.2, one_cycle), callback, max_epochs=3)


class Shard(IterableDataset):
    def __iter__(self):
        return iter(list(Points(48))[RANK::2])


def split_stream():
    callback = keeping(8 * N, micro_batch="auto")
    module = run(callback, Net(optimizer=sgd(0.1)), data=lambda: batches(Shard()))
    return module.weights(), module.batches()


def gan():
    strategy = DDPStrategy(find_unused_parameters=True)
    return run(keeping(6 * N), GAN(), strategy, data=lambda: batches(Points(48))).weights()


def early_stop():
    module = Net()
    module.on_train_batch_end = lambda *_: setattr(
        module.trainer, "should_stop", module.global_step == 6
    )
    return run(keeping(8 * N), module).weights(), run(keeping(8 * N), max_steps=6).weights()


def memory():
    """Only the second process runs out."""
    room = 11 if RANK else 99
    found = [run(keeping(48), Net()).weights()]
    for stage in ("forward", "backward"):
        module = run(keeping(48, micro_batch="auto"), cramped(room, stage)())
        found += [module.weights(), max(pass_sizes(module)[-4:])]
    cut = [
        run(TSABatchCallback(Constant(40), micro_batch="auto"), module).weights()
        for module in (Net(), cramped(room, "backward")())
    ]
    return found, cut


def static_graph():
    return [
        run(callback(), strategy=DDPStrategy(static_graph=is_static)).weights()
        for callback in (lambda: keeping(24), lambda: TSABatchCallback(Sizes(24)))
        for is_static in (True, False)
    ]


def default_passes():
    return [pass_sizes(run(TSABatchCallback(AutoTSA(n0)), max_steps=3)) for n0 in (None, 5 * N)]


class Sharded(Net):
    def configure_model(self):
        from torch.distributed._composable.fsdp import fully_shard

        if not hasattr(self.net[0].weight, "placements"):
            fully_shard(self.net, mesh=self.device_mesh["data_parallel"])

    def weights(self):
        return torch.cat([p.full_tensor().detach().flatten().double() for p in self.parameters()])


class Telling(Constant):
    reads_split = True

    def update(self, step):
        if step.split:
            self.told = [step.loss, step.split.whole_square]


def sharded():
    def strategy():
        return ModelParallelStrategy(data_parallel_size=2, tensor_parallel_size=1)

    def both(callback):
        callbacks = callback(), callback()
        ours = run(callbacks[0], Sharded(optimizer=one_cycle), strategy())
        return ours.weights(), run(callbacks[1], Net(optimizer=one_cycle)).weights(), callbacks

    ours, theirs, callbacks = both(lambda: TSABatchCallback(Telling(24), keep_recipe=True))
    default = TSABatchCallback(keep_recipe=True)
    run(default, Sharded(optimizer=one_cycle), strategy(), max_epochs=4)
    resumed = resumed_from(
        "sharded", (4,), lambda: Sharded(0.2, one_cycle), lambda: keeping(*GROWTH), strategy
    )
    return (
        ours,
        theirs,
        [callback.schedule.told for callback in callbacks],
        default.updates,
        resumed,
    )


def synced_logs():
    """The second process runs out of memory before it logs, and the first has a logger alone."""

    class Logging(cramped(11 if RANK else 99, "forward")):
        def training_step(self, batch, batch_idx):
            loss = super().training_step(batch, batch_idx)
            self.log("synced", loss, sync_dist=True)
            return loss

    logger = RANK == 0 and CSVLogger(FOLDER / "logs")
    ours = run(keeping(48, micro_batch="auto"), Logging(), logger=logger, log_every_n_steps=2)
    return ours.weights(), run(keeping(48), Net()).weights()


def one_rank_is_padded():
    """Only the first process has batches that could be merged."""
    rows = sentences(64) if RANK else [row.repeat(4)[:12] for row in sentences(64)]
    options = {"data": lambda: loader_of(rows), "use_distributed_sampler": False}
    return [
        run(keeping(64, micro_batch=each), ReaderModule(), **options).weights()
        for each in ("auto", None)
    ]


def unpadded():
    def data():
        return loader_of(sentences(768)[RANK::2], 32)

    def module():
        return ReaderModule(wide_reader(0.1), torch.optim.Adam, 1e-3)

    def callback():
        made.append(keeping(256, micro_batch="auto"))
        return made[-1]

    made, options = [], {"data": data, "use_distributed_sampler": False, "max_epochs": 1}
    runs = resumed_from("unpadded", (6,), module, callback, **options)
    return runs, [each.summary for each in made]


class Loss(torch.nn.Sequential):
    def forward(self, batch):
        return dict_loss(self[0], batch)


def own_loop():
    def trained(stop=None, saved=None, scaler=None):
        reader, reduced = Reader(), []
        ddp = DistributedDataParallel(Loss(reader))
        ddp.register_comm_hook(
            None, lambda _, bucket: reduced.append(0) or allreduce_hook(_, bucket)
        )
        optimizer = TSAOptimizer(sgd()(reader.parameters()), Sizes(64), verbose=False)
        scaler = scaler or torch.amp.GradScaler("cpu", enabled=False)
        if saved:
            reader.load_state_dict(saved[0])
            optimizer.load_state_dict(saved[1])
        data = list(loader_of(sentences()[RANK::2]))[saved[2] if saved else 0 :]
        for step, batch in enumerate(optimizer.batches(data, ddp), 1):
            optimizer.zero_grad()
            scaler.scale(ddp(batch)).backward()
            scaler.step(optimizer)
            scaler.update()
            if step == stop:
                return copy.deepcopy((reader.state_dict(), optimizer.state_dict(), step))
        return reader.weights(), len(reduced)

    return trained(), trained(saved=trained(stop=6)), trained(scaler=torch.amp.GradScaler("cpu"))


SCENARIOS = (
    *(recipe, accumulation, resume, resume_measuring, split_stream, gan, early_stop, memory),
    *(static_graph, default_passes, synced_logs, one_rank_is_padded, unpadded, own_loop),
    # Last, since it fails with torch 2.5.
    sharded,
)

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.distributed.init_process_group("gloo")
    results = {}
    try:
        for scenario in [globals()[name] for name in sys.argv[2:]] or SCENARIOS:
            results[scenario.__name__] = scenario()
    except BaseException:
        traceback.print_exc()
    torch.save(results, FOLDER / f"{RANK}.pt")
    # With no goodbye to a process that may have gone.
    os._exit(0)

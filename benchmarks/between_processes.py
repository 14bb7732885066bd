"""The time that TSABatchCallback saves under DDP on two CPU processes, and a model for GPUs.

    .venv/bin/python benchmarks/between_processes.py outputs/ddp.jsonl [--seeds 1 2]

It takes two cores. Runs that the file has are not made again. docs/time-saved.md has the method.
"""

import argparse
import logging
import math
import os
import tempfile
import threading
import time
import warnings
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from statistics import mean
from typing import Any

import pytorch_lightning as pl
import torch
from opponents import AcceleratedBatch
from results import Results, Run, percent, print_table, ratio, tuned
from small_recipes import SmallRecipe, adamw, fashion, loss_of, mlp, validation_loss
from torch import distributed
from torch.utils.data import DataLoader, TensorDataset

from tsa import TSABatchCallback

PROCESSES = 2
# The batch is each process's. The search for the rate starts at this one.
RECIPE = SmallRecipe(fashion, partial(mlp, 196, 512, 512, 10), 16, 1000, adamw(), 0.002)
WAYS = {"plain": "plain DDP", "tsa": "**tsa**", "fixed": "k = 4"}
# Bits a second.
LINKS = {"loopback": math.inf, "1 Gbit/s": 1e9}


class SlowLink(pl.Callback):
    """Delays each bucket by its time on the wire. The backward pass goes on meanwhile."""

    def __init__(self, bits_a_second: float) -> None:
        self.bits_a_second, self.bytes_sent = bits_a_second, 0
        self.wire = threading.Lock()

    def on_train_start(self, trainer: Any, _module: Any) -> None:
        # Lightning's own `ddp_comm_hook` is for GPUs alone.
        trainer.strategy.model.register_comm_hook(self, SlowLink.reduce)

    def reduce(self, bucket: distributed.GradBucket) -> torch.futures.Future[torch.Tensor]:
        gradient = bucket.buffer().div_(PROCESSES)
        self.bytes_sent += gradient.nbytes

        def arrive(_: Any) -> torch.Tensor:
            with self.wire:
                time.sleep(8 * gradient.nbytes / self.bits_a_second)
            return gradient

        return distributed.all_reduce(gradient, async_op=True).get_future().then(arrive)


class Module(pl.LightningModule):
    def __init__(self, recipe: SmallRecipe) -> None:
        super().__init__()
        self.recipe, self.model = recipe, recipe.model()

    def training_step(self, batch: list[torch.Tensor], index: int) -> torch.Tensor:
        return loss_of(self.model, *batch)

    def configure_optimizers(self) -> Any:
        optimizer = self.recipe.optimizer(self.parameters(), lr=self.recipe.rate)
        rates = torch.optim.lr_scheduler.LambdaLR(optimizer, self.recipe.rate_factor)
        return [optimizer], [{"scheduler": rates, "interval": "step"}]


def fit(recipe: SmallRecipe, link: str, way: str, seed: int) -> Run:
    """No forward passes are merged, as none are where one batch fills a GPU."""
    pl.seed_everything(seed, verbose=False)
    module, slow, ours = Module(recipe), SlowLink(LINKS[link]), None
    if way != "plain":
        fixed = AcceleratedBatch(4 * PROCESSES * recipe.batch_size) if way == "fixed" else None
        ours = TSABatchCallback(fixed, keep_recipe=True)
    trainer = pl.Trainer(
        accelerator="cpu",
        devices=PROCESSES,
        strategy="ddp",
        max_steps=recipe.steps,
        callbacks=[*filter(None, [ours]), *([slow] if math.isfinite(LINKS[link]) else [])],
        logger=False,
        enable_checkpointing=False,
        enable_model_summary=False,
        enable_progress_bar=False,
    )
    loader = DataLoader(TensorDataset(*recipe.training_set()), recipe.batch_size, shuffle=True)
    distributed.barrier()
    started = time.perf_counter()
    trainer.fit(module, loader)
    return {
        "seconds": time.perf_counter() - started,
        "loss": validation_loss(module.model, recipe.data()[1]),
        "updates": ours.updates if ours else trainer.global_step,
        "bytes": slow.bytes_sent,
        "summary": str(ours.summary) if ours else "",
    }


def run(results: Results, link: str, way: str, seed: int, rate: float) -> Run:
    """Both processes call it, and the first one writes. They have equal losses."""
    key: dict[str, Any] = {"link": link, "way": way, "seed": seed, "rate": rate}
    if not results.find(**key):
        made = fit(replace(RECIPE, rate=rate), link, way, seed)
        if distributed.get_rank() == 0:
            results.get(lambda: made, **key)
        distributed.barrier()
    return results.find(**key)[0]


def work(rank: int, options: argparse.Namespace, folder: str) -> None:
    os.environ["LOCAL_RANK"] = str(rank)
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    logging.disable(logging.INFO)
    distributed.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
    results = Results(options.results)
    # The first fit of a process pays for imports.
    fit(replace(RECIPE, steps=20), "loopback", "fixed", 0)
    at = partial(run, results, "loopback", seed=0)
    rates = {
        way: tuned(lambda rate, way=way: at(way, rate=rate)["loss"], RECIPE.rate)
        for way in ("plain", "fixed")
    }
    rates["tsa"] = rates["plain"]
    runs: dict[tuple[str, str], list[Run]] = {key: [] for key in product(LINKS, WAYS)}
    for seed in options.seeds:
        for (link, way), found in runs.items():
            found.append(run(results, link, way, seed, rates[way]))
    if rank == 0:
        print_tables(runs)
    distributed.destroy_process_group()


def modelled_time(gpus: int, node_gbits: float, updates: float) -> float:
    """Our time over plain DDP's, for one recipe that is spread over ever more A100s.

    A transformer of 350 million weights takes 2¹⁹ tokens a step, and sends 32-bit gradients.
    Plain DDP hides its all-reduce behind the backward pass. Ours comes after it, once an update.
    """
    weights, tokens, flops, memory_bytes = 350e6, 2**19, 150e12, 1.5e12
    passes = 6 * weights * tokens / gpus / flops
    optimizer, summing = 28 * weights / memory_bytes, 12 * weights / memory_bytes
    # Eight GPUs share a node, and NVLink within it.
    link_bytes = 230e9 if gpus <= 8 else node_gbits * 1e9 / 8
    all_reduce = 2 * (gpus - 1) * (4 * weights / gpus / link_bytes + 5e-6)
    plain = passes + max(0.0, all_reduce - 2 / 3 * passes) + optimizer
    return (passes + summing + updates * (all_reduce + optimizer)) / plain


def print_tables(runs: dict[tuple[str, str], list[Run]]) -> None:
    rows = []
    for link, bits in LINKS.items():
        for way, label in WAYS.items():
            own, plain = runs[link, way], runs[link, "plain"]
            on_wire = mean(8 * run["bytes"] / bits for run in own)
            seconds = [f"{mean(run['seconds'] for run in own):.1f}", f"{on_wire:.1f}"]
            shares = [f"{ratio(own, plain, name):.2f}" for name in ("updates", "seconds")]
            rows.append([link, label, *seconds, *shares, percent(ratio(own, plain, "loss") - 1)])
    print_table(["link", "way", "seconds", "of which delay", "updates", "time", "loss"], rows, 2)
    measured = ratio(runs["loopback", "tsa"], runs["loopback", "plain"], "updates")
    cases = [(gbits, updates) for gbits in (1600, 100) for updates in (0.5, measured)]
    print("A model, not a measurement:\n")
    print_table(
        ["GPUs", *(f"{gbits:,} Gbit/s, {updates:.2f} of the updates" for gbits, updates in cases)],
        [[str(n), *(f"{modelled_time(n, *c):.2f}" for c in cases)] for n in (8, 32, 128, 512)],
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("results", type=Path, help="a JSONL file that keeps the finished runs")
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3, 4])
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(work, (options, folder), PROCESSES)


if __name__ == "__main__":
    main()

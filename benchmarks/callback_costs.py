"""What TSABatchCallback costs in time and in memory, beside plain Lightning.

    python benchmarks/callback_costs.py [--device cuda] [time] [frozen] [memory]

docs/benchmarks.md has the figures and the method.
"""

import argparse
import logging
import os
import re
import statistics
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.data import DataLoader, TensorDataset

from tsa import TSABatchCallback
from tsa.schedules import AutoTSA, Constant, InnerProduct, RecipeTSA

BATCH, CONTEXT, SYMBOLS = 32, 16, 65
WIDE, DEEP = 1024, 16
STEPS = 600


class RecipeAtFour(RecipeTSA):
    """The rule with all that it measures, held at k = 4, which so short a run would not reach."""

    def take(self, recipe_steps: float) -> None:
        super().take(4)


MEMORY_CASES: dict[str, Callable[[], TSABatchCallback | None]] = {
    "plain": lambda: None,
    "a fixed batch of four passes": lambda: TSABatchCallback(Constant(4 * BATCH)),
    "the same, keeping the recipe": lambda: TSABatchCallback(Constant(4 * BATCH), keep_recipe=True),
    "tsa_recipe": lambda: TSABatchCallback(RecipeAtFour()),
    "tsa_recipe, micro_batch=auto": lambda: TSABatchCallback(RecipeAtFour(), micro_batch="auto"),
    "tsa_auto": lambda: TSABatchCallback(AutoTSA(2 * BATCH)),
    "tsa_auto, setting the step size": lambda: TSABatchCallback(set_step_size=True),
    "inner_product": lambda: TSABatchCallback(InnerProduct(n0=2, max_batch=2)),
}


class Transformer(nn.Module):
    """Two layers of width 48."""

    def __init__(self) -> None:
        super().__init__()
        self.symbols = nn.Embedding(SYMBOLS, 48)
        layer = nn.TransformerEncoderLayer(48, 4, 192, 0.0, batch_first=True, norm_first=True)
        self.layers = nn.TransformerEncoder(layer, 2, enable_nested_tensor=False)
        self.head = nn.Linear(48, SYMBOLS)

    def forward(self, symbols: Tensor) -> Tensor:
        return self.head(self.layers(self.symbols(symbols))).transpose(1, 2)


class Recipe(pl.LightningModule):
    def __init__(self, network: nn.Module, optimizer: Callable[..., Any] | None = None) -> None:
        super().__init__()
        self.network = network
        self.optimizer = optimizer or torch.optim.AdamW

    def training_step(self, batch: list[Tensor], batch_idx: int) -> Tensor:
        return functional.cross_entropy(self.network(batch[0]), batch[1])

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self.optimizer(self.parameters(), lr=1e-3)


def text(steps: int) -> DataLoader:
    symbols = torch.randint(SYMBOLS, (steps * BATCH, CONTEXT), generator=torch.manual_seed(0))
    return DataLoader(TensorDataset(symbols, symbols.roll(1, 1)), BATCH, shuffle=True)


def trainer(device: str, callback: pl.Callback | None, *others: pl.Callback, **options: Any) -> Any:
    logging.getLogger("pytorch_lightning").setLevel(logging.ERROR)
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    logging.getLogger("lightning_fabric").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module=".*lightning")
    quiet = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
    settings = {"accelerator": device, "devices": 1, **dict.fromkeys(quiet, False), **options}
    return pl.Trainer(callbacks=[*filter(None, [callback]), *others], **settings)


class Turns(pl.Callback):
    """Times each step of a run, and then lets the next run take one."""

    def __init__(self, own: threading.Semaphore, following: threading.Semaphore) -> None:
        self.own, self.following = own, following
        self.seconds: list[float] = []
        self.started = 0.0

    def on_train_batch_end(self, trainer: Any, module: Any, *_: Any) -> None:
        if module.device.type == "cuda":
            torch.cuda.synchronize()
        self.seconds.append(time.perf_counter() - self.started)
        self.following.release()
        self.own.acquire()
        self.started = time.perf_counter()


def compare(device: str, network: Callable[[], nn.Module], callbacks: dict[str, Any]) -> None:
    """The runs take turns step by step, since a machine's speed drifts within seconds."""
    batons = [threading.Semaphore(place == 0) for place in range(len(callbacks))]
    turns = [Turns(*pair) for pair in zip(batons, [*batons[1:], batons[0]], strict=True)]

    def run(callback: pl.Callback | None, turn: Turns) -> None:
        turn.own.acquire()
        torch.set_num_threads(1)
        try:
            trainer(device, callback, turn, max_epochs=1).fit(Recipe(network()), text(STEPS))
        finally:
            turn.following.release(STEPS + 1)

    with ThreadPoolExecutor(len(turns)) as pool:
        list(pool.map(run, callbacks.values(), turns))
    for name, turn in zip(callbacks, turns, strict=True):
        own, plain = turn.seconds[20:], turns[0].seconds[20:]
        ratio = statistics.median(a / b for a, b in zip(own, plain, strict=True))
        print(f"  {name}: {statistics.median(own) * 1e3:.2f} ms a step, {ratio - 1:+.1%}")


def time_at_one(device: str) -> None:
    print("A small transformer's step")
    callbacks = {
        "plain Lightning": None,
        "plain Lightning again": None,
        "keep_recipe at k = 1": TSABatchCallback(Constant(), keep_recipe=True),
        "a constant batch, without keep_recipe": TSABatchCallback(Constant()),
    }
    compare(device, Transformer, callbacks)


def time_with_frozen_weights(device: str) -> None:
    def network() -> nn.Module:
        small = Transformer()
        small.symbols = nn.Embedding(625_000, 48).requires_grad_(False)
        return small

    print("The same with 30 million frozen weights")
    callback = TSABatchCallback(AutoTSA(max_batch=BATCH))
    compare(device, network, {"plain Lightning": None, "tsa_auto": callback})


class Saver(pl.Callback):
    """Saves twice in a row, so that one of the two falls between updates where any can."""

    def on_train_batch_end(self, trainer: Any, *_: Any) -> None:
        if trainer.global_step in (trainer.max_steps - 3, trainer.max_steps - 2):
            with tempfile.TemporaryDirectory() as folder:
                trainer.save_checkpoint(f"{folder}/saved.ckpt")


def peak_bytes(device: str, case: str, optimizer: str) -> int:
    """Of this process, which must be a new one. For the CPU it needs Linux."""
    layers = [part for _ in range(DEEP) for part in (nn.Linear(WIDE, WIDE), nn.LayerNorm(WIDE))]
    inputs = torch.randn(40 * BATCH, WIDE)
    loader = DataLoader(TensorDataset(inputs, torch.randint(WIDE, (len(inputs),))), BATCH)
    module = Recipe(nn.Sequential(*layers), getattr(torch.optim, optimizer))
    callback = MEMORY_CASES[case]()
    trainer(device, callback, Saver(), max_steps=12).fit(module, loader)
    assert not case.startswith("tsa_recipe") or callback.updates == 3, "it did not take k = 4"
    if device == "cuda":
        return torch.cuda.max_memory_allocated()
    # Not getrusage, whose peak starts at the size of the parent process.
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def memory(device: str) -> None:
    def peak(case: str, optimizer: str) -> int:
        words = [sys.executable, __file__, "--device", device, "--peak-of", case, optimizer]
        # glibc then gives each tensor's memory back when it is freed.
        environment = {**os.environ, "MALLOC_MMAP_THRESHOLD_": "65536"}
        return int(subprocess.check_output(words, env=environment).split()[-1])

    size = 4 * DEEP * (WIDE + 3) * WIDE
    print(f"Peak beyond plain training, in sizes of the weights ({size >> 20} MB)")
    plain = {optimizer: peak("plain", optimizer) for optimizer in ("AdamW", "SGD")}
    for case in list(MEMORY_CASES)[1:]:
        optimizer = "SGD" if "step size" in case else "AdamW"
        print(f"  {case}: {(peak(case, optimizer) - plain[optimizer]) / size:.2f}", flush=True)


PARTS = {"time": time_at_one, "frozen": time_with_frozen_weights, "memory": memory}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=", ".join(PARTS))
    parser.add_argument("--device", default="cpu", choices=["cpu", "cuda"])
    parser.add_argument("--peak-of", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    if arguments.peak_of:
        print(peak_bytes(arguments.device, *arguments.peak_of))
    for part in () if arguments.peak_of else arguments.parts or PARTS:
        PARTS[part](arguments.device)

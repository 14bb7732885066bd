"""What tsa costs in time and in memory, for docs/measurements.md. Run it on an idle machine.

python benchmarks/costs.py [PART...] [--device cuda] [--results FOLDER]
"""

import argparse
import os
import random
import re
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from pathlib import Path
from typing import Any

import command_speed
import pytorch_lightning as pl
import torch
from methods import AcceleratedBatch
from padded_problems import bert, collate
from recipes import Recipe
from results import FOLDER, Results, percent, show, table
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset
from trainers import Module, quiet_trainer, silence
from transformers import BertForSequenceClassification

from tsa import TSABatchCallback, TSAOptimizer, unpad
from tsa.schedules import AutoTSA, Constant, RecipeTSA

BATCH, CONTEXT, SYMBOLS = 32, 16, 65
WIDE, DEEP = 1024, 16
STEPS = 600
# The first steps of a run are slow with or without the callback.
WARM_UP = 20


class RecipeAtFour(RecipeTSA):
    """The rule with all that it measures, held at k = 4, which so short a run would not reach."""

    def take(self, recipe_steps: float) -> None:
        super().take(4)


MEMORY_CASES: dict[str, Callable[[], TSABatchCallback | None]] = {
    "plain": lambda: None,
    "plain, inside": lambda: None,
    "`tsa_recipe`": lambda: TSABatchCallback(RecipeAtFour()),
    "`tsa_recipe`, merging": lambda: TSABatchCallback(RecipeAtFour(), micro_batch="auto"),
    "`tsa_recipe`, inside a step": lambda: TSABatchCallback(Constant(BATCH), keep_recipe=True),
    "`tsa_auto`": lambda: TSABatchCallback(AutoTSA(2 * BATCH)),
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
        return self.head(self.layers(self.symbols(symbols)))


SMALL = Recipe(None, Transformer, BATCH, STEPS, torch.optim.AdamW, 1e-3, "constant", 0)


def text(steps: int) -> DataLoader:
    generator = torch.Generator().manual_seed(0)
    symbols = torch.randint(SYMBOLS, (steps * BATCH, CONTEXT), generator=generator)
    return DataLoader(TensorDataset(symbols, symbols.roll(1, 1)), BATCH, True, generator=generator)


class Turns(pl.Callback):
    """Times each step of a run, and then lets the next run take one."""

    def __init__(self, own: threading.Semaphore, following: threading.Semaphore) -> None:
        self.own, self.following = own, following
        self.seconds: list[float] = []
        self.started = 0.0

    def on_train_start(self, *_: Any) -> None:
        self.started = time.perf_counter()

    def on_train_batch_end(self, trainer: Any, module: Any, *_: Any) -> None:
        if module.device.type == "cuda":
            torch.cuda.synchronize()
        self.seconds.append(time.perf_counter() - self.started)
        self.following.release()
        self.own.acquire()
        self.started = time.perf_counter()


def in_turns(
    device: str,
    network: Callable[[], nn.Module],
    callbacks: Sequence[pl.Callback | None],
) -> list[tuple[list[float], Tensor]]:
    """Each run's seconds by step, and its weights. They take turns, as a machine's speed drifts."""
    batons = [threading.Semaphore(place == 0) for place in range(len(callbacks))]
    turns = [Turns(*pair) for pair in zip(batons, [*batons[1:], batons[0]], strict=True)]

    def run(callback: pl.Callback | None, turn: Turns) -> tuple[list[float], Tensor]:
        turn.own.acquire()
        torch.set_num_threads(1)
        try:
            torch.manual_seed(0)
            module = Module(SMALL, network())
            quiet_trainer(device, callback, turn, max_epochs=1).fit(module, text(STEPS))
        finally:
            turn.following.release(STEPS + 1)
        return turn.seconds, nn.utils.parameters_to_vector(module.parameters())

    # The first fit of a process pays for imports.
    quiet_trainer(device, at_four(micro_batch="auto"), max_epochs=1).fit(Module(SMALL), text(8))
    with ThreadPoolExecutor(len(turns)) as pool:
        return list(pool.map(run, callbacks, turns))


def at_four(**arguments: Any) -> TSABatchCallback:
    return TSABatchCallback(Constant(4 * BATCH), keep_recipe=True, **arguments)


def added(seconds: list[float], plain: list[float]) -> str:
    own, plain = seconds[WARM_UP:], plain[WARM_UP:]
    ratio = statistics.median(a / b for a, b in zip(own, plain, strict=True))
    return f"{percent(ratio - 1)} of {statistics.median(plain) * 1e3:.1f} ms"


def time_at_one(device: str) -> dict[str, str]:
    callbacks = {
        "a second plain run": None,
        "`tsa_recipe` at k = 1": TSABatchCallback(RecipeTSA(max_batch=BATCH), micro_batch="auto"),
        "a constant batch, without `keep_recipe`": TSABatchCallback(Constant()),
    }
    (plain, weights), *others = in_turns(device, Transformer, [None, *callbacks.values()])
    found = {f"a step: {n}": added(run[0], plain) for n, run in zip(callbacks, others, strict=True)}
    is_same = torch.equal(others[1][1], weights)
    return found | {"the weights at k = 1": "the same bits" if is_same else "DIFFER"}


def time_to_find_no_padding(device: str) -> dict[str, str]:
    """Whole runs, since the checks fall on few steps."""
    callbacks = [TSABatchCallback(Constant(), None, m, keep_recipe=True) for m in (None, "auto")]
    (without, _), (looking, _) = in_turns(device, Transformer, callbacks)
    assert "no padding" in str(callbacks[1].summary)
    return {"a run: finding that there is no padding": percent(sum(looking) / sum(without) - 1)}


def time_of_a_small_padded_model(device: str) -> dict[str, str]:
    """Where unpadding stands aside, since it would not pay."""
    plain, ours = (bert(BertForSequenceClassification, 16, labels=2).to(device) for _ in range(2))
    unpadding, totals = unpad(ours), {plain: 0.0, ours: 0.0}
    for lengths in torch.randint(2, 32, (STEPS, 8)):
        samples = [{"input_ids": torch.randint(1, 99, (n,)), "labels": n % 2} for n in lengths]
        batch = {name: column.to(device) for name, column in collate(samples).items()}
        for model in random.sample([*totals], 2):
            started = time.perf_counter()
            (loss := model(**batch).loss).backward()
            loss.item()
            totals[model] += time.perf_counter() - started
    assert "small" in unpadding.summary.reason or "fill" in unpadding.summary.reason
    return {"a run: `tsa.unpad` standing aside": percent(totals[ours] / totals[plain] - 1)}


def time_beside_fused_adamw(device: str) -> dict[str, str]:
    """The optimizer's part alone, on 16 million weights."""

    def seconds(optimizer: torch.optim.Optimizer, k: int) -> float:
        started = time.perf_counter()
        for _ in range(k):
            optimizer.step()
        optimizer.param_groups[0]["params"][0][0, 0].item()
        return time.perf_counter() - started

    def fused() -> torch.optim.Optimizer:
        weights = [nn.Parameter(torch.zeros(WIDE, WIDE, device=device)) for _ in range(DEEP)]
        for each in weights:
            each.grad = torch.randn_like(each)
        return torch.optim.AdamW(weights, fused=True)

    found = {}
    for k in (3, 8):
        plain, ours = (
            fused(),
            TSAOptimizer(fused(), AcceleratedBatch(k), batch_size=1, verbose=False),
        )
        ratio = statistics.median(seconds(ours, k) / seconds(plain, k) for _ in range(25))
        found[f"{k} steps in one update, against {k} of a fused AdamW"] = percent(ratio - 1)
    return found


def time_with_frozen_weights(device: str) -> dict[str, str]:
    def network() -> nn.Module:
        small = Transformer()
        small.symbols = nn.Embedding(625_000, 48).requires_grad_(False)
        return small

    callback = TSABatchCallback(AutoTSA(max_batch=BATCH))
    (plain, _), (ours, _) = in_turns(device, network, [None, callback])
    return {"a step: `tsa_auto`, beside 30 million frozen weights": added(ours, plain)}


class Saver(pl.Callback):
    """Saves twice in a row, so that one of the two falls between updates where any can."""

    def on_train_batch_end(self, trainer: Any, *_: Any) -> None:
        if trainer.global_step in (trainer.max_steps - 3, trainer.max_steps - 2):
            with tempfile.TemporaryDirectory() as folder:
                trainer.save_checkpoint(f"{folder}/saved.ckpt")


def peak_bytes(device: str, case: str, saves: bool) -> int:
    """Of this process, which must be a new one. For the CPU it needs Linux."""
    layers = [part for _ in range(DEEP) for part in (nn.Linear(WIDE, WIDE), nn.LayerNorm(WIDE))]
    inputs = torch.randn(40 * BATCH, WIDE)
    loader = DataLoader(TensorDataset(inputs, torch.randint(WIDE, (len(inputs),))), BATCH)
    module = Module(SMALL, nn.Sequential(*layers))
    callback, parts = MEMORY_CASES[case](), 3 if "inside" in case else 1
    options = {"max_steps": 12, "accumulate_grad_batches": parts}
    quiet_trainer(device, callback, Saver() if saves else None, **options).fit(module, loader)
    assert "tsa_recipe" not in case or callback.updates == (3 if parts == 1 else 36)
    if device == "cuda":
        return torch.cuda.max_memory_allocated()
    # Not getrusage, whose peak starts at the size of the parent process.
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def memory(device: str) -> dict[str, str]:
    @cache
    def peak(case: str, saves: bool) -> int:
        words = [sys.executable, __file__, "--device", device, "--peak-of", case, str(int(saves))]
        # glibc then gives each tensor's memory back when it is freed.
        environment = {**os.environ, "MALLOC_MMAP_THRESHOLD_": "65536"}
        return int(subprocess.check_output(words, env=environment).split()[-1])

    size = 4 * DEEP * (WIDE + 3) * WIDE
    found = {}
    for case in list(MEMORY_CASES)[2:]:
        plain = "plain, inside" if "inside" in case else "plain"
        extra, saving = ((peak(case, s) - peak(plain, s)) / size for s in (False, True))
        found[f"memory: {case}"] = f"{extra:.2f} times the weights; {saving:.2f} while saving"
    return found


PARTS = {
    "time": time_at_one,
    "padding": time_to_find_no_padding,
    "aside": time_of_a_small_padded_model,
    "fused": time_beside_fused_adamw,
    "frozen": time_with_frozen_weights,
    "memory": memory,
    "step": command_speed.step,
    "wandb": command_speed.wandb,
    "large_batch": command_speed.large_batch,
    "report": command_speed.report,
}
PUBLISHED = ("time", "padding", "aside", "fused", "memory", "step")


def costs_table(device: str, parts: Iterable[str], folder: Path) -> str:
    results = Results("costs", folder)
    runs = [results.get(partial(PARTS[part], device), part=part, device=device) for part in parts]
    return table(["what", "cost"], (row for r in runs for row in r.items() if row[0] != "key"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=", ".join(PARTS))
    parser.add_argument("--device", default="cpu", choices=["cpu", "cuda"])
    parser.add_argument("--results", type=Path, default=FOLDER, help="a new one measures anew")
    parser.add_argument("--publish", action="store_true", help="put the table into the manual")
    parser.add_argument("--peak-of", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"{min(unknown)} is none of {', '.join(PARTS)}")
    silence()
    if options.peak_of:
        print(peak_bytes(options.device, options.peak_of[0], options.peak_of[1] == "1"))
    else:
        found = costs_table(options.device, options.parts or PUBLISHED, options.results)
        show("costs", found, options.publish)


if __name__ == "__main__":
    main()

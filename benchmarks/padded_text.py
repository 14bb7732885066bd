"""The time that unpadding saves, beside transformers' own ways to cut padding.

    python benchmarks/padded_text.py [--trainer lightning] [--recipes minilm] [--figure PNG]

Runs that benchmarks/results/padded_text.jsonl has are not made again. docs/time-saved.md has the
figures and the method.
"""

import argparse
import logging
import multiprocessing
import resource
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path
from statistics import mean
from typing import Any

import pytorch_lightning as pl
import torch
import transformers
from padded_recipes import IGNORED, PRETRAINED, RECIPES, Module, PaddedRecipe, collate
from results import Results, Run, percent, print_table, ratio, tuned
from torch.utils.data import DataLoader

from tsa import TSABatchCallback
from tsa.integrations.transformers import TSATrainer

METHODS = {
    "plain": "plain",
    "tsa": "**tsa**",
    "group_by_length": "`group_by_length`",
    "batch_rebalance": "`batch_rebalance`",
    "flattening": "flattening collator",
}
DECODERS = ("language_model", "distilgpt2")
TUNING_SEED, VALIDATIONS = 0, 5


class Recorder(pl.Callback, transformers.TrainerCallback):
    """Notes the validation loss by seconds of training, in either trainer."""

    def __init__(self, model: Any, held_out: list[Any], steps: int, device: str) -> None:
        self.model, self.steps, self.device = model, steps, device
        self.batches = [collate(held_out[i : i + 16]) for i in range(0, len(held_out), 16)]
        self.curve: list[tuple[float, float]] = []
        self.done = self.positions = self.real = 0
        self.seconds = 0.0
        model.register_forward_pre_hook(self.count, with_kwargs=True)

    def clock(self) -> float:
        if self.device == "cpu":
            return time.process_time()
        torch.cuda.synchronize()
        return time.perf_counter()

    def count(self, model: Any, _args: Any, batch: dict[str, Any]) -> None:
        if model.training and "attention_mask" in batch:
            masks = [batch["attention_mask"]]
            masks += [batch["labels"] != IGNORED] if model.config.is_encoder_decoder else []
            self.positions += sum(mask.numel() for mask in masks)
            self.real += sum(mask.sum() for mask in masks)

    def on_train_start(self, *_: Any, **__: Any) -> None:
        self.started = self.clock()

    def on_step_end(self, *_: Any, **__: Any) -> None:
        self.done += 1
        if self.done % max(100, self.steps // VALIDATIONS) == 0 or self.done == self.steps:
            self.seconds += self.clock() - self.started
            self.curve.append((self.seconds, self.validation_loss()))
            self.started = self.clock()

    on_train_begin, on_train_batch_end = on_train_start, on_step_end

    def on_train_end(self, *_: Any, **__: Any) -> None:
        """The two trainers give this hook other arguments."""

    @torch.no_grad()
    def validation_loss(self) -> float:
        counts = [int((batch["labels"] != IGNORED).sum()) for batch in self.batches]
        moved = ({k: v.to(self.device) for k, v in batch.items()} for batch in self.batches)
        losses = [float(self.model.eval()(**batch).loss) for batch in moved]
        self.model.train()
        return sum(loss * count for loss, count in zip(losses, counts, strict=True)) / sum(counts)


def in_lightning(recipe: PaddedRecipe, method: str, rate: float, recorder: Recorder) -> Any:
    ours = TSABatchCallback(keep_recipe=True, micro_batch="auto") if method == "tsa" else None
    loader = DataLoader(recipe.split()[0], recipe.batch_size, shuffle=True, collate_fn=collate)
    pl.Trainer(
        accelerator=recorder.device,
        devices=1,
        max_steps=recipe.steps,
        gradient_clip_val=1.0,
        callbacks=[*filter(None, [ours]), recorder],
        logger=False,
        enable_checkpointing=False,
        enable_model_summary=False,
        enable_progress_bar=False,
    ).fit(Module(recorder.model, rate), loader)
    return ours and ours.summary


def in_transformers(recipe: PaddedRecipe, method: str, rate: float, recorder: Recorder) -> Any:
    # In one process `batch_rebalance` can only share out one step's samples, so it gets parts.
    parts = min(4, recipe.batch_size // 4) if method == "batch_rebalance" else 1
    is_sampler = method in ("group_by_length", "batch_rebalance")
    with tempfile.TemporaryDirectory() as folder:
        args = transformers.TrainingArguments(
            folder,
            per_device_train_batch_size=recipe.batch_size // parts,
            gradient_accumulation_steps=parts,
            train_sampling_strategy=method if is_sampler else "random",
            max_steps=recipe.steps,
            learning_rate=rate,
            warmup_steps=recipe.steps // 10,
            weight_decay=0.01,
            seed=torch.initial_seed(),
            save_strategy="no",
            logging_strategy="no",
            disable_tqdm=True,
            use_cpu=recorder.device == "cpu",
        )
        collator = transformers.DataCollatorWithFlattening() if method == "flattening" else collate
        kind = TSATrainer if method == "tsa" else transformers.Trainer
        trainer = kind(recorder.model, args, collator, recipe.split()[0], callbacks=[recorder])
        trainer.remove_callback(transformers.PrinterCallback)
        trainer.train()
    return getattr(trainer, "summary", None)


TRAINERS = {"transformers": in_transformers, "lightning": in_lightning}


def fit(
    recipe: PaddedRecipe, trainer: str, method: str, rate: float, seed: int, device: str = "cpu"
) -> Run:
    transformers.set_seed(seed)
    recorder = Recorder(recipe.model(), recipe.split()[1], recipe.steps, device)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    summary = TRAINERS[trainer](recipe, method, rate, recorder)
    return {
        "loss": recorder.curve[-1][1],
        "seconds": recorder.seconds,
        "real": int(recorder.real) / (recorder.positions or 1),
        "memory": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before,
        "updates": summary.updates if summary else recipe.steps,
        "curve": recorder.curve,
        "summary": str(summary or ""),
    }


def run(results: Results, name: str, trainer: str, method: str, seed: int, rate: float) -> Run:
    def in_own_process() -> Run:
        """So that the peak of its memory is its own."""
        recipe = (RECIPES | PRETRAINED)[name]
        recipe.split()
        context = multiprocessing.get_context("fork")
        queue = context.SimpleQueue()
        job = context.Process(target=lambda: queue.put(fit(recipe, trainer, method, rate, seed)))
        job.start()
        job.join()
        assert job.exitcode == 0
        return queue.get()

    key = {"recipe": name, "trainer": trainer, "method": method, "seed": seed, "rate": rate}
    return results.get(in_own_process, **key)


def rate_of(results: Results, name: str, trainer: str, method: str) -> float:
    """Only grouping by length changes what a step holds, so it alone has a search of its own."""
    rate = (RECIPES | PRETRAINED)[name].rate
    if method != "group_by_length" or name in PRETRAINED:
        return rate
    at = partial(run, results, name, trainer, method, TUNING_SEED)
    return tuned(lambda rate: at(rate)["loss"], rate)


def print_runs(runs: dict[tuple[str, str], list[Run]]) -> None:
    rows = []
    for (name, method), found in runs.items():
        plain = runs[name, "plain"]
        losses = [each["loss"] / mean(r["loss"] for r in plain) - 1 for each in found]
        loss = f"{percent(mean(losses))} ({percent(min(losses))} to {percent(max(losses))})"
        shares = [f"{ratio(found, plain, key):.2f}" for key in ("seconds", "memory", "updates")]
        title = (RECIPES | PRETRAINED)[name].title
        if method == "plain":
            title += f", {mean(r['real'] for r in plain):.2f} real"
            shares = [f"{mean(r['seconds'] for r in plain):.0f} s", "", ""]
        rows.append([title if method == "plain" else "", METHODS[method], *shares, loss])
    print_table(["recipe", "method", "time", "memory", "updates", "loss"], rows, labels=2)


def draw(runs: dict[tuple[str, str], list[Run]], path: Path) -> None:
    import numpy as np
    from matplotlib.figure import Figure

    styles = {"plain": "0.4", "group_by_length": "#0072b2", "tsa": "#d55e00"}
    figure = Figure(figsize=(11.6, 3.2), layout="constrained")
    for name, panel in zip(RECIPES, figure.subplots(1, len(RECIPES)), strict=True):
        for method, colour in styles.items():
            seconds, losses = np.mean([r["curve"] for r in runs[name, method]], axis=0).T
            panel.plot(seconds, losses, "o-", markevery=[-1], color=colour, label=method)
            if method == "plain":
                panel.axhline(losses[-1], color=colour, linestyle=":", linewidth=1)
        panel.set(title=RECIPES[name].title, xlabel="seconds of training", xlim=(0, None))
        panel.spines[["top", "right"]].set_visible(False)
    figure.axes[0].set_ylabel("validation loss")
    figure.axes[0].legend(frameon=False)
    figure.savefig(path, dpi=130)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "--results", type=Path, default=Path(__file__).parent / "results/padded_text.jsonl"
    )
    parser.add_argument("--trainer", choices=TRAINERS, default="transformers")
    parser.add_argument("--recipes", nargs="+", choices=RECIPES | PRETRAINED, default=[*RECIPES])
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=[*METHODS])
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3])
    parser.add_argument("--figure", type=Path, help="of the four small recipes")
    options = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    logging.disable(logging.INFO)
    transformers.logging.set_verbosity_error()
    results, trainer = Results(options.results), options.trainer
    runs: dict[tuple[str, str], list[Run]] = {
        (name, method): []
        for name in options.recipes
        for method in dict.fromkeys(["plain", *options.methods])
        if method in ("plain", "tsa") or trainer == "transformers"
        if method != "flattening" or name in DECODERS
    }
    # The methods take turns, so that a drift in the machine's speed touches them alike.
    for seed in options.seeds:
        for (name, method), found in runs.items():
            rate = rate_of(results, name, trainer, method)
            found.append(run(results, name, trainer, method, seed, rate))
    print_runs(runs)
    if options.figure:
        draw(runs, options.figure)


if __name__ == "__main__":
    main()

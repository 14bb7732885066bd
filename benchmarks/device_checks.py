"""What benchmarks/gpu_check runs. Each check prints a line, and any failure gives exit status 1."""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import time
import traceback
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import costs
import pytorch_lightning as pl
import torch
from costs import BATCH, SMALL
from pretrained_problems import Logits
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.plugins import MixedPrecision
from pytorch_lightning.strategies import DDPStrategy, ModelParallelStrategy
from torch.testing import assert_close
from torch.utils.data import DataLoader
from trainers import Module, Stopwatch, quiet_trainer, run, silence
from transformers import BertConfig, BertForSequenceClassification, GPT2Config, GPT2LMHeadModel

from tsa import Constants, TSABatchCallback, schedules, unpad
from tsa.schedules import Constant, RecipeTSA

STEPS = 24


def text() -> DataLoader:
    samples = replace(SMALL, set_size=STEPS * BATCH).training_set()
    return DataLoader(samples, BATCH, shuffle=True, generator=torch.Generator().manual_seed(0))


def at_four(**arguments: Any) -> TSABatchCallback:
    return TSABatchCallback(Constant(4 * BATCH), keep_recipe=True, **arguments)


def trained(device: str, callback: Any, *others: Any, **options: Any) -> torch.Tensor:
    """Return the weights after a short run. The Trainer gets the options that are not popped."""
    torch.manual_seed(0)
    recipe = replace(SMALL, optimizer=options.pop("optimizer", SMALL.optimizer))
    module = options.pop("module", Module)(recipe)
    path, settings = options.pop("ckpt_path", None), {"max_steps": STEPS, "deterministic": True}
    quiet_trainer(device, callback, *others, **settings | options).fit(
        module, text(), ckpt_path=path
    )
    whole = (getattr(p, "full_tensor", p.detach)() for p in module.parameters())
    return torch.cat([weights.detach().flatten().cpu() for weights in whole])


def the_recipe_itself_has_the_weights_of_plain_lightning(device: str) -> None:
    ours = trained(device, TSABatchCallback(Constant(), keep_recipe=True))
    assert torch.equal(ours, trained(device, None))


def every_schedule_resumes_to_the_same_bits(device: str) -> None:
    for rule in vars(schedules).values():
        if isinstance(rule, type) and issubclass(rule, schedules.Schedule):
            with tempfile.TemporaryDirectory() as folder:
                saver = ModelCheckpoint(folder, "saved", every_n_train_steps=3)
                first, second = (
                    TSABatchCallback(rule(max_batch=4 * BATCH), Constants(1.0, 0.1, 1.0, 1.0))
                    for _ in range(2)
                )
                straight = trained(device, first, saver, enable_checkpointing=True, max_steps=5)
                resumed = trained(device, second, ckpt_path=f"{folder}/saved.ckpt", max_steps=5)
            assert torch.equal(straight, resumed), rule.__name__


def half_precision_is_read_unscaled_with_a_fused_optimizer(device: str) -> None:
    def terms(is_half: bool) -> dict[str, float]:
        callback = TSABatchCallback()
        scaler = torch.amp.GradScaler(device, init_scale=1024.0)
        plugins = [MixedPrecision("16-mixed", device, scaler)] if is_half else []

        fused = partial(torch.optim.AdamW, fused=True)
        trained(device, callback, plugins=plugins, optimizer=fused, max_steps=4)
        return callback.schedule.metrics()

    assert_close(terms(is_half=True), terms(is_half=False), rtol=0.1, atol=0)


def a_compiled_module_has_the_curvature_of_the_eager_one(device: str) -> None:
    class Unscheduled(Module):
        def configure_optimizers(self) -> torch.optim.Optimizer:
            return self.recipe.optimizers(self.model)[0]

    found = []
    backend = "inductor" if device == "cuda" else "aot_eager"
    for module in (lambda *parts: torch.compile(Unscheduled(*parts), backend=backend), Unscheduled):
        callback = TSABatchCallback(Constant(estimate="first_weights"), set_step_size=True)
        trained(device, callback, module=module, optimizer=torch.optim.SGD, max_steps=2)
        found.append(callback.constants.L)
    assert_close(*found, rtol=0.05, atol=0)


def running_out_of_memory_loses_nothing(device: str) -> None:
    class Greedy(Module):
        def training_step(self, batch: list[torch.Tensor], batch_idx: int) -> torch.Tensor:
            if len(batch[0]) > 2 * BATCH:
                torch.empty(2**48, device=self.device)
            return super().training_step(batch, batch_idx)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        joined = trained(
            device, at_four(micro_batch=4 * BATCH), module=Greedy, optimizer=torch.optim.SGD
        )
    assert any("ran out of memory" in str(warning.message) for warning in caught)
    assert_close(joined, trained(device, at_four(), optimizer=torch.optim.SGD), rtol=0, atol=1e-5)


def the_default_rules_wait_once_an_update(device: str) -> None:
    """Lightning's own waits, such as for each batch's copy, are not counted."""

    class Listener(pl.Callback):
        def on_train_batch_start(self, trainer: Any, *_: Any) -> None:
            if trainer.global_step == STEPS // 2:
                self.before = callback.updates
                torch.cuda.set_sync_debug_mode("warn")

    for callback in (TSABatchCallback(), TSABatchCallback(keep_recipe=True)):
        listener = Listener()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                quiet_trainer(device, callback, listener, max_steps=STEPS).fit(
                    Module(SMALL), text()
                )
            finally:
                torch.cuda.set_sync_debug_mode("default")
        waits = sum("ranks.py" in warning.filename for warning in caught)
        others = {w.filename for w in caught if re.search("tsa/optim/", w.filename)}
        assert 0 < waits <= callback.updates - listener.before and not others, (waits, others)


def unpadding_keeps_the_gradient(device: str) -> None:
    """Train a BERT that is wide enough for unpadding to pay on this device, under plain SGD."""
    width, rows = (768, 256) if device == "cuda" else (256, 16)
    no_dropout = {"hidden_dropout_prob": 0, "attention_probs_dropout_prob": 0}
    config = BertConfig(
        vocab_size=100,
        hidden_size=width,
        intermediate_size=4 * width,
        num_hidden_layers=2,
        num_attention_heads=4,
        **no_dropout,
    )

    def weights(is_unpadded: bool) -> torch.Tensor:
        torch.manual_seed(0)
        model = BertForSequenceClassification(config).to(device)
        unpadding = unpad(model) if is_unpadded else None
        optimizer = torch.optim.SGD(model.parameters(), 0.01)
        for lengths in (2 + 126 * torch.rand(4, rows, device=device) ** 3).long():
            mask = torch.arange(128, device=device) < lengths[:, None]
            tokens = torch.randint_like(mask, 1, 100, dtype=torch.long) * mask
            optimizer.zero_grad()
            model(tokens, attention_mask=mask.long(), labels=lengths % 2).loss.backward()
            optimizer.step()
        assert unpadding is None or unpadding.summary.padding_cut > 0.5, unpadding.summary
        return torch.nn.utils.parameters_to_vector(model.parameters())

    assert_close(weights(True), weights(False), rtol=0, atol=1e-5)


def updates_inside_a_step_are_those_of_a_smaller_batch(device: str) -> None:
    """Under plain SGD, a quarter of a step is a step at a quarter of the rate."""

    def slower(weights: Any, lr: float) -> torch.optim.Optimizer:
        return torch.optim.SGD(weights, lr=lr / 4)

    callback = TSABatchCallback(Constant(BATCH), keep_recipe=True)
    steps = {"accumulate_grad_batches": 4, "max_steps": STEPS // 4}
    ours = trained(device, callback, optimizer=torch.optim.SGD, **steps)
    assert callback.updates == STEPS
    assert_close(ours, trained(device, None, optimizer=slower), rtol=0, atol=1e-6)


def print_costs(device: str) -> None:
    """Time the default rule against the plain run, and print its peak memory."""
    cases = {"A small transformer": replace(SMALL, steps=200, decay="cosine")}
    if device == "cuda":
        config = GPT2Config(use_cache=False)
        gpt2 = replace(SMALL, model=lambda: Logits(GPT2LMHeadModel(config)), decay="cosine")
        cases["GPT-2 with 4 micro-batches"] = replace(
            gpt2, batch_size=1024, steps=60, micro_batches=4, rate=1e-4
        )
    for name, recipe in cases.items():
        # The first run pays for imports and for choosing kernels.
        choices = None, None, RecipeTSA()
        _, plain, ours = (run(recipe, each, 0, Stopwatch(), device) for each in choices)
        print(
            f"{name} takes {ours['seconds'] / plain['seconds']:.2f} of the time, on the same "
            f"samples. A plain step takes {plain['seconds'] / recipe.steps * 1e3:.0f} ms."
        )
    for what, cost in costs.memory(device).items():
        print(f"{what.capitalize()}: {cost}.")


class Sharded(Module):
    def configure_model(self) -> None:
        from torch.distributed._composable.fsdp import fully_shard

        fully_shard(self.model, mesh=self.device_mesh["data_parallel"])


def two_processes_accumulate_as_lightning_does_under_ddp_and_fsdp(device: str) -> None:
    if "LOCAL_RANK" not in os.environ:
        launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
        place = ["--master-addr=127.0.0.1", "--master-port=29517"]
        subprocess.run([*launcher, *place, __file__, "--device", device], check=True)
        return

    def faster(weights: Any, lr: float) -> torch.optim.Optimizer:
        return torch.optim.SGD(weights, lr=2 * lr)

    both: dict[str, Any] = {"devices": 2, "max_steps": -1, "max_epochs": 1}
    plain = trained(
        device, None, strategy=DDPStrategy(), optimizer=faster, accumulate_grad_batches=2, **both
    )
    sharding = ModelParallelStrategy(data_parallel_size=2, tensor_parallel_size=1)
    for strategy, module in ((DDPStrategy(), Module), (sharding, Sharded)):
        ours = trained(
            device, at_four(), strategy=strategy, module=module, optimizer=torch.optim.SGD, **both
        )
        assert_close(ours, plain, rtol=0, atol=1e-5)


def check(device: str, each: Callable[[str], None], obstacle: str | None = None) -> bool:
    started, name = time.perf_counter(), each.__name__.replace("_", " ")
    if obstacle:
        print(f"skipped  {name}: {obstacle}")
        return True
    try:
        each(device)
    except Exception:
        print(f"FAILED   {name}\n{traceback.format_exc()}", flush=True)
        return False
    print(f"ok       {name} ({time.perf_counter() - started:.0f} s)", flush=True)
    return True


def main() -> None:
    parser = argparse.ArgumentParser(prog="benchmarks/gpu_check")
    parser.add_argument("--device", default="cuda", choices=["cuda", "cpu"])
    parser.add_argument("--no-timing", action="store_true", help="only the checks")
    arguments = parser.parse_args()
    device = arguments.device
    silence()
    if device == "cuda" and not torch.cuda.is_available():
        sys.exit("torch finds no GPU. With --device cpu the checks run without one.")
    if "LOCAL_RANK" in os.environ:
        two_processes_accumulate_as_lightning_does_under_ddp_and_fsdp(device)
        return
    has_two = device == "cpu" or torch.cuda.device_count() > 1
    passed = [
        check(device, the_recipe_itself_has_the_weights_of_plain_lightning),
        check(device, every_schedule_resumes_to_the_same_bits),
        check(device, half_precision_is_read_unscaled_with_a_fused_optimizer),
        check(device, a_compiled_module_has_the_curvature_of_the_eager_one),
        check(device, running_out_of_memory_loses_nothing),
        check(device, unpadding_keeps_the_gradient),
        check(device, updates_inside_a_step_are_those_of_a_smaller_batch),
        check(
            device,
            the_default_rules_wait_once_an_update,
            None if device == "cuda" else "needs a GPU",
        ),
        check(
            device,
            two_processes_accumulate_as_lightning_does_under_ddp_and_fsdp,
            None if has_two else "needs two GPUs",
        ),
    ]
    torch.use_deterministic_algorithms(False)
    if not arguments.no_timing:
        print_costs(device)
    sys.exit(0 if all(passed) else 1)


if __name__ == "__main__":
    main()

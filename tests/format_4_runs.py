"""The runs whose checkpoints the release a572ad5 wrote into integrations/format_4."""

from functools import partial

import torch
from recipes import batches, one_cycle, sgd, train
from toys import Net

from tsa import TSABatchCallback, TSAOptimizer
from tsa.schedules import Constant, RecipeTSA

ADAM = partial(torch.optim.AdamW, lr=0.01)
# For each: the callback, the module's optimizer, the accumulation, and the batches before saving.
LIGHTNING = {
    "resized": (partial(TSABatchCallback, micro_batch=8), sgd(0.8), 1, 6),
    "between": (partial(TSABatchCallback, Constant(16), keep_recipe=True), one_cycle, 1, 6),
    "merged": (
        partial(TSABatchCallback, Constant(16), keep_recipe=True, micro_batch="auto"),
        one_cycle,
        1,
        6,
    ),
    "inside_sgd": (partial(TSABatchCallback, Constant(8), keep_recipe=True), sgd(), 4, 7),
    "inside_adam": (partial(TSABatchCallback, Constant(8), keep_recipe=True), ADAM, 4, 7),
    "default_inside": (partial(TSABatchCallback, keep_recipe=True), ADAM, 4, 3),
    "default_grown": (partial(TSABatchCallback, RecipeTSA(haste=30, min_batch=12)), ADAM, 1, 14),
}
# For each: the schedule, and the accumulation.
TRAINER = {"between": (Constant(16), 1), "default": (None, 4)}
LOOP = {"between": (Constant(16), 1), "inside": (Constant(8), 4), "default": (None, 4)}


def lightning_run(name, others=(), ckpt_path=None):
    callback, optimizer, each, _ = LIGHTNING[name]
    callback, module = callback(), Net(0.0, optimizer)
    options = {"max_epochs": 3, "accumulate_grad_batches": each}
    return callback, train(callback, module, others=others, ckpt_path=ckpt_path, **options)


def trainer_run(name, folder, resume=None):
    from tiny_transformers import trained

    schedule, each = TRAINER[name]
    settings = {"gradient_accumulation_steps": each, "save_strategy": "steps", "save_steps": 2}
    return trained(folder, schedule=schedule, settings=settings, resume=resume)


def loop_run(name, saved=None, stop=None):
    """It is saved after 7 batches. Return the model and the optimizer."""
    schedule, each = LOOP[name]
    torch.manual_seed(1)
    module, data = Net(0.0), list(batches())
    optimizer = TSAOptimizer(ADAM(module.parameters()), schedule, accumulate=each, verbose=False)
    if saved:
        module.load_state_dict(saved["model"])
        optimizer.load_state_dict(saved["optimizer"])
    for index, batch in enumerate(optimizer.batches(data)):
        if saved and index < 7:
            continue
        optimizer.zero_grad()
        module.loss(batch).backward()
        optimizer.step()
        if index == 6 and stop:
            stop({"model": module.state_dict(), "optimizer": optimizer.state_dict()})
    return module, optimizer

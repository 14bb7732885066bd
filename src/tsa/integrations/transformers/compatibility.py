"""The set-ups in which the Trainer is left alone, and those in which its batches are."""

import inspect

from transformers import Trainer


def unsupported(trainer: Trainer) -> str | None:
    """What takes the gradients or the optimizer's step out of reach, if anything does."""
    kind, args = trainer.accelerator.distributed_type.value, trainer.args
    sizes = [getattr(trainer, f"get_{name}_size", int)() for name in ("tp", "cp", "sp")]
    found = {
        "DeepSpeed": trainer.is_deepspeed_enabled,
        "FSDP": trainer.is_fsdp_enabled,
        kind: kind != "NO" and not kind.startswith("MULTI_"),
        "SageMaker's model parallelism": "SAGEMAKER_MODEL" in args.parallel_mode.name,
        "a model or a sequence that is split over processes": (
            max(sizes) > 1 or getattr(trainer, "is_distributed_loading_by_transformers", False)
        ),
    }
    return next((reason for reason, is_so in found.items() if is_so), None)


def regrouping_obstacle(trainer: Trainer) -> str | None:
    """What a check of `compute_loss` cannot see."""
    if trainer.neftune_noise_alpha is not None:
        return "NEFTune's noise depends on a batch's width"
    if trainer.args.n_gpu > 1:
        return "DataParallel takes a mean of each GPU's mean. Launch with torchrun instead"
    bases = type(trainer).__mro__
    for owner in (trainer, *bases[: bases.index(Trainer)]):
        code = getattr(inspect.unwrap(vars(owner).get("training_step", len)), "__code__", None)
        if code and ("backward" in code.co_names or "training_step" not in code.co_names):
            return "training_step makes a backward pass of its own. Override compute_loss instead"
    return None

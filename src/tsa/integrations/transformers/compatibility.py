"""The set-ups in which the Trainer keeps its own updates."""

from transformers import Trainer


def unsupported(trainer: Trainer) -> str | None:
    """What takes the gradients or the optimizer's step out of reach, if anything does."""
    kind, args = trainer.accelerator.distributed_type.value, trainer.args
    sizes = [getattr(trainer, f"get_{name}_size", int)() for name in ("tp", "cp", "sp")]
    found = {
        "DeepSpeed": trainer.is_deepspeed_enabled,
        "FSDP 1": trainer.is_fsdp_enabled and not getattr(trainer.accelerator, "is_fsdp2", False),
        kind: kind not in ("NO", "FSDP") and not kind.startswith("MULTI_"),
        "SageMaker's model parallelism": "SAGEMAKER_MODEL" in args.parallel_mode.name,
        "a model or a sequence that is split over processes": (
            max(sizes) > 1 or getattr(trainer, "is_distributed_loading_by_transformers", False)
        ),
    }
    return next((reason for reason, is_so in found.items() if is_so), None)

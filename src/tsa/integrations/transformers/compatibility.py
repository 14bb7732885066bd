"""The set-ups in which the Trainer keeps its own updates, or its whole steps."""

from transformers import Trainer

from tsa.integrations.user_code import EARLY_STOPPERS, PLATEAU_SCHEDULERS, has_class, user_hook
from tsa.optim.plan import Obstacle, user_code_obstacle

# Library code that is known to work with updates inside a step.
_LISTED = (
    "transformers.",
    "sentence_transformers.",
    *(f"trl.trainer.{name}_trainer" for name in ("sft", "dpo", "kto", "reward")),
    "trl.trainer.callbacks",
)
_AT_BOUNDARY = (
    *("on_step_begin", "on_substep_end", "on_pre_optimizer_step", "on_optimizer_step"),
    *("on_step_end", "training_step", "get_batch_samples", "_clip_grad_norm", "_get_grad_norm"),
)


def unsupported(trainer: Trainer) -> str | None:
    """Return what takes the gradients or the optimizer's step out of reach, if anything does."""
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


def generates(trainer: Trainer) -> bool:
    """Return True for GRPO and its like, which sample from weights that stand still in a step."""
    return any(
        kind.__module__.startswith("trl.")
        and not kind.__module__.startswith(_LISTED)
        and vars(kind).keys() & {"training_step", "_prepare_inputs"}
        for kind in type(trainer).__mro__
    )


def obstacle(trainer: Trainer) -> Obstacle | None:
    """Return what needs whole steps, if anything does."""
    if generates(trainer):
        return Obstacle("this trainer generates its samples once a step", is_final=True)
    owners = (trainer, *trainer.callback_handler.callbacks)
    return user_code_obstacle(user_hook(owners, _AT_BOUNDARY, _LISTED))


def judges_evaluations(trainer: Trainer) -> bool:
    """Return True if something may take the wait for an update for a plateau."""
    callbacks = trainer.callback_handler.callbacks
    return bool(
        trainer.args.metric_for_best_model
        or trainer.state.is_hyper_param_search
        or has_class([*callbacks, trainer.lr_scheduler], EARLY_STOPPERS | PLATEAU_SCHEDULERS)
        or user_hook(callbacks, ["on_evaluate"], _LISTED)
    )

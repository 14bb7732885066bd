"""What is known of the listed transformers models: their layers, and which positions they read."""

import re
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from tsa.unpadding.guards import features, has_foreign_hook, home

DECODERS = {"llama", "mistral", "qwen2", "qwen3", "gemma", "gemma2", "gemma3_text", "smollm3"}
DECODERS |= {"gpt2", "gpt_neox"}
ENCODERS = {"bert", "roberta", "xlm-roberta", "distilbert", "electra", "albert", "bart"}
_HEADS = {
    "pooled": "ForSequenceClassification",
    "tags": "ForTokenClassification",
    "tokens": "ForCausalLM|GPT2LMHeadModel|ForMaskedLM|ForConditionalGeneration",
    "none": "(?<!Head)(?<!Heads)Model$",
}
_ARGUMENTS = re.compile(
    "(decoder_)?(input_ids|inputs_embeds|attention_mask)|(token_type|position)_ids|(shift_)?labels"
    "|num_items_in_batch|use_cache|return_dict|output_(hidden_states|attentions)|fused_lm_head"
)
_TORCH_PARTS = {nn.Linear, nn.Embedding, nn.LayerNorm, nn.Dropout, nn.Identity, nn.ModuleList}
_TORCH_PARTS |= {nn.ModuleDict, nn.ParameterDict, nn.Tanh, nn.ReLU, nn.SiLU, nn.CrossEntropyLoss}
_PARTS = re.compile(
    r"transformers\.(activations|pytorch_utils)\.|peft\.(utils\.other|tuners\.lora\.layer)\."
    r"|(bitsandbytes\.nn\.modules|peft\.tuners\.lora\.bnb)\.Linear4bit"
)
_TRL = "trl.trainer.utils"
_CODE = (
    "torch.nn.",
    "transformers.",
    "peft.",
    "bitsandbytes.",
    "accelerate.utils.",
    "kernels.",
    _TRL,
)


def library_class(module: nn.Module) -> Any:
    """Return the transformers model class of which `module` is an instance, or None."""
    kinds = (each for each in type(module).__mro__ if hasattr(each, "config_class"))
    kind = next((each for each in kinds if each.__module__.startswith("transformers.")), None)
    return None if kind is None or "PreTrainedModel" in kind.__name__ else kind


def head_of(model: Any) -> str | None:
    """Return the kind of a listed model's head, or None if the model is not listed."""
    is_decoder, name = getattr(model.config, "is_decoder", False), library_class(model).__name__
    if model.config.model_type not in (DECODERS if is_decoder else DECODERS | ENCODERS):
        return None
    return next((head for head, pattern in _HEADS.items() if re.search(pattern, name)), None)


def linear_layers(module: Any, name: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the linear layers whose input `attention_mask` covers. One with LoRA counts as one."""
    if not any(features(module)):
        for key, child in module.named_children():
            yield from linear_layers(child, f"{name}.{key}")
    elif re.search(r"encoder_attn\.[kv]_proj" if ".decoder.layers" in name else r"\.\d+\.", name):
        yield name, module


def foreign_part(model: Any, inputs: dict[str, Any]) -> str | None:
    """Name the first thing in a listed model, or in its call, that might read the padding."""
    if unknown := [name for name in inputs if not _ARGUMENTS.fullmatch(name)]:
        return f"the argument {unknown[0]}"
    if not re.fullmatch(r"eager|sdpa|flash_attention_\d", model.config._attn_implementation):
        return "the attention function"
    if "_loss_function" in vars(model) or has_foreign_hook():
        return "a replaced loss function, or a hook on all modules,"
    for name, module in model.named_modules(prefix=type(model).__name__):
        # FSDP2 gives a module a subclass.
        kind = next(each for each in type(module).__mro__ if not each.__name__.startswith("FSDP"))
        is_listed = kind in _TORCH_PARTS or kind.__module__ == library_class(model).__module__
        is_listed = is_listed or bool(_PARTS.match(f"{kind.__module__}.{kind.__name__}"))
        is_listed &= home(module.forward).startswith(_CODE) and _home(module).startswith(_CODE)
        is_changed = module._compiled_call_impl or vars(module).get("lora_variant")
        if not is_listed or is_changed or has_foreign_hook(module):
            return f"the code or a hook of {name}"
    return None


def is_fused(model: Any, inputs: dict[str, Any]) -> bool:
    """Return True if the call goes to TRL's head, which returns only the labels' scores."""
    return bool(inputs.get("fused_lm_head")) and _home(model) == _TRL


def has_position_axis(model: Any, inputs: dict[str, Any]) -> bool:
    """Return True if the outputs hold values for positions that no label asks for."""
    names = ["output_hidden_states", "output_attentions"]
    names += ["use_cache"] if model.config.model_type in DECODERS else []
    is_asked = any(inputs.get(name, getattr(model.config, name, False)) for name in names)
    is_pooled = head_of(model) == "pooled" and not model.config.is_encoder_decoder
    return not is_fused(model, inputs) and (is_asked or not is_pooled)


def targets(model: Any, inputs: dict[str, Any]) -> Tensor | None:
    """Return the label that each position predicts, if the head has one for each."""
    labels, head = inputs.get("labels"), head_of(model)
    if labels is not None and head == "tokens" and model.config.model_type in DECODERS:
        return inputs.get("shift_labels", nn.functional.pad(labels[:, 1:], (0, 1), value=-100))
    return labels if head in ("tags", "tokens") and not model.config.is_encoder_decoder else None


def needed(model: Any, inputs: dict[str, Any], mask: Tensor) -> Tensor:
    """Return the positions to compute: those of the mask, and hidden ones that the head reads."""
    config, is_read = model.config, torch.zeros_like(mask)
    if (labels := targets(model, inputs)) is not None:
        is_read |= labels.to(mask.device) != -100
    if config.model_type in ENCODERS:
        is_read[:, 0] = True
    elif head_of(model) == "pooled":
        ids, places = inputs.get("input_ids"), torch.ones_like(mask).cumsum(1) - 1
        places *= True if ids is None or config.pad_token_id is None else ids != config.pad_token_id
        is_read.scatter_(1, places.argmax(1, keepdim=True), True)
    elif labels is None:
        # With left padding, the last padded position predicts the first token.
        is_read[:, :-1] = mask[:, 1:]
    if config._attn_implementation == "eager":
        # There a position that may attend to nothing attends to everything.
        is_read |= (is_read & ~mask).any(1, keepdim=True)
    return mask | is_read


def _home(module: nn.Module) -> str:
    """Return the home of a module's `forward`, under Accelerate's wrapper for mixed precision."""
    return home(vars(module).get("_original_forward", module.forward))

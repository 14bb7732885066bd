"""What is known of the listed transformers models: their layers, and which positions they read."""

import re
from inspect import isbuiltin
from typing import Any
from weakref import WeakSet

import torch
from torch import Tensor, nn

from tsa.unpadding.guards import features, has_foreign_hook, home

DECODERS = {"llama", "mistral", "qwen2", "qwen3", "gemma", "gemma2", "gemma3_text", "smollm3"}
DECODERS |= {"gpt2", "gpt_neox"}
ENCODERS = {"bert", "roberta", "xlm-roberta", "distilbert", "electra", "albert", "bart"}
# The first layers of a feed-forward block, whose rows stay gathered until its last.
WIDENING = re.compile(r"\.(gate_proj|up_proj|c_fc|dense_h_to_4h|intermediate\.dense|lin1|ffn$)")
# The models whose outputs go to listed code just now, which reads no padding and no logits.
READ_BY_LISTED_CODE: "WeakSet[nn.Module]" = WeakSet()
_HEADS = re.compile(
    "(?P<pooled>ForSequenceClassification)|(?P<tags>ForTokenClassification)"
    "|(?P<tokens>ForCausalLM|ForMaskedLM|LMHead)|(?P<other>(?<!Heads)Model$|ConditionalGeneration)"
)
_ARGUMENTS = re.compile(
    "(decoder_)?(input_ids|inputs_embeds|attention_mask)|(token_type|position)_ids|(shift_)?labels"
    "|num_items_in_batch|use_cache|return_dict|output_(hidden_states|attentions)|fused_lm_head"
)
_PARTS = re.compile(
    r"torch\.nn\..*\.(Linear|Embedding|LayerNorm|Dropout|Identity|ModuleList|\w+Dict|Tanh|ReLU"
    r"|SiLU|CrossEntropyLoss)$|(bitsandbytes\.nn\.modules|peft\.tuners\.lora\.bnb)\.Linear4bit"
    r"|transformers\.(activations|pytorch_utils)\.|peft\.(utils\.other|tuners\.lora\.layer)\."
)
_ATTENTIONS = re.compile(r"eager|sdpa|flash_attention_\d")
_TRL = "trl.trainer.utils"
_CODE = ("torch.", "transformers.", "kernels.", "peft.", "bitsandbytes.", "accelerate.utils.", _TRL)


def model_called_by(module: Any) -> Any:
    """Return the transformers model that a call of `module` runs, or None."""
    # sentence-transformers calls its model's `forward` directly, past any hook.
    is_wrapper = type(module).__module__ == "sentence_transformers.base.modules.transformer"
    model = module.model if is_wrapper else getattr(module, "_orig_mod", module)
    return model if _library_class(model) else None


def linear_layers(model: Any) -> dict[Any, str]:
    """Name the linear layers whose input `attention_mask` covers. One with LoRA counts as one."""
    layers, inside = {}, set()
    for name, module in model.named_modules(prefix="model"):
        pattern = r"encoder_attn\.[kv]_proj" if ".decoder.layers" in name else r"\.\d+\."
        if any(features(module)) and module not in inside and re.search(pattern, name):
            layers[module] = name
            inside.update(module.modules())
    return layers | ({model.get_output_embeddings(): "head"} if _head(model) == "tokens" else {})


def obstacle(caller: nn.Module, model: Any, inputs: dict[str, Any], is_asked: bool) -> str | None:
    """Return why the forward level could change what other code sees, or None."""
    if hasattr(caller, "_orig_mod"):
        return "the model is compiled, and each new count of tokens would compile it again"
    config, name = model.config, type(model).__name__
    if not (_head(model) and _ATTENTIONS.fullmatch(str(config._attn_implementation))):
        return f"{name} with {config._attn_implementation} attention is not a listed architecture"
    extras = ["output_hidden_states", "output_attentions"]
    extras += ["use_cache"] if config.model_type in DECODERS else []
    has_extras = any(inputs.get(each, getattr(config, each, False)) for each in extras)
    is_pooled = _head(model) == "pooled" and not (has_extras or config.is_encoder_decoder)
    is_unread = is_pooled or model in READ_BY_LISTED_CODE or returns_only_scores(model, inputs)
    if not (is_asked or is_unread):
        return "your code could read it. If it does not, use tsa.unpad(model, skip_forward=True)"
    parts, source = model.named_modules(prefix=name), _library_class(model).__module__
    foreign = [f"the code or a hook of {key}" for key, x in parts if not _is_listed(x, source)]
    foreign += [f"the argument {key}" for key in inputs if not _ARGUMENTS.fullmatch(key)]
    foreign += ["a hook on all modules"] if has_foreign_hook() else []
    return f"{foreign[0]} could read the padding" if foreign else None


def returns_only_scores(model: Any, inputs: dict[str, Any]) -> bool:
    """Return True if a language model's call gives its reader only what the labels score."""
    # TRL replaces `forward`, and Accelerate wraps that for mixed precision.
    forward = vars(model).get("_original_forward", model.forward)
    is_fused = inputs.get("fused_lm_head") and home(forward) == _TRL
    is_dict = inputs.get("return_dict", True) and model.config.return_dict
    return bool(_head(model) == "tokens" and is_dict and (is_fused or model in READ_BY_LISTED_CODE))


def targets(model: Any, inputs: dict[str, Any]) -> Any:
    """Return the label that each position predicts, or None if the head has none for each."""
    labels, head = inputs.get("labels", inputs.get("shift_labels")), _head(model)
    if labels is not None and head == "tokens" and model.config.model_type in DECODERS:
        return inputs.get("shift_labels", nn.functional.pad(labels[:, 1:], (0, 1), value=-100))
    return labels if head in ("tags", "tokens") else None


def needed(model: Any, inputs: dict[str, Any], mask: Tensor) -> Tensor:
    """Return the positions to compute: those of the mask, and hidden ones that the head reads."""
    config, labels = model.config, targets(model, inputs)
    is_read = torch.zeros_like(mask) if labels is None else labels.to(mask.device) != -100
    if config.model_type in ENCODERS:
        is_read[:, 0] = True
    elif _head(model) == "pooled":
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


def _library_class(module: nn.Module) -> Any:
    """Return the transformers model class of which `module` is an instance, or None."""
    kinds = (each for each in type(module).__mro__ if hasattr(each, "config_class"))
    kind = next((each for each in kinds if each.__module__.startswith("transformers.")), None)
    return None if kind is None or "PreTrainedModel" in kind.__name__ else kind


def _head(model: Any) -> str | None:
    """Return the kind of a listed model's head, or None if the model is not listed."""
    kinds = DECODERS if getattr(model.config, "is_decoder", False) else DECODERS | ENCODERS
    found = _HEADS.search(_library_class(model).__name__)
    return found.lastgroup if found and model.config.model_type in kinds else None


def _is_listed(part: nn.Module, source: str) -> bool:
    """Return True if `part` runs only known code: that of the model's `source`, or listed code."""
    # FSDP2 gives a module a subclass.
    kind = next(each for each in type(part).__mro__ if not each.__name__.startswith("FSDP"))
    is_known = kind.__module__ == source or _PARTS.match(f"{kind.__module__}.{kind.__name__}")
    if not is_known or vars(part).get("lora_variant") or has_foreign_hook(part):
        return False
    code = [x for x in (part.forward, *vars(part).values()) if callable(x)]
    # Gemma's activation is a `partial` of a built-in function.
    code = [x for x in code if not isbuiltin(getattr(x, "func", x))]
    return not part._compiled_call_impl and all(home(each).startswith(_CODE) for each in code)

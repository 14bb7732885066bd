"""A decoder-only transformer."""

import math
from typing import Annotated

from pydantic import Field
from torch import Tensor, nn
from torch.nn import functional

from tsa.errors import InputError
from tsa.models.classifier import Classifier, check_size
from tsa.value_types import Count, NonNegative


class GPT(Classifier):
    """GPT-2's layout without the biases: learned positions, and one table for input and output.

    A batch's loss is the mean over its tokens. Padding is on the right, where no token sees it.
    """

    def __init__(
        self,
        input_shape: tuple[int, ...],
        num_classes: int | None,
        width: Count = 64,
        layers: Annotated[int, Field(ge=1, le=1000)] = 2,
        heads: Count = 4,
        dropout: Annotated[float, Field(ge=0, lt=1)] = 0.0,
        l2: NonNegative = 0.0,
    ) -> None:
        super().__init__(num_classes, (), l2)
        if num_classes is None or len(input_shape) != 1:
            raise InputError("The model gpt needs windows of tokens. Use data=text.")
        if width % heads:
            raise InputError(f"model.width={width} must be a multiple of model.heads={heads}.")
        (context,) = input_shape
        check_size("gpt", width * (num_classes + context + layers * (12 * width + 2) + 1))
        self.tokens = nn.Embedding(num_classes, width)
        self.positions = nn.Embedding(context, width)
        self.dropout = nn.Dropout(dropout)
        self.blocks = nn.Sequential(*(Block(width, heads, dropout) for _ in range(layers)))
        self.norm = nn.LayerNorm(width, bias=False)
        for name, weights in self.named_parameters():
            if weights.dim() == 2:
                # What all the layers add to the residual stream should not grow with their number.
                terms = 2 * layers if name.endswith("_out.weight") else 1
                nn.init.normal_(weights, std=0.02 / math.sqrt(terms))

    def forward(self, inputs: Tensor) -> Tensor:
        """Return the logits of the token after each one, as (sample, position, token)."""
        stream = self.dropout(self.tokens(inputs) + self.positions.weight[: inputs.shape[1]])
        return functional.linear(self.norm(self.blocks(stream)), self.tokens.weight)


class Block(nn.Module):
    """Causal attention and a two-layer network, each after a norm and added to its input."""

    def __init__(self, width: int, heads: int, dropout: float) -> None:
        super().__init__()
        self.heads = heads
        self.attention_norm = nn.LayerNorm(width, bias=False)
        self.attention_in = nn.Linear(width, 3 * width, bias=False)
        self.attention_out = nn.Linear(width, width, bias=False)
        self.mlp_norm = nn.LayerNorm(width, bias=False)
        self.mlp_in = nn.Linear(width, 4 * width, bias=False)
        self.mlp_out = nn.Linear(4 * width, width, bias=False)
        # None of the attention weights is dropped, as the CPU's fused kernel cannot do that.
        self.dropout = nn.Dropout(dropout)

    def forward(self, stream: Tensor) -> Tensor:
        parts = self.attention_in(self.attention_norm(stream)).unflatten(2, (3, self.heads, -1))
        query, key, value = (part.transpose(1, 2) for part in parts.unbind(2))
        mixed = functional.scaled_dot_product_attention(query, key, value, is_causal=True)
        stream = stream + self.dropout(self.attention_out(mixed.transpose(1, 2).flatten(2)))
        hidden = functional.gelu(self.mlp_in(self.mlp_norm(stream)))
        return stream + self.dropout(self.mlp_out(hidden))

"""A population problem whose constants and optimum are known exactly."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from tsa.errors import InputError
from tsa.models.classifier import Model
from tsa.value_types import Positive


class Quadratic(Model):
    """F(x) = ½ xᵀHx, with H diagonal and evenly spaced from `ell` to `L`.

    A sample ξ has the loss F(x) + ξᵀx, so its gradient is ∇F plus ξ at every x. At the start each
    coordinate holds an equal fraction of F(x0) = `D`.
    """

    optimum = 0.0
    curvatures: Tensor

    def __init__(
        self,
        input_shape: tuple[int, ...],
        L: Positive = 1.0,
        ell: Positive = 0.1,
        D: Positive = 10.0,
    ) -> None:
        super().__init__()
        (dim,) = input_shape
        if ell > L:
            raise InputError(f"model.ell={ell:g} must not exceed model.L={L:g}.")
        if dim == 1 and ell != L:
            raise InputError("One dimension has one curvature. Raise data.dim, or set ell to L.")
        self.L, self.ell, self.D = float(L), float(ell), float(D)
        curvatures = torch.linspace(ell, L, dim, dtype=torch.float64)
        self.register_buffer("curvatures", curvatures.float())
        self.weight = nn.Parameter((2 * D / dim / curvatures).sqrt().float())

    def forward(self, noise: Tensor) -> Tensor:
        """Return the mean loss of these samples."""
        return noise.mean(0).addcmul(self.curvatures, self.weight, value=0.5).dot(self.weight)

    def training_step(self, batch: Sequence[Tensor], batch_idx: int = 0) -> Tensor:
        return self.forward(batch[0])

    def metrics(self, batch: Sequence[Tensor]) -> dict[str, Tensor]:
        return {"loss": self.forward(batch[0])}

    def known_constants(self) -> dict[str, float]:
        return {"L": self.L, "ell": self.ell, "D": self.D}

    def population_objective(self) -> float:
        """Return F at the present weights."""
        x = self.weight.detach().cpu().double()
        return float((self.curvatures.cpu() * x).dot(x)) / 2

"""The four numbers that the paper's bounds are written in."""

from dataclasses import asdict, dataclass

from tsa.errors import InputError
from tsa.schedules.checks import number


@dataclass(frozen=True)
class Constants:
    """Constants of the problem. One left as None is measured, if the schedule needs it.

    Attributes:
        L: Lipschitz constant of the gradient.
        ell: strong convexity constant.
        w: trace of the covariance of one sample's gradient.
        D: the objective at the start, less the optimum.
    """

    L: float | None = None
    ell: float | None = None
    w: float | None = None
    D: float | None = None

    def __post_init__(self) -> None:
        for name, value in self.known().items():
            label = f"constants.{name}"
            checked = (
                number(label, value, least=0) if name == "w" else number(label, value, above=0)
            )
            # A NumPy scalar would keep a checkpoint from opening with weights_only=True.
            object.__setattr__(self, name, checked)
        if self.L is not None and self.ell is not None and self.ell > self.L:
            raise InputError(
                f"constants.ell ({self.ell:g}) is greater than constants.L ({self.L:g}), but the "
                "least curvature cannot exceed the greatest. Lower ell or raise L."
            )

    def known(self) -> dict[str, float]:
        """Return the constants that have a value, by name."""
        return {name: value for name, value in asdict(self).items() if value is not None}

    def __getitem__(self, name: str) -> float:
        """Return the constant `name`, which must have a value."""
        value: float | None = getattr(self, name)
        if value is None:
            raise InputError(f"constants.{name} is needed, and was neither given nor measured.")
        return value

    def __str__(self) -> str:
        return ", ".join(f"{name} = {value:.6g}" for name, value in self.known().items())

"""Gradient accumulation that grows the batch as the gradient noise grows."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from tsa.errors import InputError
from tsa.schedules import Constants

if TYPE_CHECKING:
    from tsa.integrations.lightning.callback import TSABatchCallback
    from tsa.optim.optimizer import TSAOptimizer
    from tsa.optim.summary import Summary
    from tsa.training.trained_model import load_model, load_preprocessing
    from tsa.unpadding import Unpadding, UnpaddingSummary, unpad

__version__ = "0.4.0"
__all__ = [
    "Constants",
    "InputError",
    "Summary",
    "TSABatchCallback",
    "TSAOptimizer",
    "Unpadding",
    "UnpaddingSummary",
    "load_model",
    "load_preprocessing",
    "unpad",
]

# torch and Lightning take seconds to import, and --help, tsa-plan and tsa-report need neither.
_IMPORTED_ON_USE = {
    "Summary": "tsa.optim.summary",
    "TSABatchCallback": "tsa.integrations.lightning.callback",
    "TSAOptimizer": "tsa.optim.optimizer",
    "load_model": "tsa.training.trained_model",
    "load_preprocessing": "tsa.training.trained_model",
    "Unpadding": "tsa.unpadding",
    "UnpaddingSummary": "tsa.unpadding",
    "unpad": "tsa.unpadding",
}


def __getattr__(name: str) -> Any:
    if name not in _IMPORTED_ON_USE:
        raise AttributeError(f"module 'tsa' has no attribute {name!r}")
    return getattr(import_module(_IMPORTED_ON_USE[name]), name)

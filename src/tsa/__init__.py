"""SGD whose batch size grows by itself, when gradient noise starts to hold training back."""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from tsa.errors import InputError
from tsa.moved_modules import MovedModules
from tsa.schedules import Constants

if TYPE_CHECKING:
    from tsa.callbacks.batch import TSABatchCallback
    from tsa.training.trained_model import load_model, load_preprocessing

__version__ = "0.2.0"
__all__ = ["Constants", "InputError", "TSABatchCallback", "load_model", "load_preprocessing"]

sys.meta_path.append(MovedModules())


def __getattr__(name: str) -> Any:
    # Lightning takes seconds to import, and --help, tsa-plan and tsa-report do not need it.
    if name == "TSABatchCallback":
        from tsa.callbacks.batch import TSABatchCallback

        return TSABatchCallback
    if name in ("load_model", "load_preprocessing"):
        return getattr(import_module("tsa.training.trained_model"), name)
    raise AttributeError(f"module 'tsa' has no attribute {name!r}")

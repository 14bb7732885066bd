"""Keeps the module paths that a released document or `_target_` used importable."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

_MOVED = {
    "tsa.data.own": "tsa.data.own_dataset",
    "tsa.schedules.plan": "tsa.theory.planning",
    "tsa.schedules.theorems": "tsa.theory.theorems",
    "tsa.schedules.theory": "tsa.theory.bounds",
    "tsa.training.sweep": "tsa.launch.sweep",
}


class MovedModules(MetaPathFinder, Loader):
    """An old path gives the very module of the new one, so classes and pickles stay the same."""

    def find_spec(
        self, fullname: str, path: object = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        return ModuleSpec(fullname, self) if fullname in _MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(_MOVED[module.__name__])

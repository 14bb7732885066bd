"""Keeps each module path that a release had importable, under the file's present name."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "tsa.batching.reader": "tsa.batching.chunk_reader",
    "tsa.callbacks.accumulation": "tsa.stepping.accumulation",
    "tsa.callbacks.saved_state": "tsa.stepping.saved_state",
    "tsa.callbacks.stepping": "tsa.stepping.engine",
    "tsa.data.own": "tsa.data.own_dataset",
    "tsa.measure.constants": "tsa.measure.missing_constants",
    "tsa.models.fit": "tsa.models.size_checks",
    "tsa.models.own": "tsa.models.own_network",
    "tsa.report.text": "tsa.report.tables",
    "tsa.schedules.fast_forward": "tsa.theory.fast_forward",
    "tsa.schedules.plan": "tsa.theory.planning",
    "tsa.schedules.plan_text": "tsa.theory.plan_text",
    "tsa.schedules.theorems": "tsa.theory.theorems",
    "tsa.schedules.theory": "tsa.theory.bounds",
    "tsa.text": "tsa.text_decoding",
    "tsa.training.launch": "tsa.launch.hydra_task",
    "tsa.training.outside": "tsa.training.untrained_measures",
    "tsa.training.processes": "tsa.launch.processes",
    "tsa.training.signals": "tsa.launch.signals",
    "tsa.training.single_job": "tsa.launch.single_job",
    "tsa.training.sweep": "tsa.launch.sweep",
    "tsa.training.sweep_job": "tsa.launch.sweep_job",
}


class MovedModules(MetaPathFinder, Loader):
    """An old path gives the very module of the new one, so classes and pickles stay the same."""

    def find_spec(
        self, fullname: str, path: object = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        return ModuleSpec(fullname, self) if fullname in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(MOVED[module.__name__])

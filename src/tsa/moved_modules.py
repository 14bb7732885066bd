"""Keeps each module path that a release had importable, under the file's present name."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "tsa.batching.joining": "tsa.batching.pool",
    "tsa.batching.reader": "tsa.batching.chunk_reader",
    "tsa.callbacks.accumulation": "tsa.optim.accumulator",
    "tsa.callbacks.base": "tsa.integrations.lightning.base",
    "tsa.callbacks.batch": "tsa.integrations.lightning.callback",
    "tsa.callbacks.compatibility": "tsa.integrations.lightning.compatibility",
    "tsa.callbacks.due_steps": "tsa.integrations.lightning.merging",
    "tsa.callbacks.fit": "tsa.integrations.lightning.fit",
    "tsa.callbacks.loader_access": "tsa.integrations.lightning.internals",
    "tsa.callbacks.recipe_batches": "tsa.integrations.lightning.merging",
    "tsa.callbacks.recipe_clock": "tsa.integrations.lightning.recipe_fit",
    "tsa.callbacks.recipe_loader": "tsa.integrations.lightning.recipe_fit",
    "tsa.callbacks.resume_access": "tsa.integrations.lightning.internals",
    "tsa.callbacks.same_data": "tsa.batching.same_data",
    "tsa.callbacks.saved_state": "tsa.optim.saved_state",
    "tsa.callbacks.step_logs": "tsa.integrations.lightning.step_logs",
    "tsa.callbacks.stepping": "tsa.optim.feedback",
    "tsa.callbacks.trainer_access": "tsa.integrations.lightning.internals",
    "tsa.callbacks.update_clock": "tsa.integrations.lightning.resized_fit",
    "tsa.data.own": "tsa.data.own_dataset",
    "tsa.measure.constants": "tsa.measure.missing_constants",
    "tsa.measure.split_trial": "tsa.measure.loss_check",
    "tsa.models.fit": "tsa.models.size_checks",
    "tsa.models.own": "tsa.models.own_network",
    "tsa.report.text": "tsa.report.tables",
    "tsa.schedules.fast_forward": "tsa.theory.fast_forward",
    "tsa.schedules.plan": "tsa.theory.planning",
    "tsa.schedules.plan_text": "tsa.theory.plan_text",
    "tsa.schedules.theorems": "tsa.theory.theorems",
    "tsa.schedules.theory": "tsa.theory.bounds",
    "tsa.stepping.acceleration": "tsa.optim.acceleration",
    "tsa.stepping.accumulation": "tsa.optim.accumulator",
    "tsa.stepping.carry_over": "tsa.optim.scaling",
    "tsa.stepping.cut_passes": "tsa.integrations.lightning.micro_batches",
    "tsa.stepping.engine": "tsa.optim.feedback",
    "tsa.stepping.joined_passes": "tsa.integrations.lightning.merging",
    "tsa.stepping.recipe_steps": "tsa.optim.controller",
    "tsa.stepping.saved_state": "tsa.optim.saved_state",
    "tsa.text": "tsa.text_decoding",
    "tsa.training.launch": "tsa.launch.hydra_task",
    "tsa.training.outside": "tsa.training.untrained_measures",
    "tsa.training.overhead": "tsa.integrations.lightning.internals",
    "tsa.training.processes": "tsa.launch.processes",
    "tsa.training.signals": "tsa.launch.signals",
    "tsa.training.single_job": "tsa.launch.single_job",
    "tsa.training.sweep": "tsa.launch.sweep",
    "tsa.training.sweep_job": "tsa.launch.sweep_job",
}
_FORMER_PACKAGES = ("tsa.callbacks", "tsa.stepping")


class MovedModules(MetaPathFinder, Loader):
    """An old path gives the very module of the new one, so classes and pickles stay the same."""

    def find_spec(
        self, fullname: str, path: object = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if fullname in _FORMER_PACKAGES:
            return ModuleSpec(fullname, None, is_package=True)
        return ModuleSpec(fullname, self) if fullname in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(MOVED[module.__name__])

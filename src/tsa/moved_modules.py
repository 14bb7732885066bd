"""Keeps each module path that a release had importable, under the file's present name."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

# Each present module of tsa, and the paths that releases had for it or for a part of it.
_FORMER_PATHS = {
    "batching.chunk_reader": "batching.reader",
    "batching.same_data": "callbacks.same_data",
    "config.schema": "config.directions config.types",
    "config.target_schemas": "config.data_schemas config.model_schemas",
    "data.classes": "data.task",
    "data.own_dataset": "data.own",
    "data.table": "data.table_samples",
    "data.table_layout": "data.table_rows",
    "files.text": "code_pages text text_decoding",
    "files.unpacking": "data.folders unpacking",
    "integrations.lightning.base": "callbacks.base",
    "integrations.lightning.callback": "callbacks.batch",
    "integrations.lightning.compatibility": "callbacks.compatibility",
    "integrations.lightning.concatenation": "batching.joining batching.pool",
    "integrations.lightning.fit": "callbacks.fit",
    "integrations.lightning.internals": (
        "callbacks.loader_access callbacks.resume_access callbacks.trainer_access training.overhead"
    ),
    "integrations.lightning.merging": (
        "callbacks.due_steps callbacks.recipe_batches stepping.joined_passes"
    ),
    "integrations.lightning.micro_batches": "stepping.cut_passes",
    "integrations.lightning.pace": "measure.pace",
    "integrations.lightning.rechecks": "batching.rechecks",
    "integrations.lightning.recipe_fit": "callbacks.recipe_clock callbacks.recipe_loader",
    "integrations.lightning.resized_fit": "callbacks.update_clock",
    "integrations.lightning.step_logs": "callbacks.step_logs",
    "launch.hydra_task": "training.launch",
    "launch.job_folders": "launch.outdated",
    "launch.processes": "training.processes",
    "launch.signals": "training.signals",
    "launch.single_job": "training.single_job",
    "launch.sweep": "launch.search training.sweep",
    "launch.sweep_job": "training.sweep_job",
    "measure.buckets": "measure.packs",
    "measure.loss_check": "measure.split_trial",
    "measure.measured_model": "measure.subject",
    "measure.missing_constants": "measure.constants",
    "models.base": "models.sgd models.validated",
    "models.own_network": "models.own",
    "models.size_checks": "models.fit",
    "optim.acceleration": "stepping.acceleration",
    "optim.accumulator": "callbacks.accumulation stepping.accumulation",
    "optim.controller": "stepping.recipe_steps",
    "optim.feedback": "callbacks.stepping stepping.engine",
    "optim.saved_state": "callbacks.saved_state stepping.saved_state",
    "optim.scaling": "stepping.carry_over",
    "report.budgets": "report.costs",
    "report.figures": "report.terms_figure",
    "report.leaderboard": "report.document report.leaderboard_figure",
    "report.recipe_section": "report.recipe_figure",
    "report.style": "report.log_ticks",
    "report.tables": "report.text",
    "report.targets": "report.held_out",
    "runs.own_files": "launch.file_digests report.code_versions",
    "theory.bounds": "schedules.theory",
    "theory.fast_forward": "schedules.fast_forward",
    "theory.plan_text": "schedules.plan_text",
    "theory.planning": "schedules.plan",
    "theory.theorems": "schedules.theorems",
    "training.checkpoints": "training.new_fixed_size",
    "training.evaluation": "training.averaged_weights training.run_objective",
    "training.metrics": "training.held_out_scores training.logged_values",
    "training.monitor": "training.save_times",
    "training.recorder": "training.progress",
    "training.run": "training.assembly",
    "training.stopping": "training.run_length training.standing training.stop_request",
    "training.tracking": "training.wandb_access",
    "training.trained_model": "training.outside training.untrained_measures",
    "training.trainer": "training.late_hooks training.lightning_packages training.trainer_setup",
}
MOVED = {f"tsa.{old}": f"tsa.{new}" for new, olds in _FORMER_PATHS.items() for old in olds.split()}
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

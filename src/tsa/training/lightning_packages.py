"""Lightning is two packages, `lightning.pytorch` and `pytorch_lightning`, whose classes do not mix.

A run uses the package of its module, and brings everything else over to it.
"""

import importlib
from types import ModuleType
from typing import Any

from tsa.integrations.lightning.hooks import PACKAGES


def package_of(instance: object) -> ModuleType:
    is_unified = any(c.__module__.startswith("lightning.") for c in type(instance).__mro__)
    return importlib.import_module("lightning.pytorch" if is_unified else "pytorch_lightning")


def is_a(instance: object, class_name: str) -> bool:
    """Whether it is an instance of either package's class of that name."""
    return any(
        cls.__name__ == class_name and cls.__module__.startswith(PACKAGES)
        for cls in type(instance).__mro__
    )


def in_package(node: Any, package: ModuleType) -> Any:
    """A config node whose `_target_`s name Lightning's classes from `package`."""
    if isinstance(node, list):
        return [in_package(item, package) for item in node]
    if not isinstance(node, dict):
        return node
    node = {key: in_package(value, package) for key, value in node.items()}
    for prefix in PACKAGES:
        if str(node.get("_target_")).startswith(prefix):
            return {**node, "_target_": f"{package.__name__}.{node['_target_'][len(prefix) :]}"}
    return node


def accepted_by(package: ModuleType, callback: Any) -> Any:
    """The callback, which the package's Trainer now takes for one of its own."""
    if not isinstance(callback, package.Callback):
        own = type(callback)
        callback.__class__ = type(own.__name__, (own, package.Callback), {})
    return callback

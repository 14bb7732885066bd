"""Updates the config of a run folder that an earlier release wrote, as the folder is read."""

from typing import Any

_MOVED_TARGETS = {"tsa.data.own.OwnDataset": "tsa.data.own_dataset.OwnDataset"}


def migrated(node: Any) -> Any:
    """Return a stored config in which each `_target_` has its present path."""
    if isinstance(node, list):
        return [migrated(item) for item in node]
    if not isinstance(node, dict):
        return node
    node = {key: migrated(value) for key, value in node.items()}
    if moved := _MOVED_TARGETS.get(str(node.get("_target_"))):
        node["_target_"] = moved
    return node

"""Tells apart runs that were made with different versions of the user's own files."""

import hashlib
import json
from collections import defaultdict
from collections.abc import Sequence

from tsa.runs.own_files import read_own_files
from tsa.runs.reader import Run


def by_version(runs: Sequence[Run]) -> dict[str | None, list[Run]]:
    """`runs` under a short digest of their files, or all under None if none is known to differ."""
    groups: dict[str | None, list[Run]] = defaultdict(list)
    for run in runs:
        record = read_own_files(run.folder)
        digest = hashlib.sha256(json.dumps(record, sort_keys=True).encode()).hexdigest()[:6]
        groups[digest if record else "unknown"].append(run)
    return groups if len(groups.keys() - {"unknown"}) > 1 else {None: list(runs)}


def edited_files(runs: Sequence[Run]) -> list[str]:
    """The files of which `runs` used more than one version."""
    versions = defaultdict(set)
    for run in runs:
        for name, digests in read_own_files(run.folder).items():
            versions[name].update(digests)
    return sorted(name for name, digests in versions.items() if len(digests) > 1)

"""tsa-eval: scores a run's checkpoint."""

import argparse
import json
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

from tsa.cli.plain_errors import plain_errors
from tsa.config.composed import stored_values
from tsa.runs.writer import with_null_for_nan

_SCORES = {
    "loss": "loss {:.6g}",
    "accuracy": "accuracy {:.2%}",
    "rmse": "RMSE {:.6g}",
    "mae": "MAE {:.6g} in the target's units",
}
_SPLITS = {
    "test": "Test split",
    "val": "Validation split (there is no test split)",
    "train": "Training set (there is no test split)",
}


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="tsa-eval",
        description="The loss and accuracy of a run's checkpoint on the test split.",
    )
    parser.add_argument("run", type=Path, help="a run folder, or its last.ckpt or best.ckpt")
    parser.add_argument("--best", action="store_true", help="score best.ckpt, not last.ckpt")
    parser.add_argument("--json", action="store_true", help="print one JSON object, for scripts")
    arguments = parser.parse_args()
    folder, is_best = arguments.run, arguments.best
    if folder.name in ("last.ckpt", "best.ckpt") and not folder.is_dir():
        folder, is_best = folder.absolute().parents[1], is_best or folder.stem == "best"
    # What a user's code prints must not spoil the JSON.
    with plain_errors(), redirect_stdout(sys.stderr):
        # A wrong folder is refused before the seconds that Lightning takes to import.
        stored_values(folder)
        from tsa.training.trained_model import evaluate_run

        result = evaluate_run(folder, is_best)
    print(json.dumps(with_null_for_nan(result)) if arguments.json else _in_words(result))


def _in_words(result: dict[str, Any]) -> str:
    scores = [
        text.format(result[name]) for name, text in _SCORES.items() if result.get(name) is not None
    ]
    head = f"{_SPLITS[result['split']]}, at step {result['step']:,}"
    lines = [f"{head}: {', '.join(scores) or 'the module gives no loss'}."]
    return "\n".join(lines + [f"{k}: {x:.6g}" for k, x in result.get("metrics", {}).items()])

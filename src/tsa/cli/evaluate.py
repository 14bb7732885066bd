"""tsa-eval: the loss and accuracy of a run's checkpoint."""

import argparse
import json
import math
from pathlib import Path

from tsa.cli.plain_errors import plain_errors
from tsa.config.composed import stored_values


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="tsa-eval",
        description="The loss and accuracy of a run's checkpoint on the test split.",
    )
    parser.add_argument("run", type=Path, metavar="RUN", help="a run folder")
    parser.add_argument("--json", action="store_true", help="print one JSON object, for scripts")
    arguments = parser.parse_args()
    with plain_errors():
        # A wrong folder is refused before the seconds that Lightning takes to import.
        stored_values(arguments.run)
        from tsa.training.untrained_measures import evaluate_run

        result = evaluate_run(arguments.run)
    if arguments.json:
        print(
            json.dumps(
                {**result, "loss": result["loss"] if math.isfinite(result["loss"]) else None}
            )
        )
        return
    split = "Test split" if result["split"] == "test" else "Training set (there is no test split)"
    accuracy = "" if result["accuracy"] is None else f", accuracy {result['accuracy']:.2%}"
    print(f"{split}, at step {result['step']:,}: loss {result['loss']:.6g}{accuracy}.")

"""`experiment=critical_batch` on three problems, for docs/measurements.md.

python benchmarks/critical_batch.py [PROBLEM...] [--publish]
"""

import argparse
import csv
import subprocess
import sys
from functools import partial
from pathlib import Path

from results import FOLDER, Results, Run, show, table

FIXED = "fixed/4,fixed/16,fixed/64,fixed/256,fixed/1024"
PROBLEMS = {
    "quadratic": f"""data=quadratic model=quadratic data.w=30 stop.loss=0.1 stop.steps=600
    schedule={FIXED},tsa_auto,tsa_recipe_4x lr_schedule.scale=0.03125,0.0625,0.125,0.25,0.5,1,2""",
    "logistic_digits": f"""stop.loss=0.76 stop.steps=1000 schedule={FIXED},tsa_auto,tsa_recipe_4x
    lr_schedule.scale=0.125,0.25,0.5,1,2,4,8,16""",
    "mlp_digits_adamw": f"""model=mlp optimizer=adamw stop.loss=0.05 stop.steps=1500
    schedule={FIXED},tsa_recipe_4x lr_schedule.scale=2,4,8,16,32,64,128""",
}


def sweep(name: str, folder: Path) -> Run:
    """Its runs stay in `folder`, so that it goes on where it stopped."""
    words = ["experiment=critical_batch", *PROBLEMS[name].split(), f"hydra.sweep.dir={folder}"]
    for command, *arguments in (["tsa-train", *words], ["tsa-report", folder]):
        subprocess.run([Path(sys.executable).with_name(command), *arguments], check=True)
    with (folder / "report/critical_batch.csv").open(encoding="utf-8") as file:
        return {"lines": list(csv.DictReader(file))}


def problems_table(names: list[str], folder: Path) -> str:
    rows = []
    for name in names:
        make = partial(sweep, name, Path("outputs/critical_batch", name))
        lines = Results("critical-batch", folder).get(make, problem=name)["lines"]
        for stage in ("early", "late"):
            own = {line["method"].split()[0]: line for line in lines if line["stage"] == stage}
            fit = {key: float(x or "nan") for key, x in [*own["batch"].items()][2:8]}
            size = "{critical_batch_size:.0f} ({critical_batch_size_low:.0f} to "
            size += "{critical_batch_size_high:.0f})"
            cells = [text.format(**fit) for text in ("{target:g}", size, "{noise_scale:.0f}")]
            for method in ("tsa_auto", "tsa_recipe"):
                ratio = float(own.get(method, {}).get("samples_ratio", "nan"))
                cells.append(f"{ratio:.2f}" if ratio > 0 else "fewest updates" * (ratio == 0))
            rows.append([f"`{name}`, {stage}", *cells])
    header = ["problem", "target", "critical batch size", "noise scale"]
    return table([*header, "`tsa_auto`", "`tsa_recipe`"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("problems", nargs="*", default=[*PROBLEMS], help=", ".join(PROBLEMS))
    parser.add_argument("--results", type=Path, default=FOLDER, help="a new one measures anew")
    parser.add_argument("--publish", action="store_true", help="put the table into the manual")
    options = parser.parse_args()
    show("critical-batch", problems_table(options.problems, options.results), options.publish)

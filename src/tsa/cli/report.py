"""tsa-report: tables, figures and a page from run folders."""

import argparse
import math
import sys
from collections.abc import Sequence
from pathlib import Path

from tsa.cli.plain_errors import plain_errors
from tsa.errors import InputError


def main(arguments: Sequence[str] | None = None) -> None:
    options = _parser().parse_args(arguments)
    with plain_errors():
        _report(options)


def _report(options: argparse.Namespace) -> None:
    # pandas and matplotlib take a second to import, which --help should not wait for.
    from tsa.report.assemble import Report
    from tsa.report.tables import printable

    out = options.out or options.folders[0] / "report"
    report = Report(options.folders, options.target, options.budgets, options.charge_probes)
    for note in report.notes:
        print(printable(note), file=sys.stderr)
    try:
        report.write(out, options.figures)
    except OSError as error:
        raise InputError(
            f"The report cannot be written to {out}: {error.strerror}. Give another --out."
        ) from error
    page = printable(str(out / "report.html"))
    print(f"{report.text()}\n\nThe whole report is in {page}, and in report.md beside it.")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="tsa-report", description="Tables and figures for all the runs under the folders."
    )
    add = parser.add_argument
    add("folders", nargs="+", type=Path, metavar="FOLDER", help="a run, or a folder of runs")
    add(
        "--target",
        type=_loss,
        metavar="LOSS",
        help="the objective to reach (default: the runs' stop.loss)",
    )
    add("--out", type=Path, metavar="DIR", help="default: report/ under the first FOLDER")
    add(
        "--budgets",
        nargs="+",
        type=_budget,
        metavar="N",
        help="compare after so many samples (default: the runs' eval.at_samples, or round numbers)",
    )
    add(
        "--charge-probes",
        action=argparse.BooleanOptionalAction,
        help="add a schedule's probes to its samples (default: if the runs set eval.at_samples)",
    )
    add("--no-figures", dest="figures", action="store_false", help="write the tables only")
    return parser


def _loss(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not abs(value) < 1e100:
        raise argparse.ArgumentTypeError(f"must be a finite number, not {text!r}")
    return value


def _budget(text: str) -> int:
    value = _loss(text)
    if not (value.is_integer() and 1 <= value <= 1e18):
        raise argparse.ArgumentTypeError(f"must be a whole number from 1 to 1e18, not {text!r}")
    return int(value)

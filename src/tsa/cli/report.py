"""tsa-report: tables and figures from run folders."""

import argparse
import math
import sys
from collections.abc import Sequence
from pathlib import Path

from tsa.cli.plain_errors import plain_errors


def main(arguments: Sequence[str] | None = None) -> None:
    options = _parser().parse_args(arguments)
    with plain_errors():
        _report(options)


def _report(options: argparse.Namespace) -> None:
    # pandas and matplotlib take a second to import, which --help should not wait for.
    from tsa.report.assemble import build_report, write_report
    from tsa.report.critical_section import critical_section
    from tsa.report.fonts import missing_font_notes
    from tsa.report.summary import comparisons, summary_section
    from tsa.report.tables import printable
    from tsa.report.targets import held_out_section, target_section

    out = options.out or options.folders[0] / "report"
    report = build_report(options.folders, options.target, options.budgets, options.charge_probes)
    labels = [problem.label for problem in report.problems]
    labels += [row.label for problem in report.problems for row in problem.rows]
    for note in report.notes + missing_font_notes(labels if options.figures else []):
        print(printable(note), file=sys.stderr)
    write_report(report, out, options.figures)
    shown = summary_section(list(comparisons(report.problems)))
    for problem, table in report.targets.items():
        if blocks := [*target_section(table), *held_out_section(table)]:
            shown += [f"## {printable(problem.title)}", *blocks]
    shown += [block for sweep in report.sweeps for block in critical_section(sweep)]
    print("\n\n".join([*shown, f"The whole report is in {printable(str(out / 'report.md'))}"]))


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
        help="the objective to reach (default: the runs' own stop.loss)",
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

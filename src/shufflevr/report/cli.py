"""The `shufflevr-report` command."""

import argparse
import sys
from pathlib import Path

from shufflevr.errors import InputError
from shufflevr.progress import warn
from shufflevr.report.build import build_report
from shufflevr.report.options import BANDS, CRITERIA, METRICS, WIDTHS, X_AXES


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="shufflevr-report",
        description="Rebuild FOLDER/report from its runs. Options default to the sweep's.",
        argument_default=argparse.SUPPRESS,
    )
    parser.add_argument(
        "folder", type=Path, metavar="FOLDER", help="a sweep, or any folder of runs"
    )
    parser.add_argument("--x", choices=X_AXES, help="the x axis of the curves")
    parser.add_argument(
        "--first-epoch", type=int, metavar="N", help="where the second figure starts"
    )
    best = "; ".join(f"{name}: {meaning}" for name, meaning in CRITERIA.items())
    parser.add_argument("--criterion", choices=CRITERIA, help=f"what makes a step best. {best}")
    parser.add_argument("--tune", nargs="*", metavar="KEY", help="keys to tune, like the step")
    metrics = f"the rows of the figures: {', '.join(METRICS)}, or a method's diagnostics"
    parser.add_argument("--metrics", nargs="+", metavar="NAME", help=metrics)
    parser.add_argument("--width", choices=WIDTHS, help="draw at a journal's size")
    parser.add_argument("--band", choices=BANDS, help="what the shading shows")
    math = "set $...$ in the methods' names as mathematics"
    parser.add_argument("--math", action=argparse.BooleanOptionalAction, help=math)
    choices = vars(parser.parse_args())
    if choices.get("first_epoch", 0) < 0:
        parser.error("--first-epoch must be 0 or more")
    try:
        report = build_report(**choices)
        print(report.folder / "report.md")
        for message in report.warnings:
            warn(message)
    except InputError as error:
        sys.exit(f"Error: {error}")
    except OSError as error:
        sys.exit(
            f"Error: the report cannot be written ({error}). Free some space or copy the folder."
        )

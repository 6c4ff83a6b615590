"""The `shufflevr-report` command."""

import argparse
import re
import sys
from pathlib import Path
from typing import Any

import yaml

from shufflevr.report.build import build_report
from shufflevr.study.options import BANDS, CRITERIA, MEANS, METRICS, WIDTHS, X_AXES
from shufflevr.support.errors import InputError
from shufflevr.support.storage.staged import InTheWay
from shufflevr.support.terminal.messages import as_a_command, warn

_MAPPINGS = {
    "labels": "names by method, such as rr_svrg=SVRG",
    "styles": "Matplotlib's line properties by method, such as sgd.color=red",
    "titles": "titles by panel, such as w8a='Web pages'",
    "ylim": "limits by metric, such as loss_residual=1e-12,1",
}


def _mapping(key: str, entries: list[str]) -> dict[str, Any]:
    """Take entries such as those above, or a mapping in YAML's braces for names that hold =."""
    found: dict[str, Any] = {}
    for entry in entries:
        name, equals, value = entry.partition("=")
        try:
            if entry.startswith("{"):
                found |= yaml.safe_load(entry)
            elif not equals or (key == "styles" and "." not in name):
                raise InputError(f"--{key} takes {_MAPPINGS[key]}, not '{entry}'.")
            elif key == "styles":
                method, _, attribute = name.rpartition(".")
                parsed = yaml.safe_load(value) if value[:1].isalnum() else value
                found.setdefault(method, {})[attribute] = value if "color" in attribute else parsed
            elif key == "ylim":
                found[name] = [yaml.safe_load(end) for end in value.strip("[]").split(",")]
            else:
                found[name] = value
        except yaml.YAMLError:
            raise InputError(f"--{key} takes {_MAPPINGS[key]}, not '{entry}'.") from None
    return found


def _with_signs_attached(words: list[str]) -> list[str]:
    """Or argparse would take the -test_accuracy after --rank-by for an option."""
    if "--rank-by" not in words[:-1]:
        return words
    k = words.index("--rank-by")
    return [*words[:k], f"--rank-by={words[k + 1]}", *words[k + 2 :]]


@as_a_command()
def main() -> None:
    parser = argparse.ArgumentParser(
        prog="shufflevr-report",
        description="Rebuild FOLDER/report from its runs. Options default to the sweep's.",
        argument_default=argparse.SUPPRESS,
    )
    parser.add_argument(
        "folder", type=Path, metavar="FOLDER", help="a sweep, or any folder of runs"
    )
    out = "write the report's files in this folder, and not in FOLDER/report"
    parser.add_argument("--out", type=Path, metavar="DIR", help=out)
    parser.add_argument(
        "--x", metavar="NAME", help=f"{', '.join(X_AXES)}, or a metric that never falls"
    )
    parser.add_argument(
        "--first-epoch", type=int, metavar="N", help="where the second figure starts"
    )
    best = "; ".join(f"{name}: {meaning}" for name, meaning in CRITERIA.items())
    parser.add_argument("--criterion", choices=CRITERIA, help=f"what makes a step best. {best}")
    rank = "in place of --criterion: a metric's lowest final value, or with -NAME its highest"
    parser.add_argument("--rank-by", metavar="NAME", help=rank)
    parser.add_argument("--mean", choices=MEANS, help="how seeds are averaged")
    fit = "with --against, fit each line's slope on log-log axes"
    parser.add_argument("--fit", action=argparse.BooleanOptionalAction, help=fit)
    parser.add_argument("--target", type=float, help="the accuracy whose cost is counted")
    parser.add_argument("--target-metric", metavar="NAME", help="what the target is a value of")
    parser.add_argument("--against", metavar="KEY", help="add the cost against a key, kappa or n")
    parser.add_argument("--xlim", nargs="+", metavar="END", help="two limits, such as 0,50")
    parser.add_argument("--xscale", choices=("linear", "log"), help="the x axis's scale")
    parser.add_argument("--legend", choices=("full", "names"), help="names leaves out the steps")
    parser.add_argument("--tune", nargs="*", metavar="KEY", help="keys to tune, like the step")
    metrics = f"the rows of the figures: {', '.join(METRICS)}, or a method's diagnostics"
    parser.add_argument("--metrics", nargs="+", metavar="NAME", help=metrics)
    parser.add_argument("--width", choices=WIDTHS, help="draw at a journal's size")
    parser.add_argument("--band", choices=BANDS, help="what the shading shows")
    math = "set $...$ in the methods' names as mathematics"
    parser.add_argument("--math", action=argparse.BooleanOptionalAction, help=math)
    parser.add_argument(
        "--methods", nargs="+", metavar="NAME", help="the methods to show, in order"
    )
    for key, example in _MAPPINGS.items():
        parser.add_argument(f"--{key}", nargs="+", action="extend", metavar="ENTRY", help=example)
    parser.add_argument("--mplstyle", metavar="STYLE", help="a Matplotlib style's name or file")
    _, others = parser.parse_known_args(words := _with_signs_attached(sys.argv[1:]))
    if others and others[0].startswith("report."):
        key = re.split("[.=]", others[0])[1].replace("_", "-")
        sys.exit(
            f"Error: {others[0]} is for the sweep's own command. Here use --{key}: see --help."
        )
    choices = vars(parser.parse_args(words))
    if choices.get("first_epoch", 0) < 0:
        parser.error("--first-epoch must be 0 or more")
    try:
        choices |= {key: _mapping(key, choices[key]) for key in _MAPPINGS if key in choices}
        if "xlim" in choices:
            choices |= _mapping("ylim", [f"xlim={','.join(choices['xlim'])}"])
        report = build_report(**choices)
        print(report.folder / "report.md")
        for message in report.warnings:
            warn(message)
    except InTheWay as error:
        sys.exit(f"Error: {error.cause} Move it, or write the report elsewhere with --out.")
    except InputError as error:
        sys.exit(f"Error: {error}")
    except OSError as error:
        sys.exit(f"Error: the report cannot be written ({error}). Free some space, or use --out.")

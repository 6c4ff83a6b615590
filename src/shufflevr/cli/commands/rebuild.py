"""The `shufflevr-report` command. Its options are the `report` keys of conf/config.yaml."""

import argparse
import re
import sys
from pathlib import Path
from typing import Any

import yaml

from shufflevr.report.build import build_report
from shufflevr.report.tables import unescaped
from shufflevr.study.options import Options
from shufflevr.support.errors import InputError
from shufflevr.support.storage.files import CONF
from shufflevr.support.storage.staged import InTheWay
from shufflevr.support.terminal.messages import as_a_command, warn

_MAPPINGS = {
    "labels": "names by method, such as rr_svrg=SVRG",
    "styles": "Matplotlib's line properties by method, such as sgd.color=red",
    "titles": "titles by panel, such as w8a='Web pages'",
    "ylim": "limits by metric, such as loss_residual=1e-12,1",
    "ylabels": "the y axes' labels by metric, such as loss_residual=Suboptimality",
}
_LISTS, _SWITCHES = ("tune", "metrics", "methods", "xlim"), ("fit", "math")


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


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="shufflevr-report",
        description="Rebuild FOLDER/report from its runs. Options default to the first sweep's.",
        argument_default=argparse.SUPPRESS,
    )
    folders = "a sweep, or any folder of runs. Several are merged into one study, and need --out"
    parser.add_argument("folders", type=Path, nargs="+", metavar="FOLDER", help=folders)
    out = "write the report's files in this folder, and not in FOLDER/report"
    parser.add_argument("--out", type=Path, metavar="DIR", help=out)
    section = (CONF / "config.yaml").read_text(encoding="utf-8").partition("\nreport:\n")[2]
    for key, comment in re.findall(r"^  (\w+): .* # (.*)", section, re.M):
        flag, text = f"--{key.replace('_', '-')}", re.sub(r"(?<=\w),(?=\w)|[][]", " ", comment)
        if key in _MAPPINGS:
            parser.add_argument(flag, nargs="+", action="extend", help=_MAPPINGS[key])
        elif key in _SWITCHES:
            parser.add_argument(flag, action=argparse.BooleanOptionalAction, help=text)
        elif key in Options.model_fields and key != "study":
            parser.add_argument(flag, nargs="*" if key in _LISTS else None, help=text)
    return parser


@as_a_command()
def main() -> None:
    words = _with_signs_attached(sys.argv[1:])
    if overrides := [word for word in words if re.match(r"report\.\w+[\w.]*=", word)]:
        key = re.split("[.=]", overrides[0])[1].replace("_", "-")
        sys.exit(
            f"Error: {overrides[0]} is for the sweep's own command. Here use --{key}: see --help."
        )
    choices = vars(_parser().parse_args(words))
    try:
        choices |= {key: _mapping(key, choices[key]) for key in _MAPPINGS if key in choices}
        if "xlim" in choices:
            choices |= _mapping("ylim", [f"xlim={','.join(choices['xlim'])}"])
        report = build_report(*choices.pop("folders"), **choices)
        print(f"{unescaped(report.summary)}\n\n{report.folder / 'report.md'}")
        for message in report.warnings:
            warn(message)
    except InTheWay as error:
        sys.exit(f"Error: {error.cause} Move it, or write the report elsewhere with --out.")
    except InputError as error:
        sys.exit(f"Error: {error}")
    except OSError as error:
        sys.exit(f"Error: the report cannot be written ({error}). Free some space, or use --out.")

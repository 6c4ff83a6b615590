"""Whose files they are. We replace only files that we know we wrote, and never a result.

A run that a command would replace moves to `superseded/<time>/`, with the study that it was part of
and that study's report. A file of anyone else's that is in the way is a refusal.
"""

import filecmp
import re
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import yaml

from shufflevr.runs import on_disk
from shufflevr.runs.manifest import Manifest
from shufflevr.runs.on_disk import CONFIG, RUN_FILES, SWEEP, DamagedFolder
from shufflevr.runs.upgrade import SIGN_OF_AN_OLD_REPORT
from shufflevr.support.errors import InputError
from shufflevr.support.inputs.keys import Keys
from shufflevr.support.storage.digests import digest_files
from shufflevr.support.storage.files import read_json, write_json
from shufflevr.support.storage.staged import (
    SUPERSEDED,
    files_in,
    finish_moving,
    keep_copies,
    refuse_to_replace,
    staged,
)

REPORT, _CHECKSUMS = "report", ".checksums.json"
_FIGURES = "convergence(_from_\\d+)?|inside|step_sizes|bounds|cost|scaling|stability(_page\\d+)?"
_FIGURES += "|nonconvex|table1|batch_size|samplers|last_rows"
_IN_A_REPORT = re.compile(rf"({_FIGURES})\.(png|pdf)|(cost|summary)\.(csv|tex)|report\.(md|html)")


def files_of_run(folder: Path, run: str = ".") -> list[str]:
    """Return those that we wrote, as paths from `folder`. Our record or config shows that."""
    names = [name for name in RUN_FILES if (folder / run / name).is_file()]
    is_ours = names and (on_disk.record_in(folder / run) or _is_our_config(folder / run / CONFIG))
    return [Path(run, name).as_posix() for name in names] if is_ours else []


def _is_our_config(file: Path) -> bool:
    with suppress(OSError, ValueError, TypeError, yaml.YAMLError):
        return {"algo", "sampler", "measure_memory"} <= set(yaml.safe_load(file.read_bytes()))
    return False


def files_of_report(report: Path) -> dict[str, bool]:
    """Return those that we wrote, and for each whether it is known to be as we wrote it."""
    with suppress(OSError, ValueError, AttributeError):
        listed = read_json(report / _CHECKSUMS).items()
        there = {k: v for k, v in listed if _IN_A_REPORT.fullmatch(k) and (report / k).is_file()}
        return {k: digest_files([report / k]) == v for k, v in there.items()} | {_CHECKSUMS: True}
    page = report / "report.md"
    text = page.read_text("utf-8", "replace") if page.is_file() else ""
    if not SIGN_OF_AN_OLD_REPORT.search(text):
        return {}
    stems = {"report", "summary", *re.findall(r"\]\((\w+)\.png\)", text)}
    stems |= {"cost"} if "scaling" in stems else set()
    return {name: False for name in _named_like_ours(report) if Path(name).stem in stems}


def report_digest(report: Path) -> str:
    """Return what changes whenever the report is built otherwise, or "" for an older release's."""
    return digest_files([report / _CHECKSUMS]) if (report / _CHECKSUMS).exists() else ""


def options_of_report(report: Path) -> Keys:
    """Return the options with which it was built, if it says."""
    with suppress(OSError, ValueError, KeyError):
        return dict(read_json(report / _CHECKSUMS)["options"])
    return {}


def _named_like_ours(report: Path) -> list[str]:
    return [file.name for file in report.glob("*") if _IN_A_REPORT.fullmatch(file.name)]


def study_in(folder: Path) -> Manifest | None:
    """Return the manifest of the study that the folder holds, if it holds one."""
    finish_moving(folder)
    try:
        return on_disk.read_sweep(folder) if (folder / SWEEP).exists() else None
    except DamagedFolder:
        raise InputError(
            f"{folder / SWEEP} is damaged or is not shufflevr's. Move it, or name another folder."
        ) from None


def files_of_study(folder: Path, study: Manifest | None, runs: Iterable[str] = ()) -> list[str]:
    """Return those that we wrote of this study, of further runs, and of the folder's report."""
    listed = [name for name in study.names if Path(name).name == name] if study else []
    names = [name for run in dict.fromkeys([*listed, *runs]) for name in files_of_run(folder, run)]
    for home in study.sources if study else ():
        if re.fullmatch(r"sources/\w+", home):  # anyone may have edited the manifest
            names += [f"{home}/{name}" for name in files_in(folder / home)]
    names += [f"{REPORT}/{name}" for name in files_of_report(folder / REPORT)]
    return [*names, SWEEP] if study and (folder / SWEEP).exists() else names


def require_room_for_runs(folder: Path, runs: Iterable[str]) -> None:
    """Refuse if writing these runs could replace a file that is not ours."""
    for run in runs:
        if (folder / run).exists():
            names = (Path(run, name).as_posix() for name in RUN_FILES)
            refuse_to_replace(folder, set(names) - set(files_of_run(folder, run)))


def require_room_for_a_report(folder: Path) -> None:
    """Refuse if a file that is not ours has the name of any that a report may have."""
    report = folder / REPORT
    if report.is_file():
        refuse_to_replace(folder, [REPORT])
    refuse_to_replace(report, set(_named_like_ours(report)) - set(files_of_report(report)))


def supersede(
    folder: Path, runs: Collection[str], study: Manifest | None = None, *, ends_it: bool = True
) -> None:
    """Move these runs and the report to `superseded/<time>/`, in one step that a kill cannot halve.

    `study` is the one that they belong to. The rest of it is copied, so that it opens there whole.
    If this `ends_it`, its manifest moves too, and the folder's next study is a new one.
    """
    gone = [name for run in runs for name in files_of_run(folder, run)]
    if runs and all(_is_kept(folder, run) for run in runs):
        with staged(folder, gone):
            return
    gone += [f"{REPORT}/{name}" for name in files_of_report(folder / REPORT)]
    if study and ends_it:
        gone.append(SWEEP)
    with staged(folder, gone) as stage:
        kept = keep_copies(folder, files_of_study(folder, study, runs), stage)
        if study and not ends_it:  # the folder has the next manifest already
            on_disk.write_sweep(kept, study)


def _is_kept(folder: Path, run: str) -> bool:
    names = files_of_run(folder, run)
    homes = (folder / SUPERSEDED).glob("*/")
    return any(filecmp.cmpfiles(folder, home, names, shallow=False)[0] == names for home in homes)


@contextmanager
def replacing_report(folder: Path, place: str, options: Keys) -> Iterator[Path]:
    """Yield where to write the report that is to be at `folder`/`place`.

    An earlier one is kept in `superseded/` if it may have been edited, or is itself superseded.
    """
    finish_moving(folder)
    earlier = {Path(place, k).as_posix(): v for k, v in files_of_report(folder / place).items()}
    with staged(folder, earlier) as stage:
        (stage / place).mkdir(exist_ok=True)
        yield stage / place
        checksums = {k: digest_files([stage / place / k]) for k in _named_like_ours(stage / place)}
        write_json(stage / place / _CHECKSUMS, checksums | {"options": options})
        if not all(earlier.values()) or folder.resolve().parent.name == SUPERSEDED:
            keep_copies(folder, earlier, stage)

"""`Study.save`: a study's folder is written whole, or not at all."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from shufflevr.report.build import write_report
from shufflevr.runs import on_disk
from shufflevr.runs.manifest import Manifest
from shufflevr.runs.ownership import REPORT, files_of_report, files_of_study, study_in
from shufflevr.study.run_set import RunSet
from shufflevr.support.errors import InputError
from shufflevr.support.storage.staged import files_in, is_scratch, keep_copies, staged


class NotSaved(InputError, OSError):
    """The system refused a write."""


def write_study(study: RunSet, sources: dict[str, bytes], folder: Path, *, overwrite: bool) -> None:
    with _replacing(folder, study, overwrite) as stage:
        for run in study.stored:
            if run.folder.is_absolute():  # of a study that was merged from folders
                on_disk.copy_run(run.folder, stage / run.name)
            else:
                on_disk.write_run(replace(run, folder=stage / run.folder))
        manifest = study.manifest
        if sources:
            manifest = replace(manifest, sources=(on_disk.write_sources(stage, sources),))
        on_disk.write_sweep(stage, manifest)
        written = RunSet.read(stage)
        if written.ended:
            write_report(stage, written, written.options())


def copy_study(source: Path, study: RunSet, folder: Path, *, overwrite: bool) -> None:
    """Copy a stored study, and the user's files in it whose names are free in `folder`."""
    there = study_in(source)
    if not source.is_dir() or (there or Manifest()).id != study.manifest.id:
        raise InputError(f"'{source}' no longer holds the study that was loaded. Load it again.")
    if folder == source:
        return

    def left_out(home: str, names: list[str]) -> list[str]:
        return [name for name in names if is_scratch(name) or Path(home, name) == folder]

    with _replacing(folder, study, overwrite) as stage:
        shutil.copytree(source, stage, ignore=left_out, dirs_exist_ok=True)
        runs = [run.folder.relative_to(source).as_posix() for run in study.stored]
        for name in set(files_in(stage)) - set(files_of_study(source, there, runs)):
            if (folder / name).exists():
                (stage / name).unlink()


@contextmanager
def _replacing(folder: Path, study: RunSet, overwrite: bool) -> Iterator[Path]:
    try:
        there = study_in(folder)
        _check_the_place(folder, there, study.manifest, overwrite)
        names = [*(there.names if there else ()), *study.manifest.names]
        ours, ids = files_of_study(folder, there, names), {run.record.id for run in study.stored}
        has_other_runs = any(
            on_disk.read_run_id(folder / name) not in {*ids, None} for name in names
        )
        with staged(folder, ours) as stage:
            yield stage
            if has_other_runs or not all(files_of_report(folder / REPORT).values()):
                keep_copies(folder, ours, stage)
    except OSError as error:
        raise NotSaved(
            f"The study cannot be saved to '{folder}' ({error}). Nothing is lost. Mend that and "
            "save it again, or name another folder."
        ) from None


def _check_the_place(folder: Path, there: Manifest | None, new: Manifest, overwrite: bool) -> None:
    if there and there.id != new.id and not overwrite:
        raise InputError(
            f"'{folder}' holds another study. Pass overwrite=True to move that to superseded/, or "
            "name a new folder."
        )
    if not there and (folder.is_file() or not all(is_scratch(e.name) for e in folder.glob("*"))):
        raise InputError(f"'{folder}' holds something else. Name a new folder, or remove it.")

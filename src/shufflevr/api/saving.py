"""`Study.save`: a study's folder is written whole, or not at all."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from shufflevr.errors import InputError
from shufflevr.report.build import files_of_the_report, write_report
from shufflevr.runs import on_disk
from shufflevr.runs.manifest import Manifest
from shufflevr.storage.staged import files_in, finish_moving, is_scratch, staged
from shufflevr.study.run_set import RunSet


class NotSaved(InputError, OSError):
    """The system refused a write."""


def write_study(study: RunSet, sources: dict[str, bytes], folder: Path, *, overwrite: bool) -> None:
    with _replacing(folder, study.manifest, overwrite) as stage:
        for run in study.stored:
            on_disk.write_run(replace(run, folder=stage / run.folder))
        manifest = study.manifest
        if sources:
            manifest = replace(manifest, sources=(on_disk.write_sources(stage, sources),))
        on_disk.write_sweep(stage, manifest)
        written = RunSet.read(stage)
        if written.ended:
            write_report(stage, written, written.options(), title=folder.name)


def copy_study(source: Path, manifest: Manifest, folder: Path, *, overwrite: bool) -> None:
    if not source.is_dir() or _manifest_in(source).id != manifest.id:
        raise InputError(f"'{source}' no longer holds the study that was loaded. Load it again.")
    if folder == source:
        return

    def left_out(home: str, names: list[str]) -> list[str]:
        return [name for name in names if is_scratch(name) or Path(home, name) == folder]

    with _replacing(folder, manifest, overwrite) as stage:
        shutil.copytree(source, stage, ignore=left_out, dirs_exist_ok=True)
        for name in set(files_in(stage)) - set(_files_of_the_study(folder)):
            if (folder / name).exists():  # the user's own
                (stage / name).unlink()


@contextmanager
def _replacing(folder: Path, manifest: Manifest, overwrite: bool) -> Iterator[Path]:
    try:
        finish_moving(folder)
        _check_the_place(folder, manifest, overwrite)
        with staged(folder, _files_of_the_study(folder)) as stage:
            yield stage
    except OSError as error:
        raise NotSaved(
            f"The study cannot be saved to '{folder}' ({error}). Nothing is lost. Mend that and "
            "save it again, or name another folder."
        ) from None


def _manifest_in(folder: Path) -> Manifest:
    return on_disk.read_sweep(folder) if (folder / on_disk.SWEEP).exists() else Manifest()


def _check_the_place(folder: Path, manifest: Manifest, overwrite: bool) -> None:
    if (folder / on_disk.SWEEP).exists():
        try:
            there = on_disk.read_sweep(folder)
        except on_disk.DamagedFolder as damage:
            fix = "So its files cannot be told from yours. Name a new folder, or remove it."
            raise InputError(f"{damage} {fix}") from None
        if not overwrite and there.id != manifest.id:
            raise InputError(
                f"'{folder}' holds another study. Pass overwrite=True to replace it, or name a new "
                "folder."
            )
    elif folder.is_file() or not all(is_scratch(entry.name) for entry in folder.glob("*")):
        raise InputError(f"'{folder}' holds something else. Name a new folder, or remove it.")


def _files_of_the_study(folder: Path) -> list[str]:
    manifest = _manifest_in(folder)
    names = [f"{run}/{name}" for run in manifest.names for name in on_disk.RUN_FILES]
    for home in manifest.sources:
        if Path(home).parent.name == "sources":
            names += [f"{home}/{name}" for name in files_in(folder / home)]
    names += [f"report/{file.name}" for file in files_of_the_report(folder / "report")]
    return [name for name in (*names, on_disk.SWEEP) if (folder / name).is_file()]

"""Turn the `dataset` keys into rows and labels, through the cache."""

import filecmp
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import astuple, dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from shufflevr.data import catalogue, embedded, prepare
from shufflevr.data.binary import map_npy
from shufflevr.data.files import existing_file, is_plain_npy, read_file
from shufflevr.data.labels import LabelMap, map_labels, split_column
from shufflevr.data.spec import DataSpec, Purpose, Table
from shufflevr.jit.kernels.rows import DenseRows, Rows, SparseRows
from shufflevr.problems.linear import matrix
from shufflevr.support.arrays import Allocate, Vector
from shufflevr.support.errors import InputError, unknown_choice
from shufflevr.support.storage.cached_arrays import cached
from shufflevr.support.storage.digests import digest_code, digest_files, digest_values

_READER_CODE = digest_code("data", "problems/linear/matrix")


@dataclass(frozen=True)
class Split:
    rows: Rows
    y: Vector
    description: str  # what was read

    def arrays(self) -> tuple[Any, Any]:
        """Return X and y as new, ordinary arrays."""
        return matrix.to_matrix(self.rows), np.array(self.y)


@dataclass(frozen=True)
class Dataset:
    name: str
    train: Split
    test: Split | None
    digest: str  # of the prepared numbers, whatever file they came from
    labels: LabelMap


def find_files(
    spec: DataSpec, base: Path, data_dir: str | PathLike[str] | None, *, download: bool
) -> dict[str, list[Path]]:
    """Return the files behind the training and held-out rows, without reading them."""
    files: dict[str, list[Path]] = {"train": []}
    if spec.test_path is not None and spec.test_fraction is not None:
        raise InputError(
            "dataset.test_path and dataset.test_fraction both hold rows out. Keep one."
        )
    if spec.test_path is not None:
        files["test"] = [existing_file(spec.test_path, "dataset.test_path", base)]
    if spec.name != "file" and spec.test_path is None:
        spec.refuse_idle_keys({_kind(spec)})
    elif spec.url and spec.name == "file":  # no reader sees it, as it is no part of the cache's key
        DataSpec(name="file", url=spec.url).refuse_idle_keys({"file"})
    if spec.name == "file":
        if not spec.path:
            raise InputError("dataset=file needs a path: add dataset.path=<your file>.")
        files["train"] = [existing_file(spec.path, "dataset.path", base)]
    elif spec.name in catalogue.CATALOGUE:
        folder = Path(data_dir or os.environ.get("SHUFFLEVR_DATA") or catalogue.download_folder())
        files["train"] = catalogue.locate(spec, base / folder.expanduser(), download=download)
    elif spec.name not in ("digits", "synthetic"):
        raise unknown_choice(
            "dataset.name", spec.name, ["digits", "synthetic", "file", *catalogue.CATALOGUE]
        )
    return files


def load_dataset(
    spec: DataSpec, files: dict[str, list[Path]], *, regression: bool, multiclass: bool = False
) -> Dataset:
    contents = {split: digest_files(paths) for split, paths in files.items()}
    options = spec.model_dump(mode="json", exclude={"path", "test_path", "url"})
    purpose = Purpose(regression, multiclass, None if multiclass else spec.positive)
    key = digest_values(contents, options, purpose, _READER_CODE)
    entry = cached("data", key, lambda allocate: _build(spec, files, purpose, allocate))
    splits = {
        split: _split(split, entry.arrays, facts, files.get(split, []))
        for split, facts in entry.facts.items()
    }
    in_place = [contents[split] for split in files if f"{split}_values" not in entry.arrays]
    # A file that is read in place holds its labels too, so their column is part of its identity.
    shapes = [(f["d"], f["label_column"] if in_place else []) for f in entry.facts.values()]
    digest = digest_values(entry.digest, shapes, in_place)
    labels = LabelMap(*map(tuple, entry.facts["train"]["labels"]))
    return Dataset(_name(spec, files), splits["train"], splits.get("test"), digest, labels)


def _name(spec: DataSpec, files: dict[str, list[Path]]) -> str:
    return files["train"][0].name if spec.name == "file" else spec.name


def _read_training(
    spec: DataSpec, paths: list[Path], purpose: Purpose, allocate: Allocate
) -> Table:
    if spec.name == "file":
        return read_file(paths[0], spec, None, purpose)
    if spec.name == "digits":
        table = embedded.digits()
    elif spec.name == "synthetic":
        table = embedded.synthetic(spec, allocate, regression=purpose.regression)
    else:
        table = catalogue.read_named(spec.name, paths)
    table.sources = {_kind(spec)}
    return table


def _kind(spec: DataSpec) -> str:
    return "published" if spec.name in catalogue.CATALOGUE else spec.name


@contextmanager
def _naming(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def _build(
    spec: DataSpec, files: dict[str, list[Path]], purpose: Purpose, allocate: Allocate
) -> dict[str, Any]:
    def within(split: str) -> Allocate:
        return lambda name, length, dtype: allocate(f"{split}_{name}", length, dtype)

    def replace_labels(split: str, y: Vector) -> None:
        labels[split] = within(split)("labels", len(y), np.float64)
        labels[split][:] = y

    labels: dict[str, Vector] = {}
    names = dict.fromkeys(("train", "test"), _name(spec, files))
    training = _read_training(spec, files["train"], purpose, within("train"))
    tables = {"train": training}
    if "test" in files:
        names["test"] = files["test"][0].name
        copies = (filecmp.cmp(file, files["test"][0], shallow=False) for file in files["train"])
        training.is_the_held_out_file = any(copies)
        held_out = spec.model_copy(update={"format": "auto"})
        tables["test"] = read_file(files["test"][0], held_out, training, purpose)
        prepare.match_training(tables["test"], training, names["test"])
    mapping = map_labels(names["train"], training, purpose)
    for split, table in tables.items():
        labels[split] = within(split)("labels", len(table.labels), np.float64)
        mapping.apply(names[split], table.labels, labels[split])
        with _naming(names[split]):
            table.X = matrix.tidy(table.X)
        if isinstance(table.X, np.memmap) and not is_plain_npy(files[split][0]):
            table.X = np.asarray(table.X)  # a map of a temporary file cannot stay in place
    if spec.test_fraction is not None:
        tables["test"], *parts = prepare.hold_out(training, labels["train"], spec.test_fraction)
        for split, part in zip(tables, parts, strict=True):
            replace_labels(split, part)
    if spec.max_rows is not None and spec.max_rows < len(labels["train"]):
        replace_labels("train", prepare.keep_a_sample(training, labels["train"], spec.max_rows))
    training.notes.append(mapping.describe())

    facts, standardizer = {}, None
    for split, table in tables.items():
        with _naming(names[split]):
            if table is training and spec.sort_by_label:
                prepare.sort_by_label(table, labels[split])
            if table is training and spec.normalize == "standardize":
                standardizer = prepare.fit_standardizer(table.X)
            rows = prepare.prepare_rows(table, spec, standardizer, within(split))
        size = f"{len(rows.scales):,} rows x {rows.d:,} features"
        if spec.intercept:
            size += " (with the intercept)"
        facts[split] = {
            "d": int(rows.d),
            "label_column": table.label_column,
            "labels": astuple(mapping),
            "read": "; ".join([size, *table.notes]),
        }
    return facts


def _split(
    split: str, arrays: dict[str, NDArray[Any]], facts: dict[str, Any], paths: list[Path]
) -> Split:
    own = {name.partition("_")[2]: arrays[name] for name in arrays if name.startswith(split)}
    d, scales = facts["d"], own["scales"]
    rows: Rows
    if "columns" in own:
        rows = SparseRows(own["values"], own["columns"], own["starts"], scales, d)
    elif "values" in own:
        rows = DenseRows(own["values"], d, scales, d)
    else:
        with paths[0].open("rb") as file:
            X, _ = split_column(map_npy(file, paths[0].name), facts["label_column"])
        rows = matrix.view_rows(X, scales)
    return Split(rows, own["labels"], facts["read"])

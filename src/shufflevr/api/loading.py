"""`load_data`: a data set as the command line prepares it, in ordinary arrays."""

import sys
from os import PathLike, fspath
from pathlib import Path
from typing import Any

import yaml

from shufflevr.arrays import Matrix, Vector
from shufflevr.data.load import find_files, load_dataset
from shufflevr.data.spec import DataSpec
from shufflevr.errors import InputError, unknown_choice
from shufflevr.inputs.sections import validated
from shufflevr.storage.files import CONF


def load_data(
    name_or_path: str | PathLike[str],
    *,
    download: bool = True,
    data_dir: str | PathLike[str] | None = None,
    part: str = "train",
    regression: bool = False,
    multiclass: bool = False,
    **keys: Any,
) -> tuple[Matrix, Vector]:
    """Return X and y of a named set or a file. `keys` are the `dataset` keys.

    X is an array, or a CSR array if at most a third of it is non-zero. y holds -1 and +1, or with
    `regression` numbers, or with `multiclass` the classes numbered from 0. With `test_fraction`
    or `test_path`, part="test" gives the held-out rows.
    """
    names = [file.stem for file in (CONF / "dataset").glob("*.yaml") if file.stem != "file"]
    name = fspath(name_or_path)
    if isinstance(name_or_path, PathLike) or name not in names:
        if name.isidentifier() and not Path(name).exists():
            raise unknown_choice("data set or file", name, names)
        name, keys = "file", keys | {"path": name}
    if part not in ("train", "test"):
        raise unknown_choice("part", part, ("train", "test"))
    defaults = yaml.safe_load((CONF / f"dataset/{name}.yaml").read_text(encoding="utf-8"))
    keys = {key: fspath(v) if isinstance(v, PathLike) else v for key, v in keys.items()}
    spec = validated(DataSpec, defaults | keys, "dataset")
    files = find_files(spec, Path.cwd(), data_dir, download=download)
    dataset = load_dataset(spec, files, regression=regression, multiclass=multiclass)
    split = dataset.train if part == "train" else dataset.test
    if split is None:
        raise InputError("No rows are held out. Add test_fraction=0.2, or test_path.")
    if name == "file":  # its reader may have left something out
        print(f"{dataset.name}: {split.description}", file=sys.stderr)
    return split.arrays()

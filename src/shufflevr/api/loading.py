"""`load_data`: a data set as the command line prepares it, in ordinary arrays."""

from __future__ import annotations

import sys
from os import PathLike, fspath
from pathlib import Path
from typing import Any

import yaml

from shufflevr.data.load import find_files, load_dataset
from shufflevr.data.spec import DataSpec
from shufflevr.support.arrays import Matrix, Vector
from shufflevr.support.errors import InputError, unknown_choice
from shufflevr.support.inputs.sections import validated
from shufflevr.support.storage.files import CONF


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
    """Load a named data set or a file, prepared as the command line prepares it.

    It returns scaled rows, while the command line keeps each row and its scale apart. So their runs
    agree only up to rounding.

    Args:
        name_or_path: A name such as "digits" or "w8a", or the path of a file.
        download: Whether to download a named set that is missing. Default True.
        data_dir: Where to look for it. The default, None, means `SHUFFLEVR_DATA` or else the cache.
        part: "train", the default, or "test" for the rows that `test_fraction` or `test_path` holds
            out.
        regression: Whether to keep the labels as numbers. Default False.
        multiclass: Whether to keep all classes, numbered from 0. Default False.
        **keys: The command line's `dataset` keys, such as `normalize="none"`.

    Returns:
        X and y. X is an array, or a CSR array if at most a third of it is non-zero. By default y
        holds -1 and +1.

    Examples:
        >>> X, y = shufflevr.load_data("digits", intercept=True)
        >>> X.shape
        (1797, 65)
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

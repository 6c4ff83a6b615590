"""The `dataset` keys, and what a reader returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal, NamedTuple

from numpy.typing import NDArray
from pydantic import BeforeValidator, Field

from shufflevr.support.arrays import Matrix, Vector
from shufflevr.support.errors import InputError
from shufflevr.support.inputs.sections import Count, Section, Text, listed

_TABLES, _ARRAYS = ("csv", "arff", "parquet"), ("npy", "npz", "mat")
_TRUE_OF_LIBSVM = (("label", 0), ("ignore", ()))
# The other keys apply to all data.
_TAKEN_BY = {
    **dict.fromkeys(("header", "delimiter", "decimal", "missing_marks", "letter_case"), ("csv",)),
    **dict.fromkeys(("encoding", "skip_rows"), ("csv", "libsvm", "arff")),
    **dict.fromkeys(("label", "ignore", "missing"), (*_TABLES, *_ARRAYS)),
    **dict.fromkeys(("path", "format"), ("file",)),
    **dict.fromkeys(("n", "d", "seed"), ("synthetic",)),
    "index_base": ("libsvm",),
    "categorical": _TABLES,
    "features": ("npz", "mat"),
    "url": ("published",),
}


class DataSpec(Section):
    name: str
    normalize: Literal["rows", "none", "standardize"] = "none"
    positive: Annotated[tuple[Text, ...] | None, BeforeValidator(listed)] = None
    intercept: bool = False
    sort_by_label: bool = False
    test_path: Text | None = None
    test_fraction: float | None = Field(default=None, gt=0, lt=1)
    max_rows: Count | None = Field(default=None, ge=1)
    # Named sets
    url: str | None = None
    # synthetic
    n: Count | None = Field(default=None, ge=1)
    d: Count | None = Field(default=None, ge=1)
    seed: Count | None = Field(default=None, ge=0)
    # file
    path: Text | None = None
    format: Literal["auto", "libsvm", "csv", "arff", "parquet", "mat", "npy", "npz"] = "auto"
    encoding: str | None = None
    index_base: Literal["auto", 0, 1] = "auto"
    features: Text | None = None
    label: Count | str | None = None
    header: Literal["auto"] | bool = "auto"
    delimiter: str | None = None
    decimal: Literal["auto", "point", "comma"] = "auto"
    skip_rows: Count = Field(default=0, ge=0)
    ignore: Annotated[tuple[Count | str, ...] | None, BeforeValidator(listed)] = None
    categorical: Literal["refuse", "onehot"] = "refuse"
    letter_case: Literal["keep", "merge"] | None = None
    missing: Literal["refuse", "drop"] = "refuse"
    missing_marks: Annotated[tuple[Text | None, ...] | None, BeforeValidator(listed)] = None

    def refuse_idle_keys(self, sources: set[str]) -> None:
        """Refuse a key that has no effect on these `sources`: formats, or kinds of data set."""
        for key, takers in _TAKEN_BY.items():
            value = getattr(self, key)
            fits = value == DataSpec.model_fields[key].default or sources & set(takers)
            if not fits and not ("libsvm" in sources and (key, value) in _TRUE_OF_LIBSVM):
                raise InputError(
                    f"dataset.{key} does not apply to {' or '.join(sorted(sources))} data, but "
                    f"only to {', '.join(takers)}. Remove it."
                )


class Purpose(NamedTuple):
    """What the labels are for."""

    regression: bool = False
    multiclass: bool = False
    positive: Sequence[str] | None = None

    @property
    def is_regression(self) -> bool:
        return self.regression and self.positive is None


class Feature(NamedTuple):
    """A column of a table, as a held-out file must have it too."""

    name: str
    categories: list[float | str] | None
    declared: bool = False


@dataclass
class Table:
    """Rows and labels as they were read, and what a held-out file must share with them."""

    X: Matrix
    labels: NDArray[Any]  # numbers or text
    notes: list[str] = field(default_factory=list)
    unit: float = 1.0  # X is in these units, as pixels are in 255ths
    index_base: Literal[0, 1] | None = None  # LIBSVM only
    is_the_held_out_file: bool = False  # too, or a copy of it
    left_out_sq: Vector | None = None  # by row: the squared norm of features unseen in training
    transposed: bool = False  # .mat and .npz only
    features: list[Feature] | None = None
    label_column: int | None = None
    label_name: str = ""
    spellings: list[dict[Any, str]] = field(default_factory=list)  # of the label and each feature
    labels_declared: bool = False  # no two spellings of a label are one
    sources: set[str] = field(default_factory=set)  # as `refuse_idle_keys` takes them

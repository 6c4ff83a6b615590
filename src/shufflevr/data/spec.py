"""The `dataset` keys, and what a reader returns."""

from dataclasses import dataclass, field
from typing import Annotated, Any, Literal, NamedTuple

from numpy.typing import NDArray
from pydantic import BeforeValidator, Field

from shufflevr.arrays import Matrix
from shufflevr.sections import Count, Section, Text, listed


class DataSpec(Section):
    name: str
    normalize: Literal["rows", "none", "standardize"] = "none"
    positive: Annotated[tuple[Text, ...] | None, BeforeValidator(listed)] = None
    intercept: bool = False
    sort_by_label: bool = False
    test_path: Text | None = None
    test_fraction: float | None = Field(default=None, gt=0, lt=1)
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
    label: Count | str | None = None
    header: Literal["auto"] | bool = "auto"
    delimiter: str | None = None
    decimal: Literal["auto", "point", "comma"] = "auto"
    skip_rows: Count = Field(default=0, ge=0)
    ignore: Annotated[tuple[Count | str, ...] | None, BeforeValidator(listed)] = None
    categorical: Literal["refuse", "onehot"] = "refuse"
    missing: Literal["refuse", "drop"] = "refuse"


class Feature(NamedTuple):
    """A column of a table, as a held-out file must have it too."""

    name: str
    categories: list[float | str] | None


@dataclass
class Table:
    """Rows and labels as they were read, and what a held-out file must share with them."""

    X: Matrix
    labels: NDArray[Any]  # numbers, or text in lower case
    notes: list[str] = field(default_factory=list)
    unit: float = 1.0  # X is in these units, as pixels are in 255ths
    index_base: Literal[0, 1] | None = None  # LIBSVM only
    features: list[Feature] | None = None
    label_column: int | None = None
    label_name: str = ""

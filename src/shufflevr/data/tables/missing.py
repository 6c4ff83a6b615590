"""Dropping the rows that lack a value, and saying so where that changes the classes."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from shufflevr.data.labels import listing, ordered
from shufflevr.data.spec import Purpose
from shufflevr.support.errors import InputError
from shufflevr.support.terminal.messages import warn


def classes_lost_by_dropping(
    labels: NDArray[Any], lacking: NDArray[Any], purpose: Purpose
) -> str | None:
    """Say which classes would vanish with the `lacking` rows. A missing label is NaN or empty."""
    if purpose.is_regression:
        return None
    lost = ordered(x for x in np.setdiff1d(labels[lacking], labels[~lacking]) if x == x and x != "")
    return f"remove the whole class {listing(lost)}" if lost else None


def complete_rows(
    lacking: Any, harm: str | None, fixes: list[str], drop: bool, notes: list[str], where: str
) -> Any:
    """Return the rows to keep. Without `drop`, refuse the first gap, which `where` names."""
    if drop and not lacking.all():
        notes.append(f"{lacking.sum():,} row(s) with missing values dropped")
        if harm:
            notes.append(f"that had to {harm}")
            warn(f"dataset.missing=drop had to {harm}.")
        return np.flatnonzero(~lacking)
    if not harm and not lacking.all():
        fixes = [f"drop the {lacking.sum():,} such row(s) with dataset.missing=drop", *fixes]
    why_not = f" Dropping such rows (see dataset.missing) would {harm}." if harm else ""
    raise InputError(f"{where} is missing.{why_not} {', or '.join(['Fill it in', *fixes])}.")

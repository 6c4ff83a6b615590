"""Which column holds the labels. It is guessed only where no other column could be meant."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from shufflevr.data.labels import distinct, plain
from shufflevr.data.spec import Purpose
from shufflevr.data.text import quoted
from shufflevr.support.errors import InputError, suggest

_SURE_NAMES = frozenset(["label", "labels", "target"])
LABEL_NAMES = _SURE_NAMES | {"class"}
# Beside one of these, `class` or `y` may well be a feature.
_OUTCOMES = frozenset(["outcome", "result", "response", "survived", "diagnosis", "status"])
_FEW_CLASSES = 100
_MOST_LISTED = 8


@dataclass(frozen=True)
class Profile:
    name: str
    key: str  # how the user would name it
    is_text: bool
    classes: frozenset[float | str]  # empty unless its values could be classes


def profile(
    name: str, key: str, values: NDArray[Any], words: Any = None, *, is_text: bool = False
) -> Profile:
    found = distinct(values, _FEW_CLASSES + 1)
    found = found[~np.isnan(found)] if found.dtype.kind == "f" else found
    classes = frozenset(found.tolist() if words is None else words)
    repeats = len(classes) <= min(_FEW_CLASSES, len(values) // 2)
    if words is None and len(classes) > 2:
        digits = len(classes) < len(values) and found.min() >= -1 and found.max() < 10
        could_be = not (found % 1).any() and (repeats or digits)
    else:
        could_be = 1 < len(classes) < max(3, len(values))
    return Profile(name.casefold(), key, is_text, classes if could_be else frozenset())


def find_column(name: str, key: str, wanted: int | str, names: Sequence[str], width: int) -> int:
    """Return the position of a column given by name, in any letter case, or by position."""
    folded = [column.casefold() for column in names]
    spelt = str(wanted).strip()
    matches = [k for k, column in enumerate(names) if column == spelt] or [
        k for k, column in enumerate(folded) if column == spelt.casefold()
    ]
    if len(matches) == 1:
        return matches[0]
    if isinstance(wanted, int) and -width <= wanted < width:
        return wanted % width
    cause = "several columns are" if matches else "no column is"
    raise InputError(
        f"{name}: {cause} named {quoted(wanted)}.{'' if matches else suggest(spelt, names)} "
        f"Set {key} to a name from the header, or to a position from 0 to {width - 1}."
    )


def guess_label(name: str, columns: list[Profile], purpose: Purpose) -> int:
    fitting = [k for k, column in enumerate(columns) if _fits(column, purpose)]
    names = [column.name for column in columns]
    named = [k for k, word in enumerate(names) if word in LABEL_NAMES]
    if not named and "z" not in names:  # beside z, y is a coordinate
        named = [k for k, word in enumerate(names) if word == "y"]
    if len(named) > 1:
        raise _ambiguous_label(name, columns, named)
    if named:
        if candidates := _other_candidates(named[0], columns, fitting, purpose):
            raise _ambiguous_label(name, columns, sorted({*named, *candidates}))
        if not (purpose.is_regression and columns[named[0]].is_text):
            return named[0]
    if purpose.is_regression:
        raise _ambiguous_label(name, columns, fitting)
    ends = {0, len(columns) - 1}
    # Without dataset.positive, a column of several classes is a candidate only where labels stand.
    others = [k for k, c in enumerate(columns) if c.classes and (k in ends or c.is_text)]
    others = [k for k in others if purpose.positive is None and (k in ends or not fitting)]
    candidates = sorted({*fitting, *others})
    if len(candidates) == 1 and (columns[candidates[0]].is_text or ends & set(fitting)):
        return candidates[0]
    raise _ambiguous_label(name, columns, candidates)


def _fits(column: Profile, purpose: Purpose) -> bool:
    if purpose.is_regression:
        return not column.is_text
    if purpose.multiclass:
        return bool(column.classes)
    if purpose.positive is not None:
        return set(map(plain, purpose.positive)) < set(map(plain, column.classes))
    return len(column.classes) == 2


def _other_candidates(
    k: int, columns: list[Profile], fitting: list[int], purpose: Purpose
) -> list[int]:
    """Return the columns that could be meant although column k has a label's name."""
    word, others = columns[k].name, [j for j in fitting if j != k]
    if word in _SURE_NAMES:  # unless it holds a caption for each row
        return others if k not in fitting and not columns[k].classes else []
    if k not in fitting:
        return others
    if word == "y":
        is_coordinate = k > 0 and columns[k - 1].name == "x" and len(columns) > 2
        return others if is_coordinate else [j for j in others if columns[j].name in _OUTCOMES]
    if purpose.is_regression:
        two_valued = [j for j, column in enumerate(columns) if len(column.classes) == 2]
        return [] if two_valued == [k] else others
    last = len(columns) - 1
    better_placed = {last, 0} if 0 < k < last else {last}
    return [j for j in others if j in better_placed or columns[j].name in {*_OUTCOMES, "y"}]


def _ambiguous_label(name: str, columns: list[Profile], candidates: list[int]) -> InputError:
    keys = [quoted(columns[k].key) if columns[k].name else columns[k].key for k in candidates]
    if len(keys) > _MOST_LISTED:
        keys = [*keys[: _MOST_LISTED - 3], "...", *keys[-2:]]
    if len(keys) > 1:
        doubt = f"columns {', '.join(keys[:-1])} and {keys[-1]} could each hold the labels"
    else:
        doubt = "it is not clear which column holds the labels"
        doubt += f" (perhaps {keys[0]})" if keys else ""
    return InputError(
        f"{name}: {doubt}. Set dataset.label to its name or its position "
        "(0 is the first, -1 the last)."
    )

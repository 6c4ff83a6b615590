"""From a table of named columns to X and y."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from shufflevr.data import limits
from shufflevr.data.labels import is_a_code, ordered, plain
from shufflevr.data.spec import DataSpec, Feature, Purpose, Table
from shufflevr.data.tables.frame import Column, Frame
from shufflevr.data.tables.label_column import LABEL_NAMES, find_column, guess_label, profile
from shufflevr.data.tables.missing import classes_lost_by_dropping, complete_rows
from shufflevr.data.tables.numbers import is_numeric
from shufflevr.data.text import quoted
from shufflevr.support.arrays import Matrix
from shufflevr.support.errors import InputError

_UNNAMED = re.compile(r"(unnamed: \d+(\.\d+)?|__index_level_\d+__)?", re.I)
_ROW_NAMES = frozenset(
    ["id", "idx", "index", "row", "row_id", "rownames", "row.names", "no", "no."]
)
_ENDS_IN_ID = re.compile(r".*([a-z](Id|ID)|[ _.-](id|Id|ID))")
_SUGGESTS_A_ROW_NUMBER = re.compile(
    r"row|num|no\b|nr\b|ind|idx|id\b|serial|record|obs|line|seq|#", re.I
)
_WITH_A_UNIT = re.compile(r"[$€£]\s?[-+]?\d[\d.,]*|[-+]?\.?\d[\d.,]*\s?[^\d\s.,+-][^\s]{0,9}")
_ODD_NEGATIVE = re.compile(r"\( *[\d.,]*\d *\)|[\d.,]*\d ?-")
_MOST_NAMED = 30
_TOO_FEW_COLUMNS = "dataset.ignore must leave the labels and at least one feature."


class _ColumnChecks:
    def __init__(self, frame: Frame, name: str, spec: DataSpec) -> None:
        self.frame, self.name, self.spec = frame, name, spec
        self.ignored = {self.find("dataset.ignore", column) for column in spec.ignore or ()}

    def find(self, key: str, wanted: int | str) -> int:
        return find_column(self.name, key, wanted, self.frame.names, len(self.frame.by_position))

    def ignore_too(self, columns: Sequence[Column]) -> str:
        """Return the override that leaves these columns out, beside those already ignored."""
        positions = sorted(self.ignored | {column.position for column in columns})
        return f"dataset.ignore=[{','.join(self.frame.by_position[k].key for k in positions)}]"

    def without_row_names(self, label: int | None) -> list[Column]:
        frame, has_names = self.frame, bool(self.frame.names)
        kept: list[Column] = []
        for column in frame.columns:
            unnamed = _UNNAMED.fullmatch(column.name) if has_names else column.position == 0
            leading = unnamed and not kept and (has_names or frame.row_names)
            asks = self.spec.ignore is None
            is_label = column.position == label
            is_index = column.is_index and not _is_named_like_a_label(column)
            is_index = is_index or bool(leading and _could_name_rows(column))
            if column.position in self.ignored or (is_index and not is_label):
                frame.notes.append(f"{column} left out")
            elif is_label:
                kept.append(column)
            elif (leading and self.spec.ignore != ()) or (asks and _is_named_like_an_id(column)):
                raise InputError(
                    f"{self.name}: {column} may name the rows rather than be a feature. Leave "
                    f"it out with {self.ignore_too([column])}, or keep it with dataset.ignore=[]."
                )
            else:
                kept.append(column)
        return kept

    def complete_rows(self, label: Column, features: list[Column], purpose: Purpose) -> Any:
        """Return the rows to keep, or refuse the first cell that is no value."""
        columns = [label, *features]
        if column := next((column for column in columns if column.non_numbers), None):
            raise self._not_a_number(column, *next(iter(column.non_numbers.items())))
        gaps = {c: absent for c in columns if (absent := np.isnan(c.values)).any()}
        if not gaps:
            return slice(None)
        lacking, fixes = np.any(list(gaps.values()), axis=0), []
        first = min(gaps, key=lambda column: (gaps[column].argmax(), column.position))
        harm, drop = (
            classes_lost_by_dropping(_labels(label), lacking, purpose),
            self.spec.missing == "drop",
        )
        if empty := [c for c in gaps if gaps[c].mean() > 0.5 and c is not label]:
            fixes.append(f"leave out what is mostly empty with {self.ignore_too(empty)}")
        marks = {mark for column in columns for mark in column.marks}
        if self.spec.missing_marks is None and (words := ", ".join(map(quoted, marks - {"?"}))):
            sure = "?" if "?" in marks else ""
            fixes.append(f"keep {words} as a value with dataset.missing_marks=[{sure}]")
            self.frame.notes.append(f"{words} taken as missing, and not as a class or category")
            if doubtful := ", ".join(map(quoted, label.marks - {"?"})):
                harm = harm or f"remove the class {doubtful}, if it is one"
        place = self.frame.place(int(gaps[first].argmax()))
        what = "label" if first is label else "value"
        where = f"{self.name}, {place}, {first}: the {what}"
        return complete_rows(lacking, harm, fixes, drop, self.frame.notes, where)

    def _not_a_number(self, column: Column, row: int, cell: str) -> InputError:
        marks = ", or name the decimal mark with dataset.decimal=point or comma"
        return InputError(
            f"{self.name}, {self.frame.place(row)}, {column}: {quoted(cell)} is not a finite "
            f"number. Mend it{marks if re.fullmatch(r'[0-9 .,+-]+', cell) else ''}, or leave the "
            f"column out with {self.ignore_too([column])}."
        )

    def refuse_another_case(self, columns: list[Column], training: Table) -> None:
        """Refuse what would pass for a word of the training file. The label's column is first."""
        choice = self.spec.letter_case
        for column, trained in zip(columns, training.spellings, strict=False):
            is_a_kept_label = choice == "keep" and column is columns[0]
            for word, written in column.spellings.items():
                matters = (
                    is_a_code(word) if choice is None else is_a_kept_label and word == str(word)
                )
                is_known = trained.get(word, written) == written
                if matters and not is_known and not (choice and written in training.labels):
                    raise InputError(
                        f"{self.name}, {column}: {quoted(written)} is {quoted(trained[word])} in "
                        "the training file. If they are one value, set dataset.letter_case=merge."
                    )

    def refuse_odd_negatives(self, features: list[Column]) -> None:
        """Refuse numbers such as (0.13) and 0.13-, each of which would become a category."""
        for column in features:
            words = [str(word) for word in column.words or ()]
            odd = [k for k, word in enumerate(words) if _ODD_NEGATIVE.fullmatch(word)]
            are_numbers = odd and len(odd) + sum(map(is_numeric, words)) == len(words)
            are_codes = all(re.fullmatch(r"\(\d\d?\)", word) for word in words)  # as in (1), (2)
            if are_numbers and not are_codes:
                place = self.frame.place(int(np.argmax(column.values == odd[0])))
                raise InputError(
                    f"{self.name}, {place}, {column}: {quoted(words[odd[0]])} looks like a "
                    "negative number. Write such numbers with a leading minus, or leave the column "
                    f"out with {self.ignore_too([column])}."
                )

    def refuse_text(self, features: list[Column]) -> None:
        text = [column for column in features if column.words]
        if self.spec.categorical == "onehot" or not text:
            return
        row, names = int(np.isfinite(text[0].values).argmax()), [*map(str, text[1:_MOST_NAMED])]
        if len(text) > _MOST_NAMED:
            names.append(f"{len(text) - _MOST_NAMED} more")
        fix = "Encode it with dataset.categorical=onehot"
        if len(text) < len(features) and len(text) <= _MOST_NAMED:
            fix += f", or leave it out with {self.ignore_too(text)}"
        others = f", as in {', '.join(names)}" if names else ""
        what = "a category" if text[0].declared else "text"
        raise InputError(
            f"{self.name}, {self.frame.place(row)}, {text[0]}: this is {what}{others}. {fix}."
        )


def _could_name_rows(column: Column) -> bool:
    """Tables that were joined repeat their row numbers, but not most of them."""
    values = column.values
    whole = column.words is not None or not (values % 1 != 0).any()
    count = len(np.unique(values))
    if not whole or count <= min(2, len(values) - 1):
        return False
    return bool(3 * count >= len(values) or np.mean(np.diff(values) == 1) > 0.9)


def _is_named_like_a_label(column: Column) -> bool:
    return column.name.casefold() in {*LABEL_NAMES, "y"}


def _is_named_like_an_id(column: Column) -> bool:
    if column.name.casefold() in _ROW_NAMES:
        return True
    if _SUGGESTS_A_ROW_NUMBER.search(column.name) and (np.diff(column.values) == 1).all():
        return column.words is None
    return bool(_ENDS_IN_ID.fullmatch(column.name)) and _could_name_rows(column)


def to_table(
    frame: Frame, name: str, spec: DataSpec, training: Table | None, purpose: Purpose
) -> Table:
    """Choose the label column, and encode the rest. A held-out file follows `training`."""
    checks = _ColumnChecks(frame, name, spec)
    named = spec.label is not None and (frame.names or training is None)
    position = checks.find("dataset.label", spec.label or 0) if named else None
    kept = checks.without_row_names(position)
    if len(kept) < 2 or position in checks.ignored:
        raise InputError(f"{name}: {_TOO_FEW_COLUMNS}")
    if doubtful := next((column for column in kept if column.doubt), None):
        raise InputError(f"{name}, {doubtful}: {doubtful.doubt}")
    if position is None:
        label = kept[_label_among(kept, name, training, purpose)]
    else:
        label = frame.by_position[position]
        if label.is_index and isinstance(spec.label, int) and not _is_named_like_a_label(label):
            raise InputError(
                f"{name}: position {spec.label} is the index. Give dataset.label a name."
            )
    if sum(column.position == label.position for column in kept) > 1:
        raise InputError(f"{name}: {label} holds lists. Name one label per row with dataset.label.")
    index = kept.index(label)
    frame.notes += [f"{c} left out" for c in kept if c.is_index and c is not label]
    features = [c.as_feature() for c in kept if c is not label and not c.is_index]
    if not features:
        raise InputError(f"{name}: {_TOO_FEW_COLUMNS}")
    trained = _as_in_training(features, training, name)
    if trained is None:
        if spec.categorical == "onehot":
            features = [c.as_text() if _is_partly_text(c) else c for c in features]
        checks.refuse_odd_negatives(features)
        checks.refuse_text(features)
    else:
        features = [column for column, _ in trained]
    label = label.as_text() if label.non_numbers and not purpose.regression else label.as_numbers()
    if training is not None:
        checks.refuse_another_case([label, *features], training)
    rows = checks.complete_rows(label, features, purpose)
    encodings = (
        [e for _, e in trained] if trained else [_encoding(column, rows) for column in features]
    )
    X = _encode(features, encodings, rows, frame.notes)
    limits.check_shape(name, *X.shape)
    table = Table(X, _labels(label)[rows], [*dict.fromkeys(frame.notes), f"labels in {label}"])
    table.features, table.label_column, table.label_name = encodings, index, label.name
    table.spellings = [column.spellings for column in (label, *features)]
    table.labels_declared = label.declared
    return table


def _labels(column: Column) -> Any:
    if column.words is None:
        return column.values
    codes = np.nan_to_num(column.values, nan=-1).astype(int)
    return np.array([*map(str, column.words), ""])[codes]


def _label_among(kept: list[Column], name: str, training: Table | None, purpose: Purpose) -> int:
    if training is not None and training.label_name:
        wanted = training.label_name.casefold()
        if same := [k for k, column in enumerate(kept) if column.name.casefold() == wanted]:
            return same[0]
    has_names = any(column.name for column in kept)
    if training is not None and training.label_column is not None and not has_names:
        return min(training.label_column, len(kept) - 1)
    columns = [c.as_text() if _is_partly_text(c) else c for c in kept]
    profiles = [
        profile(c.name, c.key, c.values, c.words, is_text=bool(c.as_feature().as_numbers().words))
        for c in columns
    ]
    return guess_label(name, profiles, purpose)


def _is_partly_text(column: Column) -> bool:
    """As in 2, 3, 4, more. One slip in a column of numbers does not make it text."""
    is_common = len(column.non_numbers) > max(1, len(column.values) / 10)
    return is_common and len(np.unique(column.values)) <= 20


def _as_in_training(
    features: list[Column], training: Table | None, name: str
) -> list[tuple[Column, Feature]] | None:
    """Pair a held-out file's columns with the training file's, by name where both have names."""
    if training is None or training.features is None:
        return None
    ours, theirs = [c.name.casefold() for c in features], [f.name for f in training.features]
    if any(ours) and any(theirs) and ours != theirs:
        if set(ours) != set(theirs) or not len(set(ours)) == len(ours) == len(theirs):
            odd = ", ".join(sorted(set(ours) ^ set(theirs))[:5]) or "repeated names"
            raise InputError(
                f"{name} and the training file differ in their columns ({odd}). "
                "Give both the same header."
            )
        features = [features[ours.index(column)] for column in theirs]
    if len(ours) != len(theirs):
        raise InputError(
            f"{name} has {len(ours):,} features, and the training file has {len(theirs):,}. "
            "Give both the same columns."
        )
    pairs = list(zip(features, training.features, strict=True))
    for column, feature in pairs:
        if column.as_numbers().words and feature.categories is None:
            raise InputError(
                f"{name}: {column} holds text, but numbers in the training file. Mend it."
            )
    return [(c.as_numbers() if f.categories is None else c.as_text(), f) for c, f in pairs]


def _encoding(column: Column, rows: Any) -> Feature:
    if column.words is None:
        return Feature(column.name.casefold(), None)
    used = (column.words[int(code)] for code in np.unique(column.values[rows]))
    return Feature(column.name.casefold(), ordered(used), column.declared)


def _encode(columns: list[Column], encodings: list[Feature], rows: Any, notes: list[str]) -> Matrix:
    """A text column becomes a sparse column per category, in its own place."""
    if all(encoding.categories is None for encoding in encodings):
        return np.column_stack([column.values[rows] for column in columns])
    parts, unseen = [], 0
    for column, encoding in zip(columns, encodings, strict=True):
        values = column.values[rows]
        if encoding.categories is None:
            parts.append(sparse.csc_array(values[:, None]))
            continue
        spelt: Any = str if column.declared and encoding.declared else plain
        places = {spelt(word): k for k, word in enumerate(encoding.categories)}
        hot = np.array([places.get(spelt(w), -1) for w in column.words or ()])[values.astype(int)]
        (seen,) = np.nonzero(hot >= 0)
        unseen += len(hot) - len(seen)
        shape = (len(hot), len(encoding.categories))
        parts.append(sparse.csc_array((np.ones(len(seen)), (seen, hot[seen])), shape))
    counts = [len(e.categories) for e in encodings if e.categories is not None]
    notes.append(f"{len(counts)} text column(s) one-hot encoded as {sum(counts):,} features")
    for column, encoding in zip(columns, encodings, strict=True):
        words = [str(word) for word in encoding.categories or ()]
        if len(words) > 2 and 2 * sum(bool(_WITH_A_UNIT.fullmatch(w)) for w in words) > len(words):
            notes.append(
                f"{column} looks like numbers with a unit, such as {quoted(words[-1])}, and became "
                f"{len(words):,} categories: remove the unit to use it as one feature"
            )
    if unseen:
        notes.append(f"{unseen:,} value(s) of categories unseen in training encoded as zeros")
    return sparse.hstack(parts, "csr")

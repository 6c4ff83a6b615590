"""From a table of named columns to X and y."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from shufflevr.arrays import Matrix
from shufflevr.data import limits
from shufflevr.data.frame import Column, Frame, is_missing
from shufflevr.data.label_column import Purpose, find_column, guess_label, profile
from shufflevr.data.spec import DataSpec, Feature, Table
from shufflevr.data.text import quoted
from shufflevr.errors import InputError

_UNNAMED = re.compile(r"(unnamed: \d+(\.\d+)?|__index_level_\d+__)?", re.I)
_ROW_NAMES = frozenset(
    ["id", "idx", "index", "row", "row_id", "rownames", "row.names", "no", "no."]
)
_ENDS_IN_ID = re.compile(r".*([a-z](Id|ID)|[ _.-](id|Id|ID))")
_MOST_NAMED = 30


class _Reading:
    def __init__(self, frame: Frame, name: str, spec: DataSpec) -> None:
        self.frame, self.name, self.spec = frame, name, spec
        self.ignored = {self.find("dataset.ignore", column) for column in spec.ignore or ()}

    def find(self, key: str, wanted: int | str) -> int:
        return find_column(self.name, key, wanted, self.frame.names, len(self.frame.columns))

    def ignore_too(self, columns: Sequence[Column]) -> str:
        """The override names all that is left out already, or the advice would go in a circle."""
        positions = sorted(self.ignored | {column.position for column in columns})
        return f"dataset.ignore=[{','.join(self.frame.columns[k].key for k in positions)}]"

    def without_row_names(self, label: int | None) -> list[Column]:
        frame, has_names = self.frame, bool(self.frame.names)
        kept: list[Column] = []
        for column in frame.columns:
            unnamed = _UNNAMED.fullmatch(column.name) if has_names else column.position == 0
            leading = unnamed and not kept and (has_names or frame.row_names)
            asks = self.spec.ignore is None
            if column.position in self.ignored:
                frame.notes.append(f"{column} left out")
            elif column.position == label:
                kept.append(column)
            elif leading and _could_name_rows(column):
                frame.notes.append(f"{column} left out")
            elif (leading and self.spec.ignore != ()) or (asks and _is_named_like_an_id(column)):
                raise InputError(
                    f"{self.name}: {column} may name the rows rather than be a feature. Leave "
                    f"it out with {self.ignore_too([column])}, or keep it with dataset.ignore=[]."
                )
            else:
                kept.append(column)
        return kept

    def complete_rows(self, label: Column, features: list[Column]) -> Any:
        """Return the rows to keep, or refuse the first cell that is no value."""
        lacking, firsts = np.zeros(len(label.values), bool), []
        for column in (label, *features):
            for row, cell in column.strays.items():
                if not is_missing(cell):
                    raise self._not_a_number(column, row, cell)
            if (absent := np.isnan(column.values)).any():
                lacking |= absent
                firsts.append((int(absent.argmax()), column.position, column, absent.mean()))
        if not firsts:
            return slice(None)
        if self.spec.missing == "drop" and not lacking.all():
            self.frame.notes.append(f"{lacking.sum():,} row(s) with missing values dropped")
            return np.flatnonzero(~lacking)
        row, _, column, _ = min(firsts, key=lambda first: first[:2])
        fixes = ["Fill it in"]
        if not lacking.all():
            fixes.append(f"drop the {lacking.sum():,} such row(s) with dataset.missing=drop")
        if sparse_columns := [c for *_, c, share in firsts if share > 0.5 and c is not label]:
            fixes.append(f"leave out what is mostly empty with {self.ignore_too(sparse_columns)}")
        raise InputError(
            f"{self.name}, {self.frame.place(row)}, {column}: the "
            f"{'label' if column is label else 'value'} is missing. {', or '.join(fixes)}."
        )

    def _not_a_number(self, column: Column, row: int, cell: str) -> InputError:
        marks = ", or name the decimal mark with dataset.decimal=point or comma"
        return InputError(
            f"{self.name}, {self.frame.place(row)}, {column}: {quoted(cell)} is not a finite "
            f"number. Mend it{marks if re.fullmatch(r'[0-9 .,+-]+', cell) else ''}, or leave the "
            f"column out with {self.ignore_too([column])}."
        )

    def refuse_text(self, features: list[Column]) -> None:
        text = [column for column in features if column.words]
        if self.spec.categorical == "onehot" or not text:
            return
        row, names = int(np.isfinite(text[0].values).argmax()), [*map(str, text[1:_MOST_NAMED])]
        if len(text) > _MOST_NAMED:
            names.append(f"{len(text) - _MOST_NAMED} more")
        fix = "Encode the text with dataset.categorical=onehot"
        if len(text) < len(features) and len(text) <= _MOST_NAMED:
            fix += f", or leave it out with {self.ignore_too(text)}"
        others = f", as in {', '.join(names)}" if names else ""
        raise InputError(
            f"{self.name}, {self.frame.place(row)}, {text[0]}: this is text{others}. {fix}."
        )


def _could_name_rows(column: Column) -> bool:
    """Tables that were joined repeat their row numbers, but not most of them."""
    values = column.values
    whole = column.words is not None or not (values % 1 != 0).any()
    return (
        whole
        and len(np.unique(values)) > min(2, len(values) - 1)
        and (3 * len(np.unique(values)) >= len(values) or np.mean(np.diff(values) == 1) > 0.9)
    )


def _is_named_like_an_id(column: Column) -> bool:
    if column.name.casefold() in _ROW_NAMES:
        return True
    return bool(_ENDS_IN_ID.fullmatch(column.name)) and _could_name_rows(column)


def to_table(
    frame: Frame, name: str, spec: DataSpec, training: Table | None, purpose: Purpose
) -> Table:
    """Choose the label column, and encode the rest. A held-out file follows `training`."""
    reading = _Reading(frame, name, spec)
    named = spec.label is not None and (frame.names or training is None)
    position = reading.find("dataset.label", spec.label or 0) if named else None
    kept = reading.without_row_names(position)
    if len(kept) < 2 or position in reading.ignored:
        raise InputError(f"{name}: dataset.ignore must leave the labels and at least one feature.")
    if position is not None:
        label = frame.columns[position]
    else:
        label = kept[_label_among(kept, name, training, purpose)]
    features, index = [c.as_feature() for c in kept if c is not label], _index_of(label, kept)
    known = _as_in_training(features, training, name)
    if known is None:
        if spec.categorical == "onehot":
            features = [c.as_text() if _is_partly_text(c) else c for c in features]
        reading.refuse_text(features)
    else:
        features = [column for column, _ in known]
    if not purpose.regression and any(not is_missing(cell) for cell in label.strays.values()):
        label = label.as_text()
    rows = reading.complete_rows(label, features)
    encodings = [e for _, e in known] if known else [_encoding(column, rows) for column in features]
    X = _encode(features, encodings, rows, frame.notes)
    limits.check_shape(name, *X.shape)
    labels = label.values[rows]
    if label.words is not None:
        labels = np.array([str(word) for word in label.words])[labels.astype(int)]
    notes = [*frame.notes, f"labels in {label}"]
    return Table(X, labels, notes, features=encodings, label_column=index, label_name=label.name)


def _index_of(column: Column, columns: list[Column]) -> int:
    return next(k for k, other in enumerate(columns) if other is column)


def _label_among(kept: list[Column], name: str, training: Table | None, purpose: Purpose) -> int:
    if training is not None and training.label_name:
        wanted = training.label_name.casefold()
        if same := [k for k, column in enumerate(kept) if column.name.casefold() == wanted]:
            return same[0]
    has_names = any(column.name for column in kept)
    if training is not None and training.label_column is not None and not has_names:
        return min(training.label_column, len(kept) - 1)
    columns = [c.as_text() if _is_partly_text(c) else c for c in kept]
    return guess_label(
        name,
        [profile(c.name, c.key, c.values, c.words, is_text=c.is_text) for c in columns],
        purpose,
    )


def _is_partly_text(column: Column) -> bool:
    """As in 2, 3, 4, more. One slip in a column of numbers does not make it text."""
    words = sum(not is_missing(cell) for cell in column.strays.values())
    return words > max(1, len(column.values) / 10) and len(np.unique(column.values)) <= 20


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
        if column.words and feature.categories is None:
            raise InputError(
                f"{name}: {column} holds text, but numbers in the training file. Mend it."
            )
    return [(c if f.categories is None else c.as_text(), f) for c, f in pairs]


def _encoding(column: Column, rows: Any) -> Feature:
    if column.words is None:
        return Feature(column.name.casefold(), None)
    used = (column.words[int(code)] for code in np.unique(column.values[rows]))
    return Feature(column.name.casefold(), sorted(used, key=lambda w: (isinstance(w, str), w)))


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
        places = {word: k for k, word in enumerate(encoding.categories)}
        hot = np.array([places.get(word, -1) for word in column.words or ()])[values.astype(int)]
        (seen,) = np.nonzero(hot >= 0)
        unseen += len(hot) - len(seen)
        parts.append(
            sparse.csc_array((np.ones(len(seen)), (seen, hot[seen])), (len(hot), len(places)))
        )
    counts = [len(e.categories) for e in encodings if e.categories is not None]
    notes.append(f"{len(counts)} text column(s) one-hot encoded as {sum(counts):,} features")
    if unseen:
        notes.append(f"{unseen:,} value(s) of categories unseen in training encoded as zeros")
    return sparse.hstack(parts, "csr")

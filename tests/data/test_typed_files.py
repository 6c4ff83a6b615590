"""A file that declares its types is believed, and arrays are read as papers ship them."""

import numpy as np
import pandas as pd
import pytest
from data_files import advised, lists, mat, written
from helpers import arrays, load
from hypothesis import given
from hypothesis import strategies as st
from scipy import io as scipy_io

from shufflevr import InputError
from shufflevr.data.spec import DataSpec

X, Y = [[0.5, 1.5], [-1.0, 0.5], [2.0, 1.0], [0.25, 3.0]], [1, -1, 1, -1]
TABLE = pd.DataFrame(X, columns=["a", "b"]).assign(label=Y)
ONEHOT = {"categorical": "onehot"}


def arff(kind, rows, labels="{no,yes}"):
    attributes = f"@attribute a numeric\n@attribute b {kind}\n@attribute class {labels}"
    return f"@relation r\n{attributes}\n@data\n{rows}"


def parquet(frame):
    return written(frame.to_parquet)


def npz(**variables):
    return written(lambda file: np.savez(file, **variables))


ROWS = "0.5,1.5,yes\n-1,0.5,no\n2,1,yes\n0.25,3,no\n"
SIGNS = ROWS.replace("yes", "+").replace("no", "-")
CELLS = np.array([["g"], ["b"], ["g"], ["b"]], dtype=object)
ALIKE = {
    "ARFF, + and -": arff("real", SIGNS, "{+,-}"),
    "ARFF, double quotes": arff("numeric", ROWS.replace("yes", '"yes"'), '{"no","yes"}'),
    "ARFF, tabs": arff("\tINTEGER", ROWS.replace(",", "\t")).replace(" a ", "\ta\t"),
    "ARFF, spaces": arff("numeric", ROWS.replace(",", " "), "{ no , yes }"),
    "ARFF, last comma": arff("numeric", ROWS.replace("\n", ",\n")),
    "ARFF, comments": arff("numeric % it's b", ROWS.replace("\n", " % a, b\n")),
    "ARFF, no quotes": arff(
        "real", ROWS.replace("yes", "o'er 5%").replace("no", "not ill"), "{not ill, o'er 5%}"
    ).replace(" a ", " a% "),
    "ARFF, all quoted": arff("real", ROWS, "{ 'no', 'yes' }").replace("class", "'class'"),
    "ARFF, sparse": arff(
        "real", "{0 0.5,1 1.5,2 yes}\n{0 -1,1 0.5}\n{0 2,1 1,2 yes}\n{0 0.25,1 3}"
    ),
    "CSV, + and -": "a,b,class\n" + SIGNS,
    "Parquet, index": parquet(TABLE.set_axis(pd.Index([9, 4, 7, 1], name="patient"))),
    "Parquet, categorical index": parquet(TABLE.set_axis(pd.CategoricalIndex([*"uvwu"], name="k"))),
    "Parquet, unnamed categories": parquet(TABLE.set_axis(pd.CategoricalIndex([*"uvwu"]))),
    "Parquet, labels in the index": parquet(TABLE.rename(columns={"label": "y"}).set_index("y")),
    "Parquet, index called y": parquet(TABLE.set_axis(pd.Index([9, 4, 7, 1], name="y"))),
    "Parquet, numbers as text": parquet(TABLE.astype({"b": str})),
    "Parquet, lists": parquet(pd.DataFrame({"embedding": X, "label": Y})),
    "mat, fea and gnd": mat(fea=X, gnd=np.array([Y]).T, classes=2),
    "mat, with a test set": mat(Xtrain=X, ytrain=Y, Xtest=X[::-1], ytest=Y[::-1]),
    "mat, transposed": mat(A=np.transpose(X), b=Y),
    "mat, cells": mat(X=X, y=CELLS),
    "mat, version 4": written(lambda file: scipy_io.savemat(file, {"X": X, "y": Y}, format="4")),
    "npz, other names": npz(data=X, target=Y),
}


@pytest.mark.parametrize("name", ALIKE)
def test_a_typed_file_reads_like_the_clean_file(name, read):
    assert lists(read(ALIKE[name], **ONEHOT if name[0] in "ACP" else {}).train) == [X, Y]


@pytest.mark.parametrize(
    ("content", "columns"),
    [
        (arff("{a,A,NA}", "1,a,no\n2,A,yes\n3,NA,no\n4,A,no"), [2, 1, 3, 1]),
        (arff("{red, 'r, d',z}", "1,red,no\n2,'r, d',yes\n3, z ,no\n4,red,no"), [2, 1, 3, 2]),
        (parquet(TABLE.assign(b=pd.Categorical([20, 10, 100, 10]))), [2, 1, 3, 1]),
        (parquet(TABLE.assign(b=["NA", "", "null", "NA"])), [2, 1, 3, 2]),
        (parquet(TABLE.assign(b=["01", "02", "10", "02"])), [1, 2, 3, 2]),
        ("a,b,label\n1,Z\xfcrich,0\n2,Bern,1\n3,Zu\u0308rich,0\n4,BERN,1\n", [2, 1, 2, 1]),
    ],
    ids=range(6),
)
def test_categories(content, columns, read):
    split = read(content, **ONEHOT).train
    assert [np.flatnonzero(row)[-1] for row in arrays(split)[0]] == columns
    assert ("'Bern' and 'BERN' merged" in split.description) == ("Bern" in str(content))


def test_columns_are_found_wherever_the_index_is_stored(read):
    first = TABLE.assign(c=7.0).reset_index(names="__index_level_0__")
    assert lists(read(parquet(first), ignore=["c"], label="label").train) == [X, Y]
    assert lists(read(parquet(TABLE.set_index("label")), label=-1).train) == [X, Y]
    with pytest.raises(InputError, match="position -1 is the index"):
        read(parquet(TABLE.set_index("a")), label=-1)
    with pytest.raises(InputError, match="at least one feature"):
        read(parquet(TABLE[["label"]].rename_axis("y").iloc[[2, 0, 1]]))


def test_categories_that_are_numbers_can_be_fitted(read):
    grades = TABLE.assign(label=pd.Categorical([3, 1, 2, 1]))
    assert list(read(parquet(grades), regression=True).train.y) == [3, 1, 2, 1]


def test_declared_labels_that_differ_in_case_stay_apart_in_the_held_out_file_too(read):
    data = read(
        arff("real", "1,1,a\n2,2,A", "{a,A}"), test=arff("real", "1,1,A", "{a,A}"), positive="A"
    )
    assert (list(data.train.y), list(data.test.y)) == ([-1, 1], [1])


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("RowNumber,a,label\n1,0.5,1\n2,-1,0\n3,2,1\n", r"ignore=\[RowNumber\]"),
        ("# Created by Octave 8\n# name: X\n# type: matrix\n 0.5 1\n 1\n", "Octave.*save -v7"),
        ("1 2 3\n4 5 1\n6 7 0\n1\n0\n", "is no table"),
        ("1 7 1:0.5 2:1\n0 7 1:0.1\n", "line 1: '7' is not index:value"),
        (arff("real", "1,2,maybe"), "line 6: .*maybe"),
        (parquet(TABLE.assign(tags=[["x"]] * 4)), r"column 'tags'.*ignore=\[tags\]"),
    ],
    ids=range(6),
)
def test_a_typed_file_is_refused_with_the_cause(content, words, read):
    with pytest.raises(InputError, match=words) as error:
        read(content)
    assert "missing=drop" not in str(error.value)


def test_no_class_is_dropped_in_silence_or_on_our_advice(read, warned):
    named_na = "a,label\n1,EU\n2,NA\n3,AS\n4,NA\n"
    with pytest.raises(InputError, match="class 'NA'") as error:
        read(named_na, multiclass=True)
    assert advised(error) == [{"missing_marks": []}]
    assert len(read(named_na, multiclass=True, missing_marks=[]).labels.classes) == 3
    signs = read("a,label\n1,+\n2,-\n3,o\n4,-\n", multiclass=True, missing="drop")
    assert len(signs.labels.classes) == 3
    for content in (
        "a,label\n1,0\n?,2\n3,1\n4,1\n",
        npz(X=[[1, 1], [np.nan, 1], [3, 1]], y=[0, 2, 1]),
    ):
        with pytest.raises(InputError, match="whole class 2") as error:
            read(content, multiclass=True)
        assert not advised(error)
        assert "whole class 2" in read(content, multiclass=True, missing="drop").train.description
        assert "whole class 2" in warned()


def test_a_folder_of_parts(tmp_path):
    (tmp_path / "_SUCCESS").touch()
    for k in (0, 1):
        TABLE[2 * k : 2 * k + 2].to_parquet(tmp_path / f"part-{k}.parquet", index=False)
    assert lists(load(tmp_path).train) == [X, Y]
    (tmp_path / "part-1.parquet").unlink()
    assert len(load(tmp_path).train.y) == 2


def test_one_mat_file_may_hold_the_held_out_rows_too(read):
    content = ALIKE["mat, with a test set"]
    assert lists(read(content, test=content).test) == [X[::-1], Y[::-1]]
    assert lists(read(content, features="Xtest", label="ytest").train) == [X[::-1], Y[::-1]]
    for rows, labels in (("Xte", "yte"), ("X_val", "y_val")):
        content = mat(Xtr=X, ytr=Y, **{rows: X[1:], labels: Y[1:]})
        data = read(content, test=content)
        assert (lists(data.train), lists(data.test)) == ([X, Y], [X[1:], Y[1:]])


def test_the_training_rows_are_not_taken_for_the_held_out_ones(tmp_path):
    (file := tmp_path / "both.mat").write_bytes(mat(A=X, b=Y, At=X[1:], bt=Y[1:]))
    with pytest.raises(InputError, match="no name tells which rows are held out"):
        load(file, test_path=str(file), features="A", label="b")


def test_x_and_y_are_the_held_out_rows_only_in_a_file_of_their_own(read):
    content = mat(X=X, y=Y, Xval=X[1:], yval=Y[1:])
    assert lists(read(mat(X=X[::-1], y=Y[::-1]), test=content).test) == [X, Y]
    assert lists(read(content, test=content).test) == [X[1:], Y[1:]]


def test_a_square_held_out_matrix_is_transposed_if_the_training_one_is(read):
    data = read(mat(A=np.transpose(X), b=Y), test=mat(A=np.transpose(X[:2]), b=Y[:2]))
    assert lists(data.test) == [X[:2], Y[:2]]


NAMES = ["NA", "-", "+", "null", "n/a", "it's", "a, b", "50%", "{x} y", "Z\xfcrich", 'say "x"']


@given(
    seed=st.integers(0, 10**6),
    names=st.lists(st.sampled_from(NAMES), min_size=3, max_size=5, unique=True),
)
@pytest.mark.slow
def test_a_random_table_is_the_same_in_every_format(tmp_path_factory, seed, names):
    import arff as liac

    rng, folder = np.random.default_rng(seed), tmp_path_factory.mktemp("formats")
    frame = pd.DataFrame({"a": rng.normal(size=30), "kind": np.resize(names, 30).astype(object)})
    frame["label"] = rng.permutation(np.resize(names[:2], 30))
    frame.loc[rng.choice(30, 2), "a"], frame.loc[rng.choice(30, 2), "kind"] = np.nan, None
    frame.index = rng.permutation(1000)[:30]
    whole = frame.dropna()
    expected = np.column_stack(
        [whole.a, *(whole.kind == name for name in sorted(set(whole.kind), key=str.casefold))]
    )
    signs = np.where(whole.label == names[0], 1, -1)
    frame.to_csv(folder / "csv")
    frame.rename_axis("who").astype({"kind": "category"}).to_parquet(folder / "parquet")
    attributes = [("a", "REAL"), ("kind", names), ("label", names[:2])]
    cells = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    text = liac.dumps({"relation": "r", "attributes": attributes, "data": cells})
    (folder / "arff").write_text(text, encoding="utf-8")
    block = np.full((30, expected.shape[1]), np.nan)
    block[frame.notna().all(axis=1)] = expected
    (folder / "npz").write_bytes(npz(X=block, y=frame.label.to_numpy(str)))
    (folder / "mat").write_bytes(mat(X=block, y=frame.label.to_numpy(object)))
    own = {"csv": ONEHOT | {"missing_marks": []}, "parquet": ONEHOT, "arff": ONEHOT}
    for file in folder.iterdir():
        split = load(file, missing="drop", positive=names[0], **own.get(file.name, {})).train
        assert lists(split) == [expected.tolist(), list(signs)], file.name


WIDE = pd.DataFrame(
    {"a": [1.5, 2, 3, 4, 5, 6], "b": [0, 1, 1, 0, 1, 1], "c": 7.5, "label": [1, 0] * 3}
)
FORMATS = {
    "csv": lambda frame: frame.to_csv(index=False),
    "libsvm": lambda frame: "".join(f"{y} 1:{a} 2:{b} 3:{c}\n" for a, b, c, y in frame.to_numpy()),
    "arff": lambda frame: (
        "@relation r\n"
        + "".join(
            f"@attribute {n} {'string' if frame[n].dtype.kind == 'O' else 'real'}\n" for n in frame
        )
        + "@data\n"
        + frame.to_csv(index=False, header=False, na_rep="?")
    ),
    "parquet": parquet,
    "npy": lambda frame: written(lambda file: np.save(file, frame.to_numpy())),
    "npz": lambda frame: npz(
        X=frame.to_numpy()[:, :3], y=frame.label, Z=frame.to_numpy(), b=frame.b
    ),
    "mat": lambda frame: mat(
        X=frame.to_numpy()[:, :3], y=[*frame.label], Z=frame.to_numpy(), b=[*frame.b]
    ),
}
KEYS = {
    **{"normalize": "rows", "positive": 0, "intercept": True, "sort_by_label": True},
    **{"test_fraction": 0.5, "url": "http://127.0.0.1", "n": 5, "d": 5, "seed": 1},
    **{"encoding": "utf-16", "index_base": 0, "features": "Z", "label": "b", "header": False},
    **{"delimiter": "bar", "decimal": "comma", "skip_rows": 1, "ignore": [0], "format": "npz"},
    **{"categorical": "onehot", "missing": "drop", "missing_marks": [2]},
    **{"max_rows": 4, "letter_case": "keep"},
}


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMATS)
def test_every_key_has_an_effect_or_is_refused(form, read):
    assert set(DataSpec.model_fields) == {*KEYS, "name", "path", "test_path"}

    def outcome(frame, **keys):
        try:
            return read(FORMATS[form](frame), **keys).digest
        except InputError as error:
            return str(error)

    for key, value in (KEYS | ({"format": "mat"} if form == "npz" else {})).items():
        frame, usual = WIDE, {"label": -1} if form == "npy" else {}
        if key == "missing":
            frame = WIDE.assign(a=WIDE.a.where(WIDE.a != 3))
        if key == "categorical" and form in ("csv", "arff", "parquet"):
            frame = WIDE.assign(a=list("uvwuvw"))
        if key == "letter_case" and form == "csv":
            frame = WIDE.assign(label=["yes", "no", "Yes", "no", "yes", "No"])
        before, after = outcome(frame, **usual), outcome(frame, **usual | {key: value})
        assert after != before, key
        assert "does not apply" not in after or after.startswith(f"dataset.{key} ")
    with pytest.raises(InputError, match=r"dataset\.header does not apply to digits"):
        load(name="digits", header=True)

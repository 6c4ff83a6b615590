"""What the readers guess, the formats beyond CSV, and that their advice is right."""

import gzip
import re
import tarfile
import zipfile

import numpy as np
import pandas as pd
import pytest
from data_files import advised, lists, mat, written
from helpers import arrays, load
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from shufflevr import InputError, Logistic
from shufflevr.data import limits
from shufflevr.jit.kernels.rows import SparseRows

X, Y = [[0.5, 0.1], [0.2, 0.7], [1.5, 4574.52]], [1, -1, 1]
CSV = "a,b,label\n0.5,0.1,1\n0.2,0.7,0\n1.5,4574.52,1\n"
ARFF = (
    "% note\n@RELATION r\n@attribute a numeric\n@attribute 'b \xe9' REAL\n"
    "@attribute class {no,yes}\n@data\n0.5, 0.1, yes\n% more\n0.2,0.7,no\n1.5,4574.52,yes\n"
)
PEOPLE = "age,sex,outcome\n50,m,1\n31,f,0\n62,f,1\n28,m,0\n"


def zipped(**members):
    def write(buffer):
        with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in members.items():
                archive.writestr(name, content)

    return written(write)


def tarred(buffer):
    with tarfile.open(fileobj=buffer, mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("data.csv"))


READ_ALIKE = {
    "R's write.table": '"a" "b" "y"\n"1" 0.5 0.1 1\n"2" 0.2 0.7 0\n"3" 1.5 4574.52 1\n',
    "R, other names": '"a" "b" "ill"\n"4" 0.5 0.1 1\n"9" 0.2 0.7 0\n"2" 1.5 4574.52 1\n',
    "R, no header": '"1" 0.5 0.1 1\n"2" 0.2 0.7 0\n"3" 1.5 4574.52 1\n',
    "thousands, point": CSV.replace("4574.52", '"4,574.52"'),
    "thousands, comma": CSV.replace(",", ";").replace(".", ",").replace("4574", "4.574"),
    "thousands, space": CSV.replace(",", ";").replace(".", ",").replace("4574", "4\u202f574"),
    "ARFF": ARFF,
    "ARFF, CRLF and gz": gzip.compress(ARFF.replace("\n", "\r\n").encode("utf-8-sig")),
    "mat": mat(X=X, y=Y),
    "mat, sparse": mat(X=sparse.csc_array(X), Y=np.array([Y]).T),
    "Parquet": written(pd.DataFrame(X, [7, 3, 9], ["a", "b"]).assign(target=Y).to_parquet),
    "zip": zipped(**{"folder/data.csv": CSV, "__MACOSX/folder/._data.csv": "x"}),
    "zip of gz": zipped(**{"data.csv.gz": gzip.compress(CSV.encode())}),
}


@pytest.mark.parametrize("name", READ_ALIKE)
def test_a_messy_file_reads_like_the_clean_file(name, read):
    assert lists(read(READ_ALIKE[name]).train) == [X, Y]


REFUSED = {
    "xlsx": (zipped(**{"xl/workbook.xml": "", "a": ""}), "If it is a workbook, save it as CSV"),
    "rds": (gzip.compress(b"X\n\0\0\0\3\0\4"), "binary data, not text. Save it as"),
    "tar": (written(tarred), "binary data"),
    "mat 7.3": (b"MATLAB 7.3 MAT-file" + bytes(600), "-v7"),
    "Matrix Market": ("%%MatrixMarket matrix coordinate real\n2 2 2\n1 1 5\n2 2 1\n", "mmread"),
    "two files": (zipped(**{"a.csv": CSV, "b.csv": CSV}), r"2 files \(a.csv, b.csv\)"),
    "mat with two y": (mat(fea=X, a=Y, b=Y), r"fea \(3 x 2\), a .*dataset.features"),
    "mat, cut": (mat(X=X, y=Y)[:-20], "cut short"),
    "Parquet, cut": (READ_ALIKE["Parquet"][:-20], "cut short"),
    "ARFF, spare cell": (ARFF.replace("0.7,", "0,7,"), "line 9: .* each of the 3 attributes"),
    "ARFF, no rows": (ARFF.partition("0.5")[0], "header but no rows"),
    "sex or outcome": (PEOPLE, "'sex' and 'outcome' could each"),
    "three stages": ("age,sex,stage\n50,m,1\n31,f,2\n62,f,3\n28,m,1\n", "'sex' and 'stage'"),
    "class as a feature": ("age,class,died\n50,1,1\n31,2,0\n62,2,1\n", "'class' and 'died'"),
    "y as a coordinate": ("x,y,hit\n0.5,0,1\n0.1,1,0\n0.7,1,1\n", "'y' and 'hit'"),
    "label as a caption": ("label,a,ill\nAda,1.5,1\nBo,2.5,0\nCy,4,1\n", "'label' and 'ill'"),
    "unnamed numbers": (",a,label\n0.5,1,1\n0.7,2,0\n", r"column 0 may name the rows"),
    "an id": ("PassengerId,a,label\n1,1,1\n2,2,0\n3,5,1\n", r"ignore=\[PassengerId\]"),
    "years as names": ("2019,2020,kind\n" + "1.5,2,a\n2,3.5,b\n" * 9, "dataset.header"),
    "times of day": ("label\ttime\n1\t12:30\n0\t13:45\n", "column 'time': this is text"),
    "times, no header": ("1\t12:30\t0.5\n0\t13:45\t0.7\n1\t14:00\t0.9\n", "column 1: this is text"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_a_messy_file_is_refused_with_the_cause(name, read):
    with pytest.raises(InputError, match=REFUSED[name][1]):
        read(REFUSED[name][0])


def test_regression_takes_no_text_column_and_no_coordinate(read):
    for content in (PEOPLE, "a,b,label\n1,2,x\n3,4,z\n", "x,y,heat\n1,2,3\n4,5,6\n"):
        with pytest.raises(InputError, match=r"dataset\.label"):
            read(content, regression=True)
    assert list(read("x,y\n1,2\n3,4.5\n", regression=True).train.y) == [2, 4.5]


@pytest.mark.parametrize(
    "content",
    [
        "sex,age,y\n0,50,1\n1,31,0\n1,62,1\n",
        "y,age,sex\n1,50,0\n0,31,1\n1,62,1\n",
        "smoker,age,class\n0,50,1\n1,31,0\n1,62,1\n",
        "a,kind,b\n0.5,sick,2.5\n1.5,fine,3\n2,sick,7\n",
        "0.5,1.5,target\n0.7,2.5,decoy\n0.9,3.5,target\n",
    ],
)
def test_a_guess_with_no_other_candidate_stands(content, read):
    assert list(read(content).train.y) == Y


@pytest.mark.parametrize(
    ("content", "keys", "outcomes"),
    [
        (CSV + "?,1,0\n2,NA,1\n3,3,\n", {}, [X]),
        ("3 2\n1 1:0.5 2:0.1\n-1 1:0.2 2:0.7\n1 1:1.5 2:4574.52\n", {}, [X]),
        ("3\n1 1:0.5 2:0.1\n-1 1:0.2 2:0.7\n1 1:1.5 2:4574.52\n", {"regression": True}, [X]),
        (ARFF + "?,1,no\n", {}, [X]),
        ("a,note,b,label\n0.5,,0.1,1\n0.2,,0.7,0\n1.5,,4574.52,1\n", {}, [X]),
        (
            "id,a,s,t,u,label\n1,2,p,x,k,1\n2,3,q,x,l,0\n3,4,p,z,k,1\n",
            {"ignore": "id"},
            [
                [[2, 1, 0, 1, 0, 1, 0], [3, 0, 1, 1, 0, 0, 1], [4, 1, 0, 0, 1, 1, 0]],
                [[2], [3], [4]],
            ],
        ),
    ],
    ids=["missing", "counts", "one count", "ARFF", "empty column", "three text columns"],
)
def test_each_override_that_is_advised_gives_the_right_table(content, keys, outcomes, read):
    with pytest.raises(InputError) as error:
        read(content, **keys)
    found = [lists(read(content, **keys | advice).train) for advice in advised(error)]
    assert found == [[table, Y] for table in outcomes]


def test_naming_the_label_and_then_encoding_reads_the_people(read):
    with pytest.raises(InputError) as error:
        read(PEOPLE, label="outcome")
    encoded, left_out = (read(PEOPLE, label="outcome", **keys).train for keys in advised(error))
    assert lists(encoded) == [[[50, 0, 1], [31, 1, 0], [62, 1, 0], [28, 0, 1]], [1, -1, 1, -1]]
    assert lists(left_out)[0] == [[50], [31], [62], [28]]


def test_dropped_rows_are_counted_and_a_slip_is_not_dropped(read):
    assert (
        "2 row(s) with missing" in read(CSV + "?,1,0\n2,NA,1\n", missing="drop").train.description
    )
    with pytest.raises(InputError, match=r"line 5, column 'a': '1o' is not"):
        read(CSV + "1o,1,0\n", missing="drop", categorical="onehot")


def test_one_hot_data_stays_sparse_and_the_held_out_file_follows(read):
    rows = "".join(f"c{k},{['2', '4', 'more'][k % 3]},{k % 2}\n" for k in range(5000))
    test = "label,doors,city\n1,4.0,C1\n0,2,elsewhere\n"
    data = read("city,doors,label\n" + rows, test=test, categorical="onehot", letter_case="merge")
    assert isinstance(data.train.rows, SparseRows) and data.train.rows.d == 5003
    assert [list(np.flatnonzero(row)) for row in arrays(data.test)[0]] == [[1, 5001], [5000]]
    assert "1 value(s) of categories unseen" in data.test.description


def test_a_table_of_text_alone_keeps_its_first_row(read):
    rows = "p,x,s\ne,x,t\ne,b,s\np,b,t\n"
    for header in ("", "kind,cap,skin\n"):
        assert list(read(header + rows, label=0, categorical="onehot").train.y) == [1, -1, -1, 1]


def test_a_held_out_libsvm_file_loses_no_row_to_skip_rows(read):
    data = read("2 1\n1 1:1\n-1 1:2\n", test="1 1:3\n-1 1:4\n", skip_rows=1)
    assert lists(data.test) == [[[3], [4]], [1, -1]]


def test_the_new_formats_have_the_old_limits(read, monkeypatch, own_cache):
    zeros = np.zeros((100_000, 4))
    frame = pd.DataFrame(zeros, columns=[*"abc", "label"])
    monkeypatch.setattr(limits, "EXPANSION_CHECKED_FROM", 1000)
    for content in (mat(X=zeros, y=zeros[:, 0]), written(frame.to_parquet), zipped(a=bytes(10**6))):
        with pytest.raises(InputError, match="limit of 200 times"):
            read(content)
    monkeypatch.setattr(limits, "MOST_ROWS", 2)
    for name in ("ARFF", "mat", "Parquet"):
        with pytest.raises(InputError, match="3 rows is past the limit"):
            read(READ_ALIKE[name])


def test_the_api_takes_a_frame_of_dummies():
    frame = pd.get_dummies(pd.DataFrame({"age": [0.5, 0.3], "sex": ["m", "f"]}))
    expected = Logistic([[0.5, 0, 1], [0.3, 1, 0]], [1, -1]).gradient(np.ones(3))
    assert np.array_equal(Logistic(frame, pd.Series([1, -1])).gradient(np.ones(3)), expected)


KINDS = {
    "numbers": lambda rng, n: rng.normal(size=n).round(4),
    "counts": lambda rng, n: rng.integers(1000, size=n),
    "bits": lambda rng, n: rng.permutation(np.arange(n) % 2),
    "flags": lambda rng, n: rng.permutation(np.arange(n) % 2 == 0),
    "two words": lambda rng, n: rng.permutation(np.array(["no", "yes"])[np.arange(n) % 2]),
    "words": lambda rng, n: rng.permutation(np.array(["u", "v", "w"])[np.arange(n) % 3]),
}


@pytest.mark.slow
@settings(max_examples=150)
@given(
    features=st.lists(st.sampled_from(list(KINDS)), min_size=1, max_size=4),
    label=st.sampled_from(["bits", "flags", "two words"]),
    name=st.sampled_from(["sick", "outcome", "label", "class", "y"]),
    header=st.booleans(),
    seed=st.integers(0, 10**6),
)
def test_a_table_is_read_with_the_intended_label_or_refused(
    tmp_path_factory, features, label, name, header, seed
):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(6, 30))
    columns = {f"f{k}": KINDS[kind](rng, n) for k, kind in enumerate(features)}
    frame = pd.DataFrame(columns | {name: KINDS[label](rng, n)})
    path = tmp_path_factory.mktemp("table") / "data.csv"
    frame[rng.permutation(frame.columns)].to_csv(path, index=False, header=header)
    try:
        found = load(path, categorical="onehot").train.y
    except InputError as error:
        assert re.search(r"dataset\.(label|header)", str(error))
        assert not (header and name == "label" and {"numbers", "counts"} & set(features))
    else:
        assert list(found) == [1 if value in (1, "yes") else -1 for value in frame[name]]


def test_numbers_with_a_unit_that_become_categories_are_named(read):
    rows = "".join(f"{39 + k / 10} mm,{'abc'[k % 3]},{k % 2}\n" for k in range(9))
    said = read("bill,isle,label\n" + rows, categorical="onehot").train.description
    assert "'bill' looks like numbers with a unit" in said and "isle" not in said

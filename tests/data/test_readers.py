"""Files as users really save them: each reads like the clean one, or is refused by name."""

import bz2
import gc
import gzip
import io
import lzma
import pickle
import tracemalloc

import numpy as np
import pytest
from helpers import arrays, load, not_on_windows
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from shufflevr import InputError
from shufflevr.data import limits, text
from shufflevr.problems.linear import matrix

X = np.array([[0.5, 0, -1.25], [0, 2.5, 0], [1.5, 3, 1000], [4, 0.25, 7]])
Y = [1, -1, -1, 1]
SVM = "1 1:0.5 3:-1.25\n-1 2:2.5\n-1 1:1.5 2:3 3:1000\n1 1:4 2:0.25 3:7\n"
ROWS = "0.5,0,-1.25,1\n0,2.5,0,-1\n1.5,3,1000,-1\n4,0.25,7,1\n"
CSV = "a,b,c,label\n" + ROWS
PACKERS = [bytes, gzip.compress, bz2.compress, lzma.compress]


@pytest.fixture
def save(tmp_path):
    def save(content, name="data"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


def numpy_file(writer, *arguments, **named):
    buffer = io.BytesIO()
    writer(buffer, *arguments, **named)
    return buffer.getvalue()


def short_id(value):
    # Archives hold the time of day, and parallel workers must agree on every id.
    return "bytes" if isinstance(value, bytes) else repr(value)[:30]


def assert_clean(dataset):
    found_X, found_y = arrays(dataset.train)
    assert np.array_equal(found_X, X) and list(found_y) == Y


def prefixed(header, first=0):
    return header + "".join(f"{k},{row}\n" for k, row in enumerate(ROWS.split(), first))


SAVED_OTHERWISE = {
    "as it is": lambda t: t,
    "BOM": lambda t: t.encode("utf-8-sig"),
    "UTF-16": lambda t: t.encode("utf-16"),
    "UTF-16 unmarked": lambda t: t.encode("utf-16-be"),
    "UTF-32": lambda t: t.encode("utf-32"),
    "code page": lambda t: f"# caf\xe9\n{t}".encode("cp1252"),
    "CRLF": lambda t: t.replace("\n", "\r\n"),
    "CR": lambda t: t.replace("\n", "\r"),
    "tabs": lambda t: t.replace(" ", "\t").replace(",", "\t"),
    "padding": lambda t: t.replace(" ", "  ").replace(",", " , ").replace("\n", " \n"),
    "blank lines": lambda t: "\n\n" + t.replace("\n", "\n\n"),
    "comments": lambda t: "# a note\n" + t.replace("\n", "\n# more\n"),
    "no final newline": str.rstrip,
    "capitals": str.upper,
    "typographic minus": lambda t: t.replace("-", "\u2212"),
    "exponents": lambda t: t.replace("1000", "1.0E+3").replace("0.25", "2.5D-01"),
    "gz": lambda t: gzip.compress(t.encode()),
    "bz2": lambda t: bz2.compress(t.encode()),
    "xz": lambda t: lzma.compress(t.encode()),
}


@pytest.mark.parametrize("change", SAVED_OTHERWISE.values(), ids=SAVED_OTHERWISE)
@pytest.mark.parametrize("clean", [SVM, CSV], ids=["libsvm", "csv"])
def test_an_ordinary_file_reads_like_the_clean_one(clean, change, save):
    dataset = load(save(change(clean)))
    assert_clean(dataset)
    assert dataset.digest == load(save(SVM, "clean")).digest


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        (SVM.replace("1 1:0.5 3:-1.25", "1 3:-1.25 1:0.5"), {}),
        (SVM.replace("1 1:", "1 qid:7 1:"), {}),
        (SVM.replace("1:", "0:").replace("2:", "1:").replace("3:", "2:"), {}),
        (SVM.replace("\n", " # note\n"), {}),
        (CSV.replace(",", ";").replace(".", ","), {}),
        ("sep=;\n" + CSV.replace(",", ";"), {}),
        (CSV.replace(",", " "), {}),
        ("My measurements\n" + CSV, {}),
        ("My measurements,,,\n,,,\n" + CSV + ",,,\n", {}),
        ("Exported, today\n" + ROWS, {"skip_rows": 1}),
        (ROWS, {}),
        ("# a,b,c,label\n" + ROWS, {}),
        ("0,1,2,label\n" + ROWS, {}),
        ("0,1,2,3\n" + ROWS, {"header": True}),
        (CSV.replace("label", "Outcome"), {"label": "OUTCOME"}),
        (CSV.replace("\n", ",\n"), {}),
        ('"' + CSV.replace(",", '","').replace("\n", '"\n"')[:-1], {}),
        (CSV.replace("1000", '"1,000"'), {"decimal": "point"}),
        (prefixed(",a,b,c,label\n"), {}),
        (prefixed("Unnamed: 0,a,b,c,label\n"), {}),
        (prefixed(",0,1,2,3\n"), {}),
        (prefixed("a,b,c,label\n", 1), {}),
        (prefixed("id,a,b,c,label\n"), {"ignore": "id"}),
        (numpy_file(np.save, np.column_stack([Y, X])), {}),
        (numpy_file(np.save, np.asfortranarray(np.column_stack([X, Y]), ">f4")), {}),
        (numpy_file(np.save, np.insert(X, 1, Y, axis=1)), {"label": 1}),
        (numpy_file(np.savez, X=X, y=np.array([Y]).T > 0), {}),
        (numpy_file(np.savez, x=X, y=["Yes", "no", "NO", "yes"]), {}),
    ],
    ids=short_id,
)
def test_other_layouts_read_like_the_clean_one(content, keys, save):
    assert_clean(load(save(content), **keys))


@pytest.mark.parametrize(
    ("high", "low", "said"),
    [
        ("1", "0", "1 -> +1 and 0 -> -1"),
        ("2", "1", "2 -> +1 and 1 -> -1"),
        ("4", "2", "4 -> +1 and 2 -> -1"),
        ("+1", "-1.0", "1 -> +1 and -1 -> -1"),
        ("10", "9", "10 -> +1 and 9 -> -1"),
        ("Yes", "no", "'yes' -> +1 and 'no' -> -1"),
        ("TRUE", "FALSE", "'true' -> +1 and 'false' -> -1"),
    ],
)
def test_two_labels_map_to_signs_and_the_run_says_how(high, low, said, save):
    for content in (f"{high} 1:1\n{low} 1:2\n", f"x,label\n1,{high}\n2,{low}\n"):
        split = load(save(content)).train
        assert list(split.y) == [1, -1] and said in split.description
        assert list(load(save(content), positive=low).train.y) == [-1, 1]


def test_the_index_base_is_found_stated_and_can_be_set(save):
    found = load(save("1 0:1 2:1\n-1 1:1")).train
    assert arrays(found)[0].tolist() == [[1, 0, 1], [0, 1, 0]] and "from 0" in found.description
    assert load(save(SVM), index_base=0).train.rows.d == 4


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        ("1 1:1\n1 1:2\n", {}, "every row has the label 1"),
        ("1 1:1\n2 1:2\n3 1:1\n", {}, "labels: 1, 2, 3.*dataset.positive"),
        (SVM, {"positive": 7}, "labels in data: -1, 1"),
        ("-1 1:1\n\n1 2:1 2:5\n", {}, "data, line 3: index 2 appears twice"),
        ("-1 1:1\n1 2:x\n", {}, "data, line 2: '2:x'"),
        ("-1 1:1\n1 2:nan\n", {}, "data, line 2: '2:nan'"),
        ("-1 1:1\n1 2:1e999\n", {}, "data, line 2"),
        ("-1 1:1\n1 2:1_0\n", {}, "data, line 2"),
        ("-1 1:1\n1 2:0,5\n", {}, "line 2.*decimal point"),
        ("-1 1:1\nnan 2:1\n", {}, "line 2.*label"),
        ("-1 1:1\n1:1 2:1\n", {}, "line 2.*label"),
        ("1 0:1\n-1 1:1\n", {"index_base": 1}, "line 1.*dataset.index_base=0"),
        (SVM, {"label": "y"}, "dataset.label does not apply to .*libsvm"),
        (CSV.replace("2.5", ""), {}, "line 3, column 'b': the value is missing"),
        (CSV.replace("2.5", "NaN"), {}, "line 3, column 'b'"),
        (CSV.replace("0,2.5", "#N/A,2.5"), {}, "line 3, column 'a'"),
        (CSV.replace("0,-1\n1.5", "0,\n1.5"), {}, "line 3, column 'label': the label is missing"),
        (CSV.replace("2.5", "2,5"), {}, "line 3: 5 cells"),
        ("a,city,label\n1,Oslo,1\n2,Rome,0\n", {}, "line 2, column 'city'.*dataset.ignore"),
        ("a,label,b\n1,1,\n2,0,\n", {}, "line 2, column 'b': the value is missing"),
        ("NA" + ROWS[3:], {}, "line 1, column 0"),
        ("oops" + ROWS[3:], {}, "line 1.*dataset.header"),
        (ROWS[4:], {}, "line 1"),
        ("0,1,2,3\n" + ROWS, {}, "line 1.*dataset.header"),
        ("a,b\n" + ROWS, {}, "line 1: 2 names.*dataset.skip_rows=1"),
        (prefixed("id,a,b,c,label\n"), {}, "column 'id'.*dataset.ignore"),
        ("a;label\n1,250;1\n2,500;0\n", {}, "line 2.*dataset.decimal"),
        ("a;label\n1.250;1\n2.500;0\n", {}, "line 2.*dataset.decimal"),
        ("1,0.5,0\n0,1.5,1\n1,2.5,1\n", {}, "dataset.label"),
        ("a,class,target\n1,0,1\n2,1,0\n", {}, "'class' and 'target'.*dataset.label"),
        (CSV, {"label": "lable"}, "Did you mean 'label'"),
        ("a,b,label\n", {}, "a header but no rows"),
        (" \n\n", {}, "empty"),
        ("# only a comment\n", {}, "neither"),
        ("<!DOCTYPE html><html>404</html>", {}, "web page"),
        (pickle.dumps(X), {}, "binary data"),
        (SVM, {"encoding": "klingon"}, "dataset.encoding"),
        (gzip.compress(SVM.encode())[:-9], {}, "cut short"),
        (numpy_file(np.save, X)[:-8], {}, "cut short"),
        (numpy_file(np.save, X)[:-8], {}, "shorter than its header says"),
        (numpy_file(np.savez, X=X, y=Y)[:-30], {}, "cut short"),
        (numpy_file(np.savez, A=X), {}, "holds A"),
        (numpy_file(np.savez, X=X, y=Y[2:]), {}, "one label per row"),
        (numpy_file(np.savez, X=np.where(X == 3, np.inf, X), y=Y), {}, r"data: X\[2, 1\] is inf"),
        (
            numpy_file(np.savez, data=[1.0], indices=[9], indptr=[0, 1, 1], shape=[2, 2], y=[0, 1]),
            {},
            "damaged",
        ),
    ],
    ids=short_id,
)
def test_what_is_wrong_or_ambiguous_is_named(content, keys, message, save):
    with pytest.raises(InputError, match=message):
        load(save(content), **keys)


def test_line_numbers_run_on_across_chunks(save, monkeypatch):
    monkeypatch.setattr(text, "_CHUNK", 37)
    with pytest.raises(InputError, match="line 201:"):
        load(save(SVM * 50 + "1 1:x\n" + SVM))
    with pytest.raises(InputError, match="line 806, column 'b'"):
        load(save(CSV + ROWS * 200 + "1,x,1,1\n"))
    assert list(load(save(SVM * 5 + "yes 1:1\n"), positive=["yes", -1]).train.y[-3:]) == [1, -1, 1]


def test_nothing_is_unpickled(save, tmp_path):
    class Marker:
        def __reduce__(self):
            return (tmp_path / "unpickled").touch, ()

    objects = np.array([[Marker()] * 2] * 2)
    for content in (numpy_file(np.save, objects), numpy_file(np.savez, X=objects, y=[0, 1])):
        with pytest.raises(InputError, match="pickled"):
            load(save(content))
    assert not (tmp_path / "unpickled").exists()


@pytest.mark.parametrize("index", [4294967296, 100_000_001, 10**30])
def test_an_index_past_the_limit_is_refused_without_allocating(index, save):
    load(save(SVM))  # the imports
    tracemalloc.start()
    with pytest.raises(InputError, match=r"line 1.*limit of 100,000,000 features"):
        load(save(f"1 {index}:1\n"))
    wide = load(save("1 30000000:1\n-1 1:1\n")).train
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert wide.rows.d == 30_000_000 and peak < 20e6


@not_on_windows("Windows would write out the 64 GiB of a file that is hollow elsewhere")
def test_too_large_a_file(tmp_path):
    with (tmp_path / "huge").open("wb") as hollow:
        hollow.truncate(limits.MOST_BYTES + 1)
    with pytest.raises(InputError, match="limit of 64 GiB"):
        load(tmp_path / "huge")
    (tmp_path / "huge").unlink()


@pytest.mark.slow
def test_the_other_limits(save):
    with pytest.raises(InputError, match=r"line 5.*limit of 67,108,864 characters"):
        load(save(SVM + "1" * (limits.LONGEST_LINE + 1)))
    with pytest.raises(InputError, match="limit of 200 times its size"):
        load(save(gzip.compress(b"\n" * (1 << 24)) * 10_000))
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**10, 2)}
    with pytest.raises(InputError, match="limit of 2,000,000,000"):
        load(save(numpy_file(np.lib.format.write_array_header_1_0, header)))


def _as_text(X, y, form):
    rows = list(zip(X.tolist(), y, strict=True))
    if form == "libsvm":
        cells = [
            [f"{label}", *(f"{j}:{v!r}" for j, v in enumerate(row, 1) if v)] for row, label in rows
        ]
        return "".join(" ".join(row) + "\n" for row in cells)
    header = [*(f"f{j}" for j in range(X.shape[1])), "label"]
    table = [header, *([*map(repr, row), f"{label}"] for row, label in rows)]
    return "".join({"csv": ",", "tsv": "\t"}[form].join(row) + "\n" for row in table)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["libsvm", "csv", "tsv", "npy", "npz", "csr", "csc"])
@given(data=st.data(), pack=st.sampled_from(PACKERS))
def test_random_data_reads_back_exactly(form, tmp_path_factory, data, pack):
    n, d = data.draw(st.integers(2, 8)), data.draw(st.integers(1, 6))
    values = st.one_of(st.just(0.0), st.integers(0, 255).map(float), st.floats(-1e100, 1e100))
    X = np.reshape(data.draw(st.lists(values, min_size=n * d, max_size=n * d)), (n, d))
    X[-1, -1] = 1.0  # a LIBSVM file ends at its last used feature
    y = [-1, 1, *data.draw(st.lists(st.sampled_from([-1, 1]), min_size=n - 2, max_size=n - 2))]
    if form in ("csr", "csc"):
        M = sparse.coo_array(X).asformat(form)
        parts = {"data": M.data, "indices": M.indices, "indptr": M.indptr, "shape": M.shape}
        content = numpy_file(np.savez_compressed, **parts, format=form, y=y)
    elif form == "npz":
        content = numpy_file(np.savez, X=X, y=y)
    else:
        content = (
            numpy_file(np.save, np.column_stack([X, y]))
            if form == "npy"
            else _as_text(X, y, form).encode()
        )
    path = tmp_path_factory.mktemp("random") / "data.txt"
    path.write_bytes(pack(content))
    found_X, found_y = arrays(load(path, label=-1 if form == "npy" else None).train)
    assert np.array_equal(found_X, X) and list(found_y) == y


def test_scaling_the_intercept_and_sorting(save):
    path = save(SVM + "1\n")
    unit, _ = arrays(load(path, normalize="rows", intercept=True).train)
    np.testing.assert_allclose(np.linalg.norm(unit[:, :3], axis=1), [1, 1, 1, 1, 0])
    assert (unit[:, 3] == 1).all()
    standard, _ = arrays(load(save(CSV), normalize="standardize").train)
    np.testing.assert_allclose(standard, (X - X.mean(axis=0)) / X.std(axis=0))
    rows, labels = arrays(load(save(SVM), sort_by_label=True).train)
    assert np.array_equal(rows, X[[1, 2, 0, 3]]) and list(labels) == [-1, -1, 1, 1]


def test_a_held_out_file_follows_the_training_file(save):
    def held_out(train, test, **keys):
        return load(save(train), test_path=str(save(test, "test")), **keys).test

    zero_based = "2 0:1 2:1\n4 1:1\n"
    assert [a.tolist() for a in arrays(held_out(zero_based, "2 1:5\n"))] == [[[0, 5, 0]], [-1]]
    wider = held_out(SVM, "1 1:5 9:1\n")
    assert arrays(wider)[0].tolist() == [[5, 0, 0]] and "1 value(s)" in wider.description
    reordered = held_out(CSV, "Label,c,b,a\n1,3,2,1\n", normalize="standardize")
    np.testing.assert_allclose(
        arrays(reordered)[0][0], ([1, 2, 3] - X.mean(axis=0)) / X.std(axis=0)
    )
    assert arrays(held_out(CSV, "1,2,5,-1\n"))[0].tolist() == [[1, 2, 5]]
    for train, test, message in [
        (SVM, "7 1:1\n", "test: the training file has no label 7"),
        (SVM, "1 0:1\n", "test, line 1.*index 0"),
        (CSV, "a,b,z,label\n1,2,3,1\n", r"differ in their columns \(c, z\)"),
        (ROWS, "1,5,1\n", "2 features"),
    ]:
        with pytest.raises(InputError, match=message):
            held_out(train, test)


@pytest.mark.parametrize("label", [0, -1])
def test_a_large_npy_file_is_used_where_it_lies(label, save, monkeypatch, own_cache):
    monkeypatch.setattr(matrix, "_USE_IN_PLACE_FROM", 0)
    content = numpy_file(np.save, np.column_stack([Y, X] if label == 0 else [X, Y]))
    path = save(content)
    for _ in ("first", "cached"):
        assert_clean(first := load(path))
    assert not list(own_cache.rglob("*values.npy"))
    digest = first.digest
    del first  # Windows lets nobody write to a mapped file
    gc.collect()
    edited = content.replace(np.float64(7).tobytes(), np.float64(8).tobytes())
    assert load(save(edited)).digest != digest
    assert_clean(load(save(gzip.compress(content), "packed")))


def test_synthetic_data_is_seeded_and_a_larger_set_extends_a_smaller():
    def draw(n, seed):
        return arrays(load(name="synthetic", n=n, d=3, seed=seed).train)

    assert np.array_equal(draw(50, 0)[0], draw(80, 0)[0][:50])
    assert np.array_equal(draw(50, 0)[1], draw(80, 0)[1][:50])
    assert not np.array_equal(draw(50, 0)[0], draw(50, 1)[0])

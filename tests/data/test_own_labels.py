"""A user's own labels, samples of the rows, and held-out rows."""

import numpy as np
import pytest
from helpers import SERIAL, UNTRACKED, arrays, load

import shufflevr
from shufflevr import InputError


def table(labels, column=None):
    column = column or [k / 10 for k in range(len(labels))]
    rows = zip(column, labels, strict=True)
    return "x,z,label\n" + "".join(f"{x},{k % 7}.5,{y}\n" for k, (x, y) in enumerate(rows))


@pytest.mark.parametrize(
    ("labels", "problem", "typed", "heavy"),
    [
        ("123", "multinomial", "{1:5}", "1"),
        ("123", "multinomial", "{3:5}", "3"),
        ("xyz", "multinomial", "{Y:5}", "y"),
        ("xyz", "multinomial", "{0:5}", "x"),
        ("12", "logistic", "{1:5}", "1"),
        ("12", "logistic", "{-1:1,1:5}", "2"),
        ("xy", "logistic", "{-1:5}", "x"),
    ],
)
@pytest.mark.slow
def test_class_weights_go_by_the_files_labels(labels, problem, typed, heavy, shell):
    (shell.folder / "a.csv").write_text(table(labels * 6))
    keys = (f"problem={problem}", f"problem.class_weight={typed}", "algo=gd", "epochs=0", "lr=1")
    output = shell.ok("dataset=file", "dataset.path=a.csv", *keys, UNTRACKED)
    assert f"5 for {heavy if heavy.isdigit() else repr(heavy)}" in output
    X, y = shufflevr.load_data(shell.folder / "a.csv", multiclass=problem == "multinomial")
    weights = [5 if label == heavy else 1 for label in labels * 6]
    best = getattr(shufflevr, problem.title())(X, y, sample_weight=weights).optimum()
    assert shell.last_run().record.optimal_loss == pytest.approx(best.loss, rel=1e-12)


def test_keys_that_name_no_class_are_refused(read):
    labels = read(table("123" * 6), multiclass=True).labels
    for keys in (["0"], ["1", "1.0"], ["cat"]):
        with pytest.raises(InputError, match="3 classes: 1, 2, 3"):
            labels.classes_named(keys)
    grouped = load(name="digits", positive=[5, 6, 7, 8, 9]).labels
    assert grouped.classes_named(["1", "-1"]) == [1, -1]
    with pytest.raises(InputError, match=r"-1 and \+1"):
        grouped.classes_named(["7"])


@pytest.mark.slow
def test_weighted_accuracy_is_called_so(shell):
    keys = ("dataset.test_fraction=0.3", "algo=gd", "epochs=2", UNTRACKED)
    assert "weighted acc" not in shell.ok(*keys, "lr=1")
    keys += ("problem.class_weight=balanced",)
    assert "test_accuracy (weighted accuracy)" in shell.ok(*keys, "lr=1")
    shell.ok("-m", *keys, "lr=1,2", "name=mine", "report.metrics=[test_accuracy]", SERIAL)
    folder = shell.folder / "multirun_sweeps/mine"
    assert "weighted accuracy" in (folder / "report/report.md").read_text()
    assert "weighted accuracy" in shufflevr.Study.load(folder).plot().axes[0].get_ylabel()


def test_codes_that_differ_in_case_need_a_choice(read):
    labels, genes = table("aAb" * 4), table("01" * 6, ["AA", "Aa", "aa"] * 4)
    for content in (labels, genes, table("aA" * 6)):
        with pytest.raises(InputError, match=r"dataset\.letter_case=keep"):
            read(content, categorical="onehot")
    assert read(labels, letter_case="keep", multiclass=True).labels.classes == ("A", "a", "b")
    assert read(labels, letter_case="merge", multiclass=True).labels.classes == ("a", "b")
    for choice, d in (("keep", 4), ("merge", 2)):
        data = read(genes, test=genes, categorical="onehot", letter_case=choice)
        assert data.train.rows.d == d and (arrays(data.train)[0] == arrays(data.test)[0]).all()
    assert read(genes, ignore=["x"]).train.rows.d == 1


def test_words_are_merged_unless_they_are_to_be_kept(read):
    content = table(["Yes", "NO", "no", "yes"] * 3, ["north", "North", "south"] * 4)
    data = read(content, categorical="onehot")
    assert data.train.rows.d == 3 and arrays(data.train)[1][:4].tolist() == [1, -1, -1, 1]
    kept = read(content, categorical="onehot", letter_case="keep", multiclass=True)
    assert kept.train.rows.d == 4 and len(kept.labels.classes) == 4


@pytest.mark.parametrize("spelling", ["({})", "{}-"])
@pytest.mark.parametrize("every", [1, 2, 5, 40])
def test_odd_negatives_become_no_categories(spelling, every, read):
    column = [spelling.format(f"0.{k + 13}") if k % every == 0 else f"0.{k % 9}" for k in range(40)]
    with pytest.raises(InputError, match=r"line 2, column 'x'.*0\.13"):
        read(table("01" * 20, column), categorical="onehot")


def test_codes_in_brackets_are_categories(read):
    assert read(table("01" * 6, ["(1)", "(2)", "(3)"] * 4), categorical="onehot").train.rows.d == 4


def test_a_held_out_row_is_scaled_by_its_whole_norm(read):
    for zero in ("", " 3:0"):
        data = read(f"1 1:1{zero}\n-1 2:1\n", test="1 1:3 3:4\n-1 2:2\n", normalize="rows")
        np.testing.assert_allclose(arrays(data.test)[0][:, :2], [[0.6, 0], [0, 1]])


@pytest.mark.parametrize(
    "source", [{"name": "digits"}, {"name": "synthetic", "n": 900, "d": 5, "seed": 0}]
)
def test_a_smaller_sample_is_part_of_a_larger_one(source):
    def rows(split):
        return set(map(tuple, np.column_stack(arrays(split))))

    keys = source | {"multiclass": True, "test_fraction": 0.2}
    small, large, beyond, whole = (load(**keys, max_rows=k) for k in (50, 300, 10**6, None))
    assert (len(small.train.y), len(large.train.y)) == (50, 300)
    assert rows(small.train) < rows(large.train) < rows(whole.train)
    assert rows(small.test) == rows(whole.test) and beyond.digest == whole.digest
    assert not np.array_equal(small.train.y, whole.train.y[:50])


@pytest.mark.slow
def test_samples_can_be_swept_and_drawn_against_n(shell):
    keys = ("dataset.max_rows=200,400,null", "algo=gd", "lr=1", "report.against=n", "name=mine")
    shell.ok("-m", *keys, "epochs=2", SERIAL, UNTRACKED)
    study = shufflevr.Study.load(shell.folder / "multirun_sweeps/mine")
    assert sorted(study.cost().n) == [200, 400, 1797]
    assert (shell.folder / "multirun_sweeps/mine/report/cost.png").exists()


def test_a_held_out_file_keeps_to_the_training_files_case(read):
    keys = {"content": table("ab" * 3), "test": table("Ab" * 3)}
    for choice in (None, "keep"):
        with pytest.raises(InputError, match="'A' is 'a' in the training file"):
            read(**keys, letter_case=choice)
    assert read(**keys, letter_case="merge").test.y[0] == -1
    both = read(table("aAb" * 3), test=table("Aab" * 3), letter_case="keep", multiclass=True)
    assert both.test.y[:3].tolist() == [0, 1, 2]
    genes = [table("01" * 3, [code, "B"] * 3) for code in ("AA", "aa")]
    with pytest.raises(InputError, match="'aa' is 'AA'"):
        read(genes[0], test=genes[1], categorical="onehot")

"""A saved study is whole, and holds the code that ran."""

import importlib
import itertools
import os
import sys

import numpy as np
import pytest
from helpers import content, forks, small_data, was_killed_at

import shufflevr
from shufflevr import InputError, Logistic, Study, compare, solve
from shufflevr.runs import on_disk

pytestmark = pytest.mark.usefixtures("no_figures")
P = Logistic(*small_data(n=30))
KEYS = {"epochs": 2, "progress": False, "compiled": False}


@pytest.fixture(scope="module")
def studies():
    """They share the name of one run, which has other numbers in each."""
    other = Logistic(*small_data(n=31))
    return compare(P, ["sgd"], [0.1, 0.2], 1, **KEYS), compare(
        other, ["sgd"], [0.1, 0.3], 1, **KEYS
    )


def is_whole(folder, study):
    loaded = Study.load(folder)
    same_weights = [
        np.array_equal(loaded.results[name].weights, result.weights)
        for name, result in study.results.items()
        if name in loaded.results
    ]
    has_its_report = (folder / "report/summary.tex").read_text() == study.latex()
    return list(loaded.results) == list(study.results) and all(same_weights) and has_its_report


def test_overwrite_replaces_a_study_and_no_other_file(studies, tmp_path):
    old, new = studies
    old.save(tmp_path / "s")
    old.save(tmp_path / "s")
    own = ["notes.txt", "report/mine.png", f"{list(old.results)[1]}/mine.txt"]
    for name in own:
        (tmp_path / "s" / name).write_text("mine")
    with pytest.raises(InputError, match="overwrite=True"):
        new.save(tmp_path / "s")
    new.save(tmp_path / "s", overwrite=True)
    new.save(tmp_path / "fresh")
    (kept,) = (tmp_path / "s/superseded").iterdir()
    names = {name for name in content(tmp_path / "s") if not name.startswith("superseded/")}
    assert names == {*content(tmp_path / "fresh"), *own}
    assert is_whole(tmp_path / "s", new) and is_whole(kept, old)
    with pytest.raises(InputError, match="something else"):
        new.save(tmp_path, overwrite=True)


def test_a_loaded_study_is_copied_whole_unless_its_folder_has_changed(studies, tmp_path):
    for study, name in zip(studies, "ab", strict=True):
        study.save(tmp_path / name)
        (tmp_path / name / "notes.txt").write_text(name)
    first, second = Study.load(tmp_path / "a"), Study.load(tmp_path / "b")
    first.save(tmp_path / "b", overwrite=True)
    first.save(tmp_path / "a/inside")
    assert is_whole(tmp_path / "b", studies[0]) and is_whole(tmp_path / "a/inside", studies[0])
    assert (tmp_path / "b/notes.txt").read_text() == "b"
    with pytest.raises(InputError, match="no longer holds"):
        second.save(tmp_path / "c")
    with pytest.raises(InputError, match="not those that the run wrote"):
        list(second.results.values())


@pytest.mark.parametrize("is_first", [True, False])
def test_a_write_that_the_system_refuses_loses_nothing(studies, tmp_path, is_first):
    resource, folder = pytest.importorskip("resource"), tmp_path / "s"
    if not is_first:
        studies[0].save(folder)
    before, limits = content(tmp_path), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        with pytest.raises(InputError, match="cannot be saved to") as refusal:
            studies[0].save(folder)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert str(folder) in str(refusal.value) and isinstance(refusal.value, OSError)
    assert content(tmp_path) == before
    studies[0].save(folder)
    assert is_whole(folder, studies[0])


def test_a_folder_in_the_place_of_a_file_is_found_before_anything_is_replaced(studies, tmp_path):
    studies[0].save(tmp_path)
    (tmp_path / list(studies[1].results)[1] / "weights.npy").mkdir(parents=True)
    with pytest.raises(InputError, match=r"weights\.npy"):
        studies[1].save(tmp_path, overwrite=True)
    assert is_whole(tmp_path, studies[0])


@forks
@pytest.mark.slow
@pytest.mark.parametrize("is_first", [True, False])
def test_a_kill_at_any_step_leaves_one_study_whole(studies, tmp_path, is_first):
    (old, new), outcomes = studies, set()
    for step in itertools.count():
        folder = tmp_path / str(step)
        if not is_first:
            old.save(folder)
        if not was_killed_at(step, lambda: new.save(folder, overwrite=True)):  # noqa: B023
            break
        try:
            outcomes.add("new" if is_whole(folder, new) else is_whole(folder, old) and "old")
        except InputError:
            outcomes.add("none")
        new.save(folder, overwrite=not is_first)
        assert is_whole(folder, new) and not list(folder.glob(".*"))
        assert [is_whole(kept, old) for kept in folder.glob("superseded/*")] == [True] * (
            not is_first
        )
    assert outcomes == {"new", "none" if is_first else "old"}


class Counts(shufflevr.methods.Sgd):
    def start(self, problem, w, lr):
        self.epochs, self.large = 0, np.zeros(1 << 21)

    def epoch(self, problem, w, order, lr):
        self.epochs += 1
        return super().epoch(problem, w, order, lr)


def test_results_are_those_of_solve(tmp_path):
    study = compare(P, [Counts()], 0.1, [4], **KEYS)
    study.save(tmp_path)
    (name,) = study.runs.run.unique()
    alone = solve(P, Counts(), lr=0.1, seed=4, **KEYS)
    kept, loaded = study.results[name], Study.load(tmp_path).results[name]
    for result in (kept, loaded):
        assert np.array_equal(result.weights, alone.weights) and repr(result) == repr(alone)
        assert np.array_equal(result.history["loss"], alone.history["loss"])
    assert kept.method.epochs == 2 and not hasattr(kept.method, "large") and loaded.method is None


MODULE = """
import numpy as np
import shufflevr

SHARE = 1 / 2
SHARES = np.ones(1)

class Mine(shufflevr.Method):
    def epoch(self, problem, w, order, lr):
        return w - SHARES[0] * SHARE * lr * problem.gradient(w)
"""


@pytest.fixture
def module(tmp_path, monkeypatch):
    (tmp_path / "kept_method.py").write_text(MODULE)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    yield importlib.import_module("kept_method")
    del sys.modules["kept_method"]


def test_a_file_that_is_newer_than_the_process_is_left_out(module, tmp_path, warned):
    compare(P, [module.Mine()], 0.1, 1, **KEYS).save(tmp_path / "s")
    for text in (warned(), (tmp_path / "s/report/report.md").read_text()):
        assert "method.py is left out of the study's sources, as it changed after" in text
    assert not list(tmp_path.glob("s/**/kept_method.py"))
    os.utime(tmp_path / "kept_method.py", (0, 0))
    compare(P, [module.Mine()], 0.1, 1, **KEYS).save(tmp_path / "older")
    assert next(tmp_path.glob("older/**/kept_method.py")).read_text() == MODULE


@pytest.mark.slow
def test_workers_run_the_code_that_is_loaded(module, tmp_path):
    module.SHARES[0], module.SHARE = 3.0, 0.1
    (tmp_path / "kept_method.py").write_text(MODULE.replace("w - S", "w + S"))
    one, two = (compare(P, [module.Mine()], 0.1, 2, n_jobs=k, **KEYS) for k in (1, 2))
    assert one.runs.loss.equals(two.runs.loss)
    assert all(type(result.method) is module.Mine for result in two.results.values())


@pytest.mark.parametrize(
    "keys",
    [{"seeds": 10**7}, {"seeds": itertools.count()}, {"rerun_seeds": 10**7}, {"seeds": 60_000}],
)
def test_too_many_runs_are_refused(keys):
    with pytest.raises(InputError, match="at most 100,000 runs"):
        compare(P, ["sgd"], [0.1, 0.2], **keys)


def test_a_save_that_another_overtakes_gives_way(studies, tmp_path, monkeypatch):
    write = on_disk.write_sweep

    def overtaken(*arguments):
        monkeypatch.setattr(on_disk, "write_sweep", write)
        studies[0].save(tmp_path)
        arguments[0].mkdir()
        write(*arguments)

    studies[0].save(tmp_path)
    monkeypatch.setattr(on_disk, "write_sweep", overtaken)
    with pytest.raises(InputError, match="another process"):
        studies[1].save(tmp_path, overwrite=True)
    assert is_whole(tmp_path, studies[0])


def test_an_edited_list_of_runs_deletes_nothing_outside(studies, tmp_path):
    for name in ("s", "other"):
        studies[0].save(tmp_path / name)
    listed, run = tmp_path / "s/sweep.json", next(iter(studies[0].results))
    listed.write_text(listed.read_text().replace(run, f"../other/{run}"))
    studies[1].save(tmp_path / "s", overwrite=True)
    assert is_whole(tmp_path / "other", studies[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    "body", ["with LOCK: return VALUES[0]", "import late_values as v; return v.VALUES[0]"]
)
def test_workers_see_the_globals_of_a_module_that_they_import(tmp_path, monkeypatch, body):
    head = "import threading\nLOCK, VALUES = threading.Lock(), [1.0]\n"
    (tmp_path / "late_values.py").write_text(f"{head}def measure(problem, w, test):\n    {body}\n")
    monkeypatch.syspath_prepend(tmp_path)
    module = importlib.import_module("late_values")
    try:
        module.VALUES[0] = 7.0
        with pytest.raises(InputError, match=r"late_values\.py changed after Python had started"):
            compare(P, ["sgd"], 0.1, 1, n_jobs=2, measure={"seven": module.measure}, **KEYS)
        os.utime(tmp_path / "late_values.py", (0, 0))
        study = compare(P, ["sgd"], 0.1, 1, n_jobs=2, measure={"seven": module.measure}, **KEYS)
    finally:
        del sys.modules["late_values"]
    assert study.best.seven[0] == 7

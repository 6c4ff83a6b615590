"""Leaving out the steps that can no longer move w."""

import numpy as np
import pandas as pd
import pytest
from helpers import small_data

from shufflevr import InputError, Logistic, compare, solve
from shufflevr.jit.kernels import literal

P = Logistic(*small_data(n=3000, d=4, density=1), lam=0.3)


@pytest.mark.parametrize("lr", [0.01, 0.3, 30])
@pytest.mark.parametrize("name", ["adj_sarah", "rr_sarah", "rr_svrg"])
def test_skip_idle_changes_nothing_but_the_seconds(name, lr):
    keys = {"lr": lr, "epochs": 40, "arithmetic": "literal"}
    whole, short = (solve(P, name, skip_idle=skip, **keys) for skip in (False, True))
    assert np.array_equal(whole.weights, short.weights, equal_nan=True)
    for column in whole.history.keys() - {"seconds"}:
        assert np.array_equal(whole.history[column], short.history[column], equal_nan=True)


def test_only_a_run_that_asks_for_it_skips(monkeypatch):
    went_on, steps = [], literal._literal_steps
    monkeypatch.setattr(literal, "_literal_steps", lambda *given: went_on.append(steps(*given)))
    for skip in (False, True):
        solve(P, "rr_sarah", lr=0.3, epochs=1, arithmetic="literal", skip_idle=skip)
    assert went_on == [True, False]


def test_a_study_compares_no_such_seconds(tmp_path, no_figures):
    keys = {"epochs": 5, "arithmetic": "literal", "skip_idle": True}
    with pytest.raises(InputError, match="skip_idle"):
        compare(P, ["rr_sarah"], 0.1, 1, x="seconds", **keys)
    study = compare(P, ["rr_sarah"], 0.1, 1, **keys)
    study.save(tmp_path / "s")
    (row,) = pd.read_csv(tmp_path / "s/report/summary.csv").to_dict("records")
    assert row["timed_on"].endswith("idle steps skipped") and row["epochs_to_1e-08"] > 0
    assert np.isnan(row["seconds_to_1e-08"])


def test_svrg_skips_an_idle_epoch_only_if_asked(monkeypatch):
    taken = []
    monkeypatch.setattr(literal, "_literal_svrg_steps", lambda *_: taken.append(skip))
    for skip in (False, True):
        solve(P, "rr_svrg", lr=1e-30, init=1, epochs=1, arithmetic="literal", skip_idle=skip)
    assert taken == [False]

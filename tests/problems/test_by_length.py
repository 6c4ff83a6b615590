"""The sorted copy of short sparse rows gives what the rows in file order give."""

import numpy as np
import pytest
from helpers import small_data

from shufflevr import Logistic, compare, solve

X, y = small_data(n=5000, d=12, density=0.25)
WEIGHTS = 1 + np.arange(5000) % 3


def both(**keys):
    with_copy, without = Logistic(X, y, **keys), Logistic(X, y, **keys)
    assert with_copy._by_length
    without._by_length = None
    return with_copy, without


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys", [{}, {"arithmetic": "ideal"}, {"m": 100}, {"resample": True}], ids=str
)
@pytest.mark.parametrize("name", ["rr_svrg", "rr_sarah"])
def test_runs_alone_and_in_a_bundle_keep_their_numbers(name, keys):
    keys = keys | {"epochs": 2}
    ours, theirs = both(sample_weight=WEIGHTS if "resample" in keys else None)
    alone = [solve(each, name, lr=0.01, **keys).history for each in (ours, theirs)]
    bundled = [compare(each, [name], [0.01, 0.002], 1, **keys).runs for each in (ours, theirs)]
    for column in ("loss", "loss_residual", "grad_norm_sq"):
        assert alone[0][column] == pytest.approx(alone[1][column], rel=1e-8)
        assert bundled[0][column].values == pytest.approx(bundled[1][column].values, rel=1e-8)


@pytest.mark.slow
def test_a_resampled_problem_has_a_copy_of_its_own_rows():
    problem = Logistic(X, y, sample_weight=WEIGHTS)
    result = solve(problem, "rr_svrg", lr=0.02, resample=True, epochs=8)
    assert result.history["loss_residual"][-1] < 1e-14


def test_a_pass_in_chunks_keeps_to_file_order(monkeypatch):
    monkeypatch.setattr("shufflevr.problems.linear.one_margin._REMEMBERED_ROWS", 2000)
    ours, theirs = both()
    assert ours.loss(np.ones(12)) == pytest.approx(theirs.loss(np.ones(12)), rel=1e-12)

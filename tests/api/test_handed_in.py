"""The same numbers give one problem in any container, or a message that names the place."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from helpers import UNTRACKED, small_data
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from sklearn.datasets import load_iris
from sklearn.linear_model import LogisticRegression

import shufflevr
from shufflevr import (
    MLP,
    InputError,
    LeastSquares,
    Logistic,
    Multinomial,
    NonconvexLogistic,
    Optimum,
    compare,
    solve,
)

X, y = small_data(n=30, d=4, density=1)
NUMPY_TYPES = ["i1", "i8", ">i4", "f2", "f4", "f8", ">f8", "g", object]
PANDAS_TYPES = ["i2", "f8", object, "Int64", "Float32", "int64[pyarrow]", "Sparse[float]"]
SPARSE_FORMATS = ["csr", "csc", "coo", "lil", "dok", "bsr"]


def containers(values):
    """Each holds the whole numbers in `values`, in memory of its own."""
    labels = np.arange(len(values))[::-1]
    table = pd.DataFrame if values.ndim == 2 else st.sampled_from([pd.Series, pd.DataFrame])
    tables = st.just(table) if values.ndim == 2 else table
    column = values.reshape(len(values), -1)
    arrays = st.sampled_from(NUMPY_TYPES).map(values.astype)
    return st.one_of(
        arrays,
        arrays.map(np.ma.masked_array),
        arrays.map(lambda a: np.asfortranarray(a[::-1].copy())[::-1]),
        st.builds(values.tolist),
        st.builds(lambda: np.vectorize(lambda v: Decimal(int(v)))(values)),
        st.builds(
            lambda kind, dtype: kind(values.copy(), labels).astype(dtype),
            tables,
            st.sampled_from(PANDAS_TYPES),
        ),
        st.builds(
            lambda kind, layout, dtype: kind(column.astype(dtype)).asformat(layout),
            st.sampled_from([sparse.coo_array, sparse.coo_matrix]),
            st.sampled_from(SPARSE_FORMATS),
            st.sampled_from(["i1", "f4", "f8"]),
        ),
    )


def overwrite(held):
    if isinstance(held, pd.Series | pd.DataFrame):
        if "Sparse" not in str(held.dtypes):
            held.iloc[:] = 0
    elif sparse.issparse(held):
        held *= 0
    elif isinstance(held, np.ndarray):
        held[...] = 0


@settings(max_examples=150)
@given(st.data(), st.sampled_from([Logistic, LeastSquares, Multinomial, MLP]), st.booleans())
def test_every_container_gives_the_same_problem_and_keeps_no_hold_on_it(data, kind, is_sparse):
    whole = np.rint(9 * small_data(n=12, d=5, density=0.2 if is_sparse else 1)[0])
    labels = np.arange(12.0) % 3 if kind is Multinomial else np.arange(12.0) % 2 * 2 - 1
    held = [data.draw(containers(values)) for values in (whole, labels)]
    problem, plain = kind(*held), kind(whole, labels)
    for each in held:
        overwrite(each)
    w = np.linspace(-1, 1, plain.d)
    assert np.array_equal(problem.gradient(w), plain.gradient(w)) and problem.L == plain.L


def frame(**columns):
    return pd.DataFrame(X[:3], columns=list("abcd")).assign(**columns)


@pytest.mark.parametrize("kind", [Logistic, MLP])
@pytest.mark.parametrize(
    ("rows", "labels", "words"),
    [
        (np.ma.masked_equal(X[:3], X[1, 2]), y[:3], "X[1, 2] is masked"),
        (list(np.ma.masked_equal(X[:3], X[1, 2])), y[:3], "X[1, 2] is masked"),
        (X[:3], np.ma.masked_array(y[:3], [0, 0, 1]), "y[2] is masked"),
        (frame(b=pd.array([1, pd.NA, 2], "Int64")), y[:3], "X['b'].iloc[1] is"),
        (frame(b=pd.array([True, False, pd.NA])), y[:3], "X['b'].iloc[2] is"),
        (frame(c=["1", "x", "2"]), y[:3], "X['c'].iloc[0] is '1'"),
        (frame(c=pd.Categorical([1, 5, 2])), y[:3], "column 'c' of X holds categories"),
        (frame(d=pd.to_datetime(["2020"] * 3)), y[:3], "X['d'].iloc[0] is"),
        ([[1, 2], [3, "x"]], [1, 1], "X[1, 1] is 'x'"),
        ([[1, 2], [3, None]], [1, 1], "X[1, 1] is None"),
        ([[1, 2], [3]], [1, 1], "X is not an array"),
        (X[:3] + 0j, y[:3], "X[0, 0] is"),
        (sparse.csr_array(([1.0], [7], [0, 1]), (1, 3)), [1], "no valid sparse matrix"),
        (X[:3], [1, np.nan, 1], "y[1] is nan"),
        (X[:3], [1, -1, 0], "y[2] is 0"),
        (X[:3], pd.Series(list("aba")), "y[0] is 'a'"),
    ],
)
def test_what_is_no_number_is_named(kind, rows, labels, words):
    with pytest.raises(InputError) as refusal:
        kind(rows, labels)
    assert words in str(refusal.value)


@pytest.mark.slow
def test_a_torch_problem_has_its_own_checked_copy():
    torch = pytest.importorskip("torch")
    parts, rows, labels = (torch.nn.Linear(4, 1), torch.nn.MSELoss()), X.copy(), y[:, None].copy()
    problem = shufflevr.from_torch(*parts, rows, labels)
    before, rows[:], labels[:] = problem.loss(np.ones(5)), np.nan, 0
    assert problem.loss(np.ones(5)) == before
    with pytest.raises(InputError, match=r"X\[0, 0\] is nan"):
        shufflevr.from_torch(*parts, rows, labels)


def test_classes_from_1_are_refused_and_its_advice_gives_the_commands_problem(shell, no_figures):
    rows, labels = load_iris(return_X_y=True)
    with pytest.raises(InputError, match=r"no row of class 0.*classes=4"):
        Multinomial(rows, labels + 1)
    np.savez(shell.folder / "iris.npz", X=rows, y=labels + 1)
    keys = "dataset=file dataset.path=iris.npz problem=multinomial lr=0.01 epochs=0"
    shell.ok(*keys.split(), UNTRACKED)
    ours = Multinomial(rows, np.unique(labels + 1, return_inverse=True)[1]).optimum().loss
    assert (
        ours == pytest.approx(shell.last_run().record.optimal_loss) and round(ours, 6) == 0.291348
    )


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"init": np.ma.masked_array(np.ones(4), [0, 1, 0, 0])}, r"init\[1\] is masked"),
        ({"init": np.inf}, "init is inf"),
        ({"test": (X, y)}, "test must be a problem"),
        ({"test": Logistic(frame()[list("abdc")], y[:3])}, "column 'c' in another place"),
        ({"optimum": 0.3}, "optimum must be True, False or an Optimum"),
        ({"optimum": Optimum(np.zeros(3), 0.1, np.zeros(3))}, "optimum.weights must hold"),
        ({"optimum": Optimum(np.zeros(4), 0.1, np.zeros(4))}, "its loss is 0.1"),
        ({"optimum": Optimum(np.zeros(4), np.log(2), np.zeros(4))}, "no minimiser"),
    ],
)
def test_an_argument_that_does_not_fit_is_named(keys, words):
    with pytest.raises(InputError, match=words):
        solve(Logistic(frame(), y[:3]), lr=0.1, **keys)


def test_one_optimum_does_not_serve_two_problems():
    problems = {lam: Logistic(X, y, lam) for lam in (0.1, 0.01)}
    with pytest.raises(InputError, match="does not fit the problem"):
        compare(problems, ["gd"], 1, optimum=problems[0.1].optimum())


@pytest.mark.parametrize("kind", [Logistic, NonconvexLogistic])
def test_an_approximate_optimum_leaves_the_loss_true(kind):
    problem = kind(X, y, 0.1)
    w = solve(problem, "gd", lr="1/L", epochs=15, optimum=False).weights
    keys = {"epochs": 2, "optimum": Optimum(w, problem.loss(w), np.zeros(4))}
    alone, in_lanes = (
        solve(problem, "rr_svrg", lr=0.1, **keys),
        compare(problem, ["rr_svrg"], 0.1, 1, **keys),
    )
    losses = [np.log(2), problem.loss(alone.weights)]
    for history in (alone.history, in_lanes.runs):
        assert np.array(history["loss"])[::2] == pytest.approx(losses, rel=1e-13)
    with pytest.raises(InputError, match=r"needs (an optimum that is exact|a Logistic)"):
        solve(problem, "rr_svrg", lr=0.1, arithmetic="ideal", **keys)


def test_an_exact_optimum_keeps_the_residual_falling():
    best, problem = Logistic(X, y, 0.1).optimum(), Logistic(X, y, 0.1)
    history = solve(problem, "rr_svrg", lr=0.5, epochs=40, optimum=best).history
    assert any(0 < residual < 1e-25 for residual in history["loss_residual"])


def test_scikit_learns_saga_takes_loaded_data(tmp_path):
    (tmp_path / "a.svm").write_text("1 1:1\n-1 9:2\n")
    rows, labels = shufflevr.load_data(tmp_path / "a.svm")
    assert list(LogisticRegression(solver="saga").fit(rows, labels).predict(rows)) == [1, -1]


def test_a_small_gradient_does_not_make_a_minimiser():
    t = np.linspace(0, 1, 300)
    problem = LeastSquares(np.vander(t, 8), np.sin(9 * t), lam=0)
    w = np.linalg.lstsq(np.vander(t, 8), np.sin(9 * t), rcond=1e-2)[0]
    with pytest.raises(InputError, match="no minimiser"):
        solve(problem, lr=0.1, optimum=Optimum(w, problem.loss(w), problem.gradient(w)))


def test_an_edit_to_a_returned_optimum_changes_no_later_run():
    problem = Logistic(X, y)
    problem.optimum().weights[:] += 1
    assert solve(problem, lr=0.1, epochs=0).history["loss"][0] == pytest.approx(np.log(2))

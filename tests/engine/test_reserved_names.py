"""A class that uses one of our names for something else is refused before it runs."""

import pytest
from helpers import small_data

from shufflevr import InputError, Logistic, compare, from_gradients, methods, solve

P = Logistic(*small_data())


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("watch", "mine"),
        ("count", 7),
        ("term", "autumn"),
        ("gradient", abs),
        ("batch_gradient", abs),
    ],
)
def test_a_problem_may_not_reuse_a_reserved_name(name, value):
    problem = from_gradients(P.gradient, P.n, P.d)
    setattr(problem, name, value)
    with pytest.raises(InputError, match=f"{name} is reserved"):
        solve(problem, "sgd", lr=0.1)


@pytest.mark.parametrize("name", ["diagnostics", "correction_weight"])
def test_a_method_may_not_reuse_a_reserved_name(name):
    with pytest.raises(InputError, match=f"Mine.{name} is reserved"):
        solve(P, type("Mine", (methods.AdjustedSarah,), {name: 0.5})(), lr=0.1)


def test_a_problem_cannot_hide_its_term_behind_has_term():
    problem = from_gradients(P.gradient, P.n, P.d)
    problem.__class__ = type("Mine", (type(problem),), {"has_term": False})
    with pytest.raises(InputError, match="has_term is reserved"):
        solve(problem, "sgd", lr=0.1)


def test_a_metric_may_not_have_the_name_of_a_key():
    with pytest.raises(InputError, match="inner_every"):
        compare(P, ["sgd"], 0.1, 1, measure={"inner_every": lambda *_: 7})

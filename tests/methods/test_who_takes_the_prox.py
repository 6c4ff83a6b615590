"""A subclass says who takes the prox. One that does not is refused."""

import warnings

import numpy as np
import pytest
from helpers import relative_error, small_data

from shufflevr import InputError, Logistic, methods, solve

P = Logistic(*small_data(n=100), l1=0.01)
KEYS = {"lr": 0.1, "epochs": 30}


def restarts(parent, **attributes):
    class Restarts(parent):
        def epoch(self, problem, w, order, lr):
            self.is_sparse = not problem.prox(w, lr).all()
            return super().epoch(problem, w, order, lr)

    return type("Restarts", (Restarts,), attributes)


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("parent", [methods.Svrg, methods.Sarah, methods.Sgd, methods.Piag])
def test_reading_the_prox_changes_nothing_once_the_class_has_said(parent, compiled):
    keys = {"lr": 0.01, "epochs": 2, "compiled": compiled and parent is not methods.Piag}
    on_instance = restarts(parent)()
    on_instance.parent_takes_prox = True
    later = restarts(parent)
    later.parent_takes_prox = True
    for method in (restarts(parent, parent_takes_prox=True)(), on_instance, later()):
        with warnings.catch_warnings(record=True, action="always") as told:
            found = solve(P, method, **keys)
        assert relative_error(found.weights, solve(P, parent(), **keys).weights) < 1e-12
        assert not any("prox" in str(each.message) for each in told)


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("parent", [methods.Svrg, methods.Sarah, methods.Sgd])
def test_calling_the_parents_epoch_without_saying_who_takes_the_prox_is_refused(parent, compiled):
    with pytest.raises(InputError, match="Set parent_takes_prox = True"):
        solve(P, restarts(parent, proximal=True)(), compiled=compiled, **KEYS)


def test_parent_takes_prox_false_keeps_the_parent_from_a_prox_that_a_helper_object_takes():
    class Helper:
        def __call__(self, problem, w, lr):
            return problem.prox(w, lr)

    class ByAnObject(methods.Sgd):
        parent_takes_prox, helper = False, Helper()

        def epoch(self, problem, w, order, lr):
            return self.helper(problem, super().epoch(problem, w, order, lr), lr * len(order))

    assert np.array_equal(*(solve(P, m, **KEYS).weights for m in (ByAnObject(), "sgd")))


@pytest.mark.parametrize(
    ("parent", "told", "words"),
    [
        (methods.AdjustedSarah, True, "no proximal step"),
        (methods.ProxDFinito, False, "always takes"),
        (methods.Svrg, "yes", "True or False"),
    ],
)
def test_what_the_parent_cannot_do_is_refused(parent, told, words):
    with pytest.raises(InputError, match=words):
        solve(P, restarts(parent, parent_takes_prox=told)())


def test_an_epoch_that_is_set_after_the_class_was_made_must_say_who_takes_the_prox():
    kind = type("Decorated", (methods.Sgd,), {})
    kind.epoch = lambda self, p, w, order, lr: p.prox(methods.Sgd.epoch(self, p, w, order, lr), lr)
    with pytest.raises(InputError, match="set parent_takes_prox"):
        solve(P, kind(), **KEYS)

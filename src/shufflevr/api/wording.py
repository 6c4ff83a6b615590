"""Advice is written with the command line's keys. A program reads it with Python's arguments."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from shufflevr.errors import InputError

_IN_PYTHON = {
    r"dataset\.normalize=standardize": "standardising the columns of X",
    r"dataset\.normalize=rows": "scaling the rows of X to unit length",
    r"\bproblem\.lam=L/n": 'lam="L/n" in the problem',
    r"\bproblem=logistic or least_squares": "a Logistic or LeastSquares problem",
    r"\bmode=exact": "m=None",
    r"\bmode\.(m|growth)\b": r"\1",
    r"\balgo=(\w+)": r'method="\1"',
    r"\b(lr=)(auto|theory)\b": r'\1"\2"',
    r"dataset\.test_fraction or dataset\.test_path": "the argument test",
    # After a comma, these are part of a method's name.
    r"(?<!, )\b(sampler=|schedule=|arithmetic=)([a-z_]+)": r'\1"\2"',
    r"\b(compiled=|optimum=|resample=)true": r"\1True",
    r"\b(compiled=|resample=)false": r"\1False",
    r"\breport\.x=seconds": 'x="seconds"',
    r"\breport\.(\w+=)cost": r'\1"cost"',
    r"\breport\.(target=)": r"\1",
    r"\bhydra\.launcher\.n_jobs": "n_jobs",
}


def in_python(advice: str) -> str:
    for key, argument in _IN_PYTHON.items():
        advice = re.sub(key, argument, advice)
    return advice


@contextmanager
def refusing_in_python() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        error.args = (in_python(str(error)),)
        raise

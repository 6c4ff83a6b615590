"""`worst_case`: the tight guarantee of a method, from the code that also runs it."""

from __future__ import annotations

from dataclasses import dataclass, field
from importlib.util import find_spec

from shufflevr.methods import method_named
from shufflevr.methods.base import Method, built_in, method_name
from shufflevr.support.errors import InputError, require_count, require_number
from shufflevr.support.inputs.expressions import evaluate
from shufflevr.theory.program import MOST_UNKNOWN_VECTORS, Program
from shufflevr.theory.trace import Experiment, TooLarge, Trace, Unsuitable, replays, trace


@dataclass(frozen=True, repr=False)
class WorstCase:
    """It prints as one sentence."""

    descent: float  # the least (P(w_0) - P(w_end)) / |grad P(w_0)|^2
    contraction: float | None  # the largest (P(w_end) - P*) / (P(w_0) - P*), if mu was given
    _sentence: str = field(compare=False)

    def __repr__(self) -> str:
        return self._sentence


def worst_case(
    method: Method | str,
    n: int,
    lr: float | str,
    L: float = 1,
    mu: float | None = None,
    convex: bool = True,
    epochs: int = 1,
) -> WorstCase:
    """Compute what exact-mode epochs guarantee for any n L-smooth functions, in any dimension.

    It solves a semidefinite program, and needs the `worst-case` extra.

    Args:
        method: A name or an instance. It must be linear in its gradients, and draw nothing.
        n: The number of functions.
        lr: The step size: a number, or an expression in n, L and mu.
        L: Each f_i is L-smooth. Default 1.
        mu: If given, each f_i is mu-strongly convex. Default None.
        convex: Whether each f_i is convex. Default True.
        epochs: How many epochs the guarantee covers. Default 1.

    Returns:
        An object that prints as one sentence. Its `descent` is the least (P(w_0) - P(w_end)) /
        |grad P(w_0)|^2. With mu, its `contraction` is the largest (P(w_end) - P*) / (P(w_0) - P*).

    Examples:
        >>> round(shufflevr.theory.worst_case("gd", n=1, lr=1).descent, 3)
        0.5
    """
    if not find_spec("PEPit"):
        raise InputError('worst_case needs PEPit. Install it with: pip install ".[worst-case]"')
    method = method_named(method)
    n, L = require_count("n", n, 1), require_number("L", L, positive=True)
    mu = None if mu is None else require_number("mu", mu, positive=True)
    if mu and (mu >= L or not convex):
        raise InputError("mu must be below L, and needs convex=True.")
    if (ours := built_in(method)) and "mu" in ours.needs and not mu:
        raise InputError(f"{ours.name} needs mu. Pass one.")
    step = evaluate("lr", lr, positive=True, n=n, m=n, L=L, mu=mu)
    experiment = Experiment(method, n, step, L, mu, convex, require_count("epochs", epochs, 1))
    try:
        if n > MOST_UNKNOWN_VECTORS:
            raise TooLarge
        found = trace(experiment)
        program = Program(experiment, found)
        if program.unknown_vectors > MOST_UNKNOWN_VECTORS:
            raise TooLarge
        scope = _scope(experiment, found)
    except Unsuitable as reason:
        raise InputError(f"No worst case of {method_name(method)} is computed: {reason}.") from None
    except TooLarge:
        raise InputError(
            f"n = {n} with epochs = {epochs} is too large to finish in a few minutes: the program "
            f"would have over {MOST_UNKNOWN_VECTORS} unknown vectors. Lower n or epochs."
        ) from None
    descent, contraction = program.descent(), program.contraction() if mu else None
    return WorstCase(descent, contraction, _sentence(experiment, scope, descent, contraction))


def _scope(experiment: Experiment, found: Trace) -> str:
    """Say which epochs and which orders the guarantee covers."""
    count = experiment.epochs
    epochs = "one epoch" if count == 1 else f"{count} epochs"
    if found.carries_state:
        epochs = f"the first {'epoch' if count == 1 else epochs} from start"
    if not replays(experiment, found, shuffled=True):  # it treats the rows by their numbers
        orders = "in file order only"
    else:
        orders = "in any order" if count == 1 else "in any order that every epoch repeats"
    return (
        f"{epochs} of {method_name(experiment.method)} at step size {experiment.lr:.4g}, {orders},"
    )


def _sentence(experiment: Experiment, scope: str, descent: float, contraction: float | None) -> str:
    kind = "convex" if experiment.convex else "possibly non-convex"
    if experiment.mu:
        kind = f"{experiment.mu:g}-strongly convex"
    claim = f"will lower P by at least {descent:.4g}"
    if descent < 0:
        claim = f"may raise P, by at most {-descent:.4g}"
    claim += " times the squared norm of the starting gradient"
    if contraction is not None:
        claim += (
            f", and will leave at most {contraction:.4g} times the initial suboptimality P - P*"
        )
    functions = f"n = {experiment.n} functions that are {experiment.L:g}-smooth and {kind}"
    return f"For any {functions}, {scope} {claim}."

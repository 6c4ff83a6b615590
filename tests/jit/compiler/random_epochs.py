"""Write random methods, and run each compiled and in the interpreter.

    python tests/jit/compiler/random_epochs.py FIRST LAST

prints how many of those seeds compiled, fell back to NumPy, or gave a wrong answer. It uses only
the public interface, so PYTHONPATH can point it at another release.
"""

import contextlib
import io
import random
import sys
from collections import Counter

import numpy as np

from shufflevr import Logistic, solve

ROWS, FEATURES, EPOCHS = 90, 6, 5
FLOATS = ("0.5", "0.9", "0.1", "-0.25", "2.0", "lr", "self.a", "c")
EDGE_FLOATS = ("0.0", "-0.0", "1e-300", "1e19", "1e300", "math.inf")
INTEGERS = ("1", "2", "3", "-1", "7", "self.t", "k", "i", "self.j", "problem.d")
EDGE_INTEGERS = ("0", "2**31", "2**52", "2**62", "-(2**63)")
VECTORS = ("w", "g", "u", "self.m", "self.v", "self.state['s']", "self.table[i]")
TEMPLATE = """
import math
import numpy as np
from shufflevr import Method, methods

def shrink(x, by=0.01):
    return np.sign(x) * np.maximum(np.abs(x) - by, 0.0)

class Mine(methods.Sgd):
    def start(self, problem, w, lr):
        self.t, self.j, self.a, self.epochs = 0, 1, {first_a}, 0
        self.m = np.zeros(problem.d)
        self.table = np.zeros((problem.n, problem.d))
        self.v = {first_v}
        self.state = {state}
        self.past = [w.copy()]

    def push(self, g):
        if self.t % {period} == 0:
            {in_helper}
        return 0.1 * g

    def epoch(self, problem, w, order, lr):
        self.epochs += 1
        u, c = w.copy(), 1
        {opening}
        for k, i in enumerate(order):
            self.t += 1
            g = problem.gradient(w, i)
{body}
            w = np.clip(w - lr * (g + 0.01 * self.m + 0.01 * u), -50, 50)
        return w + 1e-3 * np.tanh(self.v + self.state['s'] + self.a + c + self.j % 5)
"""


class Writer:
    def __init__(self, seed):
        self.rng = random.Random(seed)

    def pick(self, *choices):
        return self.rng.choice(choices)

    def fill(self, text, depth):
        """Replace each of F, I, V, M, P and C in angle brackets by an expression of that kind."""
        kinds = {"F": self.real, "I": self.whole, "V": self.vector, "M": self.mask}
        kinds |= {"P": self.places, "C": self.condition, "T": self.target}
        while (start := text.find("<<")) >= 0:
            text = text[:start] + kinds[text[start + 2]](depth - 1) + text[start + 5 :]
        return text

    def real(self, depth):
        if depth <= 0:
            return self.pick(*(EDGE_FLOATS if self.rng.random() < 0.04 else FLOATS))
        forms = (
            *(
                "(<<F>> + <<F>>)",
                "(<<F>> * <<F>>)",
                "(<<F>> - <<I>>)",
                "(<<F>> / (1 + <<I>> ** 2))",
            ),
            *("min(<<F>>, <<F>>)", "max(<<F>>, <<I>>)", "abs(<<F>>) ** 0.5", "(<<F>> % 0.7)"),
            *("(<<V>> @ <<V>>)", "np.linalg.norm(<<V>>)", "<<V>>.sum()", "<<V>>[<<I>> % 6]"),
            *("math.tanh(<<F>>)", "math.sqrt(abs(<<F>>))", "(<<F>> if <<C>> else <<I>>)"),
            *("self.rng.random()", "(0.9 ** <<I>>)", "np.abs(<<V>>).max()", "(<<I>> / 7)"),
        )
        return self.fill(self.pick(*forms), depth)

    def whole(self, depth):
        if depth <= 0:
            return f"({self.pick(*(EDGE_INTEGERS if self.rng.random() < 0.04 else INTEGERS))})"
        forms = (
            *("(<<I>> + <<I>>)", "(<<I>> * <<I>>)", "(<<I>> // 3)", "(<<I>> % -4)", "abs(<<I>>)"),
            *("int(<<F>>)", "round(<<F>>)", "min(<<I>>, <<I>>)", "math.floor(<<F>>)", "-<<I>>"),
            *("<<M>>.sum()", "len(self.past)", "int(1 / (abs(<<F>>) + 1e-30))", "(<<I>> + <<C>>)"),
        )
        return self.fill(self.pick(*forms), depth)

    def vector(self, depth):
        if depth <= 0:
            return self.pick(*VECTORS)
        forms = (
            *("(<<V>> + <<V>>)", "(<<V>> - <<F>> * <<V>>)", "(<<V>> * <<V>>)", "(0.5 * <<V>>)"),
            *("(<<V>> / (1 + <<V>> ** 2))", "np.where(<<M>>, <<V>>, <<F>>)", "shrink(<<V>>)"),
            *("(0.9 * self.m + self.push(<<V>>))", "<<V>>[::-1]", "<<V>>.copy()", "(-<<V>>)"),
            *("np.minimum(<<V>>, <<F>>)", "(<<V>> * <<M>>)", "self.past[-1]", "np.tanh(<<V>>)"),
            *("problem.gradient(<<V>>, order[<<I>> % len(order)])", "shrink(<<V>>, by=0.1)"),
            *("self.table[:4].mean(axis=0)", "(sum(self.past) / len(self.past))"),
        )
        return self.fill(self.pick(*forms), depth)

    def mask(self, depth):
        forms = ("(<<V>> > 0.01)", "(abs(<<V>>) <= <<F>>)", "(~(<<V>> < -0.02) & (w < 0.3))")
        return self.fill(self.pick(*forms), min(depth, 1))

    def places(self, depth):
        forms = ("np.array([0, 2, 2, -1])", "(order[:3] % 6)", "np.flatnonzero(<<M>>)", "<<M>>")
        return self.fill(self.pick(*forms), depth)

    def target(self, depth):
        return self.pick(*VECTORS)

    def condition(self, depth):
        late = ("self.t > 100", "self.t % 170 == 0", "self.epochs == 4", "self.t == 401", "k == 80")
        forms = (
            *late,
            *late,
            "<<F>> > 0.013",
            "<<M>>.any()",
            "self.rng.random() < 0.01",
            "k % 2 == 1",
        )
        return self.fill(f"({self.pick(*forms)})", depth)

    def statement(self, depth):
        if depth > 0 and self.rng.random() < 0.5:
            head = self.pick(*["if <<C>>:"] * 4, "for _ in range(<<I>> % 3):")
            lines = [self.fill(head, 1), *self.block(depth - 1)]
            if head.startswith("if") and self.rng.random() < 0.3:
                lines += ["else:", *self.block(depth - 1)]
            return lines
        form = self.pick(
            *("<<T>> = np.tanh(<<V>>)", "<<T>> = <<T>>", "<<T>> -= 0.01 * <<V>>", "<<T>> *= 0.9"),
            *("<<T>>[:] = np.tanh(<<V>>)", "<<T>>[<<P>>] = <<F>>", "<<T>>[<<I>> % 6] += <<F>>"),
            "some = <<P>>; <<T>>[some] -= 0.1 * <<V>>[some]",
            "some = <<P>>; <<T>>[some] = 0.5 * np.sign(<<V>>[some])",
            *("u[1:] -= 0.1 * u[:-1]", "<<T>>[2:] = <<T>>[:-2]", "<<T>> += 0.01 * <<T>>[::-1]"),
            *("self.a = <<F>>", "c = <<F>>", "self.j = <<I>>", "self.j = self.j * 3 + 1"),
            *("u, self.m = self.m, u", "np.multiply(<<V>>, 0.5, out=<<T>>)", "self.a *= 0.01"),
            *("self.past.append(<<V>>); self.past.pop(0)", "continue", "w = w - lr * self.push(g)"),
        )
        return [self.fill(form, self.pick(1, 2, 2, 3))]

    def block(self, depth):
        statements = [self.statement(depth) for _ in range(self.pick(1, 1, 2))]
        return [f"    {line}" for lines in statements for line in lines]

    def method(self):
        lines = [line for _ in range(self.pick(1, 2, 3)) for line in self.statement(2)]
        source = TEMPLATE.format(
            first_a=self.pick("1", "0.5"),
            first_v=self.pick("np.ones(problem.d)", "self.m", "self.table[3]", "w"),
            state="{'s': np.zeros(problem.d)}",
            period=self.pick(7, 100, 333),
            in_helper=self.pick("self.m[:] = 0.0", "self.m *= 0.5", "g *= 0.5", "self.m = g"),
            opening=self.pick(
                *["pass"] * 4,
                "parent = super(); lr = min(lr, 0.04); w = parent.epoch(problem, w, order[:9], lr)",
            ),
            body="\n".join(f"            {line}" for line in lines),
        )
        if self.rng.random() < 0.7:  # without the dict, an older release can compile it too
            source = source.replace("self.state['s']", "self.s")
            source = source.replace("self.state = {'s': np.zeros(problem.d)}", "self.s = 0 * w")
        return source


def outcome(kind, problem, lr=0.05, **keys):
    try:
        with contextlib.redirect_stderr(io.StringIO()):
            return solve(problem, kind(), lr=lr, epochs=EPOCHS, optimum=False, **keys)
    except Exception as error:
        return type(error)


def gap(a, b):
    if isinstance(a, type) or isinstance(b, type):
        return 0.0 if a is b else np.inf
    if list(a.history["grad_evals"]) != list(b.history["grad_evals"]):
        return np.inf
    same = (a.weights == b.weights) | (np.isnan(a.weights) & np.isnan(b.weights))
    return np.nan_to_num(np.abs(a.weights - b.weights)[~same], nan=np.inf).max(initial=0)


def judge(seed):
    """Return "compiled", "fell back", "raised both ways", "chaotic" or "wrong", and the obstacle.

    A program is chaotic if the interpreter's own answer moves as far when lr's last bits do.
    """
    rng, scope = np.random.default_rng(0), {}
    problem = Logistic(rng.normal(size=(ROWS, FEATURES)), np.sign(rng.normal(size=ROWS)))
    exec(compile(Writer(seed).method(), f"<program {seed}>", "exec"), scope)
    found, expected = (outcome(scope["Mine"], problem, compiled=c) for c in (True, False))
    obstacle = getattr(found, "obstacle", None)
    if gap(found, expected) > 1e-9:
        steps = 0.05 * (1 + 2.0**-50 * np.arange(1, 9))
        nudged = [outcome(scope["Mine"], problem, float(lr), compiled=False) for lr in steps]
        moved = max(gap(other, expected) for other in nudged)
        return "chaotic" if gap(found, expected) <= 100 * moved else "wrong", obstacle
    if isinstance(found, type):
        return "raised both ways", None
    return "compiled" if found.path == "as_written" else "fell back", obstacle


if __name__ == "__main__":
    counts = Counter()
    for seed in range(int(sys.argv[1]), int(sys.argv[2])):
        verdict, obstacle = judge(seed)
        counts[verdict] += 1
        if verdict != "compiled":
            print(seed, verdict, obstacle or "", flush=True)
    print(dict(counts))

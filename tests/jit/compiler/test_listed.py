"""Every form on the compiler's list gives Python's answer, or raises. Edge values included."""

import copy
import itertools
import math
import re
import zlib

import numba
import numpy as np
import pytest
from helpers import ROOT

from shufflevr.jit.compiler import listed  # noqa: F401 - it fills the tables
from shufflevr.jit.compiler.calls import IN_PLACE
from shufflevr.jit.compiler.forms import ENTRYWISE, FORMS, choices
from shufflevr.jit.compiler.kinds import numba_type
from shufflevr.jit.compiler.program import Program

FLOATS = [0.0, -0.0, 1.0, -1.0, 0.5, -0.5, 2.0, 2.5, -3.5, 0.1, 7.3, 1e-300, 5e-324, 1e19, 1e300]
FLOATS += [-1e300, 710.0, math.inf, -math.inf, math.nan]
INTEGERS = [0, 1, -1, 2, 3, -3, 4, 5, -5, 7, 64, 2**31, 2**53 - 1, -(2**53) + 1]
SIZES = [0, 1, 2, 3, 4, 4, 4, -1, 7]  # where a whole number is a length or an index
TAKES_SIZES = re.compile(r"zeros|empty|ones|full|eye|identity|split|range|\[|a0\.[a-z_]+\(")
CONSTANTS = {"0", "1", "2", "-1", "False", "None"}
DRAWS = 150


def draw(kind, rng, small):
    def some(pool, count):
        tame = rng.random() < 0.6 and pool is FLOATS
        return [
            float(rng.normal()) if tame else pool[rng.integers(len(pool))] for _ in range(count)
        ]

    length = int(rng.choice([0, 1, 3] + [4] * 12))
    integers = SIZES if small else INTEGERS
    if kind.startswith("("):
        return tuple(draw(part, rng, small) for part in kind[1:-1].split(","))
    if kind.startswith("["):
        return [draw(kind[1:-1], rng, small) for _ in range(max(length, 1))]
    return {
        "bool": lambda: bool(rng.integers(2)),
        "int": lambda: some(integers, 1)[0],
        "float": lambda: some(FLOATS, 1)[0],
        "vector": lambda: np.array(some(FLOATS, length), float),
        "chances": lambda: rng.dirichlet(np.ones(4)) if rng.random() < 0.8 else rng.normal(size=4),
        "indices": lambda: np.array(some(SIZES if small else INTEGERS[:-3], length), np.int64),
        "mask": lambda: rng.random(length) < 0.5,
        "matrix": lambda: np.reshape(some(FLOATS, 4 * length), (4, length)).astype(float),
        "tuple": lambda: (1.5, np.ones(2), 3),
        "rng": lambda: np.random.default_rng(int(rng.integers(100))),
    }[kind]()


def argument(kind, names):
    """Return the text of an argument, and add the variables that it needs to `names`."""

    def variable(of_kind):
        names.append(of_kind)
        return f"a{len(names) - 1}"

    if kind in CONSTANTS:
        return kind
    if kind.startswith("(") and "slice" in kind:
        return ", ".join(argument(part, names) for part in kind[1:-1].split(","))
    return {
        "slice": lambda: f"{variable('int')}:{variable('int')}",
        "range": lambda: f"range({variable('int')}, {variable('int')}, {variable('int')})",
        "iterator": lambda: f"zip({variable('vector')}, {variable('indices')})",
        "boxed": lambda: f"np.asarray({variable('int')})",
        "dtype": lambda: "int",
    }.get(kind, lambda: variable(kind))()


def statement(operation, texts):
    """Return code that sets `result`."""
    first, *rest = texts or [""]
    if operation == "x[i]=v":
        return f"{first}[{rest[0]}] = {rest[1]}; result = 0"
    if operation in IN_PLACE:
        return f"{first} {operation} {rest[0]}; result = {first}"
    if operation in (".fill()", ".shuffle()", ".append()", ".clear()"):
        return f"{first}{operation[:-1]}{', '.join(rest)}); result = 0"
    if operation == "x[i]":
        text = f"{first}[{rest[0]}]"
    elif operation == "slice":
        text = f"np.arange(5)[{':'.join(texts)}]"
    elif operation in ("-x", "+x", "~x", "not"):
        text = f"{operation.removesuffix('x')} {first}"
    elif operation.startswith("."):
        text = first + operation.replace("()", f"({', '.join(rest)})")
    elif operation[0].isalpha():
        text = f"{operation}({', '.join(texts)})"
    else:
        text = f"{first} {operation} {rest[0]}"
    is_lazy = operation in ("range", "enumerate", "zip", "reversed")
    return f"result = [item for item in {text}]" if is_lazy else f"result = {text}"


def case(operation, words, kinds):
    names, texts = [], []
    for word, kind in zip(words, kinds, strict=True):
        keyword = word.rpartition("=")[0]
        text = argument("chances" if keyword == "p!" else kind, names)
        texts.append(f"{keyword.rstrip('!')}={text}" if keyword else text)
    return statement(operation, texts), tuple(names)


def cases_of(operation):
    """Each word takes each of its kinds at least once, and two words take all their pairs."""
    as_array = {"float": "vector", "int": "indices", "bool": "mask"}
    for form in FORMS.get(operation, ()):
        options = [choices(word) for word in form.words]
        if math.prod(map(len, options)) <= 6:
            combinations = itertools.product(*options)
        else:
            longest = max(map(len, options))
            combinations = ([o[k % len(o)] for o in options] for k in range(longest))
        yield from (case(operation, form.words, kinds) for kinds in combinations)
    for form in ENTRYWISE.get(operation, ()):
        for number, kinds in enumerate(itertools.product(*map(choices, form.words))):
            arrays = [as_array.get(kind, kind) for kind in kinds]
            yield case(operation, form.words, arrays)
            if len(kinds) > 1 and kinds[-1] != "None" and number % 2 == 0:
                yield case(operation, form.words, [arrays[0], *kinds[1:]])
            if len(kinds) == 2 and number % 2 == 1:
                yield case(operation, form.words, [kinds[0], arrays[1]])
            if number == 1 and operation + "=" in IN_PLACE:
                yield case(operation + "=", form.words, ["vector", "vector"])
                yield case(operation, form.words, ["matrix", "matrix"])


def both_ways(code, names):
    parameters = ", ".join(f"a{k}" for k in range(len(names)))
    changed = "".join(f", a{k}" for k, kind in enumerate(names) if kind.startswith("["))
    scope = {"np": np, "math": math}
    exec(f"def f({parameters}):\n    {code}\n    return (result{changed},)", scope)
    program = Program(type("Holder", (), {"f": staticmethod(scope["f"])})(), "f")
    program.marks.clear(None)
    return scope["f"], program.entry, program


def assert_same(found, expected, note):
    if isinstance(expected, np.random.Generator):
        assert found.bit_generator.state == expected.bit_generator.state, note
    elif isinstance(expected, list | tuple):
        assert len(found) == len(expected), note
        for pair in zip(found, expected, strict=True):
            assert_same(*pair, note)
    elif expected is not None:
        found, expected = np.asarray(found), np.asarray(expected)
        assert found.shape == expected.shape, note
        may_be_float = expected.ndim == 0 or "np.array(" in note[0]
        assert found.dtype == expected.dtype or (may_be_float and found.dtype == float), note
        if expected.dtype.kind == "f":
            np.testing.assert_allclose(found, expected, rtol=1e-13, atol=1e-300, err_msg=str(note))
        else:
            assert np.array_equal(found, expected), note


def depends_on_the_order_of_a_sum(code, values):
    if not re.search(r"sum|mean|dot|norm\(|@", code):
        return False
    parts = [part for value in values for part in (value if isinstance(value, list) else [value])]
    numbers = np.concatenate([np.ravel(part) for part in parts])
    return any(1e15 < abs(x) < math.inf for x in numbers)


def check(code, names):
    python, compiled, program = both_ways(code, names)
    rng, answered = np.random.default_rng(zlib.crc32(code.encode())), 0
    small = bool(TAKES_SIZES.search(code)) or ("*" in code and names[0].startswith("["))
    for _ in range(DRAWS):
        values = [draw(kind, rng, small) for kind in names]
        assert None not in map(numba_type, values)
        if depends_on_the_order_of_a_sum(code, values):
            continue
        ours, theirs = copy.deepcopy(values), copy.deepcopy(values)
        try:
            found = compiled(*ours)
        except numba.core.errors.NumbaError as error:
            raise program.explain(error) from None
        except Exception:
            continue  # the run would be done in NumPy
        with np.errstate(all="ignore"):
            expected = python(*theirs)
        if "empty" in code:
            expected[0].fill(0)
        assert_same(found, expected, (code, values))
        assert_same(
            *([v for v in side if not isinstance(v, list)] for side in (ours, theirs)),
            (code, values),
        )
        answered += 1
    assert answered >= 2, f"{code} on {names} raised on nearly all values"


OPERATIONS = sorted(
    name
    for name in {*FORMS, *ENTRYWISE}
    if not any(form.words[0] == "problem" for form in FORMS.get(name, ()))
)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("operation", OPERATIONS)
def test_each_form_gives_pythons_answer_or_raises(operation):
    for code, names in dict.fromkeys(cases_of(operation)):
        check(code, names)


@pytest.mark.parametrize(
    "code",
    [
        "a0[1:] -= a0[:-1]; result = 0",
        "a0 += 2 * a0[::-1]; result = 0",
        "a0[1:] = a0[:-1]; result = 0",
        "a0[np.arange(len(a0))[::-1]] = a0; result = 0",
        "result = np.add(a0[:-1], 1.0, out=a0[1:])",
    ],
)
def test_a_view_that_overlaps_the_target_is_read_as_a_copy(code):
    check(code, ("vector",))


@pytest.mark.parametrize(
    ("code", "kind"),
    [
        ("a0[::2].ravel().fill(1.0); result = 0", "vector"),
        ("a0[::-1].ravel().fill(1.0); result = 0", "vector"),
        ("a0[1:].ravel().fill(1.0); result = 0", "vector"),
        ("later = reversed(a0); a0[0] = 9.0; result = list(later)", "[float]"),
        ("later = reversed(a0); a0.append(9.0); result = list(later)", "[float]"),
        ("once = reversed(a0); result = len(list(once)) + len(list(once))", "vector"),
    ],
)
@pytest.mark.slow
def test_what_python_copies_is_copied_and_nothing_else(code, kind):
    check(code, (kind,))


@pytest.mark.parametrize(("n", "size"), [(50, 50), (10_001, 200), (10_001, 201), (20_000, 20_000)])
@pytest.mark.slow
def test_both_of_numpys_ways_to_draw_distinct_rows_are_followed(n, size):
    python, compiled, _ = both_ways(
        "result = a0.choice(a1, a2, replace=False)", ("rng", "int", "int")
    )
    ours, theirs = np.random.default_rng(0), np.random.default_rng(0)
    assert_same([*compiled(ours, n, size), ours], [*python(theirs, n, size), theirs], ("choice",))


def test_the_manual_names_every_operation():
    manual = (ROOT / "docs/compiled.md").read_text().replace("\\", "")
    words = set(re.findall(r"[\w.]+|[^\w\s`,]+", manual))
    for name in {*FORMS, *ENTRYWISE} - {"x[i]", "x[i]=v", "slice"}:
        if name.startswith("._"):  # for the built-in methods
            continue
        assert re.sub(r"^(np\.|math\.|\.)|\(\)$|(?<=[-+~])x$", "", name) in words, name

"""The list of what is compiled. A form is an operation with the kinds of its arguments.

A form's arguments are written as words. A word is a kind, a name from `GROUPS` or a constant, or
several of these with "|" between them. "axis=0" may be passed by keyword or by position, and
"p!=vector" by keyword only.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from types import FunctionType
from typing import Any, NamedTuple

import numba
from numba import types

from shufflevr.jit.compiler.kinds import value_kind

GROUPS = {
    "number": ("int", "float"),
    "scalar": ("bool", "int", "float"),
    "array": ("vector", "indices", "mask"),
    "list": ("[float]", "[int]", "[vector]", "[indices]", "[tuple]"),
}


class Form(NamedTuple):
    words: tuple[str, ...]
    version: Any  # what compiled code calls with the arguments, all by position

    def accepts(self, given: Sequence[Any], keywords: Sequence[str]) -> bool:
        """The last of the `given` types were passed under `keywords`."""
        if len(given) != len(self.words):
            return False
        names = [word.rpartition("=")[0] for word in self.words]
        by_position = len(names) - len(keywords)
        if any(name.endswith("!") for name in names[:by_position]):
            return False
        if list(keywords) != [name.removesuffix("!") for name in names[by_position:]]:
            return False
        return all(map(_fits, self.words, given))


# By operation: "np.sum" is a function, ".sum()" a method, ".size" an attribute, "+" an operator.
FORMS: dict[str, list[Form]] = defaultdict(list)
# Operations that apply to arrays entry by entry. Their words are the kinds of the entries.
ENTRYWISE: dict[str, list[Form]] = defaultdict(list)


def compiled(function: Any) -> Any:
    """Compile a helper that raises on an index out of range, and on a division by zero."""
    wrappers = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(boundscheck=True, **wrappers)(function)


def unchecked(function: Any) -> Any:
    """Compile a helper whose caller has checked every index."""
    return numba.njit(boundscheck=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)(function)


def allow(operations: str, arguments: str, version: Any, table: Any = FORMS) -> None:
    """List a form of each operation. `version` gives Python's answer, or else raises."""
    callee = compiled(version) if isinstance(version, FunctionType) else version
    for operation in operations.split():
        table[operation].append(Form(tuple(arguments.split()), callee))


def listed(operations: str, *arguments: str) -> Callable[[Any], Any]:
    """`allow`, as a decorator that takes one or more lists of arguments."""

    def register(version: Any) -> Any:
        callee = compiled(version) if isinstance(version, FunctionType) else version
        for words in arguments:
            allow(operations, words, callee)
        return callee

    return register


def choices(word: str) -> list[str]:
    parts = word.rpartition("=")[2].split("|")
    return [choice for part in parts for choice in GROUPS.get(part, (part,))]


def _fits(word: str, given: Any) -> bool:
    kind = value_kind(given)
    names = {kind}
    if kind.startswith("("):
        names.add("tuple")
    if kind.startswith("[("):
        names.add("[tuple]")
    if isinstance(given, types.IntegerLiteral | types.BooleanLiteral):
        names.add(str(given.literal_value))
    return not names.isdisjoint(choices(word))


def find(forms: Sequence[Form], given: Sequence[Any], keywords: Sequence[str] = ()) -> Form | None:
    return next((form for form in forms if form.accepts(given, keywords)), None)


class Typed(NamedTuple):
    """A call whose types are known. `emit(context, builder, values)` generates its code."""

    result: Any
    emit: Callable[[Any, Any, Sequence[Any]], Any]


def typed_call(typing: Any, version: Any, given: Sequence[Any]) -> Typed:
    callee = typing.resolve_value_type(version)
    signature = typing.resolve_function_type(callee, tuple(map(types.unliteral, given)), {})

    def emit(context: Any, builder: Any, values: Sequence[Any]) -> Any:
        casts = zip(values, given, signature.args, strict=True)
        arguments = [context.cast(builder, *cast) for cast in casts]
        result = context.get_function(callee, signature)(builder, arguments)
        return context.get_dummy_value() if result is None else result

    return Typed(signature.return_type, emit)

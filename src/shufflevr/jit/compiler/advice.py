"""What to tell a user whose code cannot be compiled, with a way to write it that can."""

from collections.abc import Sequence
from typing import Any

from shufflevr.jit.compiler.forms import ENTRYWISE, FORMS
from shufflevr.jit.compiler.kinds import value_kind

_THE_LIST = "The manual lists what compiles, under Compiled methods"
_OWN_DRAWS = "Draw from self.rng, as in self.rng.integers(problem.n)"
_OUTSIDE = "Return the values from diagnostics, or pass on_epoch to solve"
_SET_IN_START = "Give the attribute its first value in start"
READ_ONLY = "an array from outside the method is changed. Keep it in an attribute, set in start"
RETURNED_ITERATOR = "a function returns zip, enumerate or reversed. Put list() round it"
CONSTANT = "A loss can read numbers, arrays and tuples"
STATE = "Keep numbers, float64 or int64 arrays, and lists, tuples or dicts of them"

# By the name of a function or a method, or by its beginning.
_BY_NAME = {
    "print": _OUTSIDE,
    "np.random": _OWN_DRAWS,
    "random": _OWN_DRAWS,
    "scipy": "Write it with NumPy's functions",
    "super": "Write super() with no arguments, or Parent.epoch(self, ...)",
    "copy": "Use the array's own copy()",
    "getattr": _SET_IN_START,
    "setattr": _SET_IN_START,
    "isinstance": "Use np.ndim(i) == 0 to tell a row from a batch, or np.atleast_1d(i)",
    "sorted": "Use np.sort or np.argsort on an array",
    "deque": "Use a list, with append and pop(0)",
    "np.linalg": "Of np.linalg, only the norm of a vector compiles",
    "np.argpartition": "Use np.argsort",
    "np.inner": "Use a @ b",
    "np.vdot": "Use a @ b",
    ".clip()": "Use np.clip",
    ".astype()": "Multiply by 1.0 to get floats",
    ".extend()": "Use append in a loop",
    ".get()": "Give the key its first value in start",
    "in": "Compare with == and or",
    "<<": "Multiply by 2 ** k",
}
# By the name that Numba's reader of bytecode gives the construct.
CONSTRUCTS = {
    "build_map": "a dict that is made here cannot be compiled. Make it in start, with text keys",
    "build_set": "a set or an f-string cannot be compiled. For a set, use an array of bools",
    "make_function": "a function that is stored or passed on cannot be compiled. Make it a method",
    "mark_try_block": "a try block cannot be compiled. Test for the case with if",
    "yield": "a generator cannot be compiled. Use a list, in square brackets",
    "EnterWith": "a with block cannot be compiled. A run already silences NumPy's warnings",
    "DelItem": "del cannot be compiled. Use the list's pop",
    "SetAttr": "an attribute of another object than self is set. Keep the value on self",
    "STORE_GLOBAL": "a global variable is set. Keep the value on self",
    "STORE_DEREF": "a variable of an enclosing function is set. Keep the value on self",
    "IMPORT_NAME": "an import cannot be compiled. Move it to the top of the file",
    "vararg": "a call with * or ** cannot be compiled. Name each argument",
    "is": "`is` compiles only beside None. Compare numbers with ==",
}


def for_construct(name: str) -> str:
    return CONSTRUCTS.get(name, f"this construct ({name}) cannot be compiled. {_THE_LIST}")


def for_name(name: str) -> str:
    starts = (fix for key, fix in _BY_NAME.items() if name == key or name.startswith(f"{key}."))
    return f"{name} is not compiled. {next(starts, _THE_LIST)}"


def for_arguments(operation: str, given: Sequence[Any], keywords: Sequence[str]) -> str:
    names = [""] * (len(given) - len(keywords)) + [f"{keyword}=" for keyword in keywords]
    kinds = [name + value_kind(each) for name, each in zip(names, given, strict=True)]
    text = f"{operation} is not compiled for ({', '.join(kinds)})"
    if "matrix" in kinds and "vector" in kinds and operation.rstrip("=") in ENTRYWISE:
        return f"{text}. Loop over the matrix's rows"
    forms = [", ".join(form.words).replace("!=", "=") for form in FORMS.get(operation, ())]
    if operation in ENTRYWISE or not forms or len(forms) > 8:
        return f"{text}. {_THE_LIST}"
    return f"{text}. It takes ({') or ('.join(forms)})"


def for_change_of_kind(name: str, first: str, second: str) -> str:
    fix = "Keep it to one kind"
    if "vector" in (first, second):
        fix = "Start it as np.zeros(problem.d), and not as a number"
    return f"{name} holds both {first} and {second}. {fix}"

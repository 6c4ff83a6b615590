"""Refuses an array that Python might make of whole numbers, where compiled code makes it of floats.

A variable that holds 1 at one time and 0.5 at another is compiled as a float. NumPy would cut a
fraction that is stored in an array which was made from the 1, and compiled code would not.
"""

from collections.abc import Mapping
from typing import Any

from shufflevr.jit.compiler import Obstacle
from shufflevr.jit.compiler.calls import IN_PLACE, Site
from shufflevr.jit.compiler.kinds import value_kind
from shufflevr.jit.compiler.listed.indexing import GET
from shufflevr.jit.compiler.numba_internals import ir

_KEEP_THEM_WHOLE = {"+", "-", "*", "//", "%", "**", "-x", "+x", "abs", "pow", "sum", GET, *IN_PLACE}
_KEEP_THEM_WHOLE -= {"/="}
_REASON = "this array is made from a number that may be whole or a float. Wrap that in float()"


def check_arrays(typed: Any, sites: Mapping[str, Site], *, is_entry: bool) -> None:
    """`typed` is one compiled function's `type_annotation`, and `sites` has its operations."""
    kinds = {name: value_kind(numba_type) for name, numba_type in typed.typemap.items()}
    statements = [s for block in typed.blocks.values() for s in block.find_insts(ir.Assign)]
    unsure: set[str] = set()  # the variables with floats that Python may hold as whole numbers

    def may_be_whole(variable: Any) -> bool:
        kind = kinds.get(variable.name, "")
        return variable.name in unsure or not any(w in kind for w in ("float", "vector", "matrix"))

    def gives_whole(value: Any) -> bool:
        if isinstance(value, ir.Arg):
            return not is_entry
        if isinstance(value, ir.Const | ir.Global):
            return isinstance(value.value, int)
        if isinstance(value, ir.Var):
            return may_be_whole(value)
        if value.op != "call":  # a branch, a list, a tuple or a loop, which only passes values on
            return any(map(may_be_whole, value.list_vars()))
        site = sites.get(value.func.name)
        if site is None or any(kinds[each.name] == "object" for each in value.args):
            return True  # a function or an attribute of the user's
        if site.operation in ("min", "max"):
            return any(map(may_be_whole, value.args))
        return site.operation in _KEEP_THEM_WHOLE and all(map(may_be_whole, value.args))

    numbers = [s for s in statements if "float" in kinds.get(s.target.name, "")]
    while new := {s.target.name for s in numbers if gives_whole(s.value)} - unsure:
        unsure |= new
    for statement in statements:
        call = statement.value
        site = sites.get(call.func.name) if getattr(call, "op", "") == "call" else None
        if site and site.operation != "/" and kinds[statement.target.name] == "vector":
            is_from_unsure = any(each.name in unsure for each in call.args)
            if is_from_unsure and all(map(may_be_whole, call.args)):
                raise Obstacle(site.place, _REASON)

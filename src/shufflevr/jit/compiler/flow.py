"""Data-flow analysis: which variables may be read unset, and which values have one reader."""

from collections import Counter
from collections.abc import Callable
from typing import Any

from shufflevr.jit.compiler.numba_internals import compute_use_defs, ir


def maybe_unbound(blocks: dict[int, Any]) -> set[str]:
    """Return the variables that some path reads before it sets them."""
    uses = compute_use_defs(blocks)
    # Numba's own analysis follows a variable back only as far as some assignment reaches.
    needed = {label: set(uses.usemap[label]) for label in blocks}
    grew = True
    while grew:
        grew = False
        for label, block in blocks.items():
            later = set().union(*(needed[target] for target in block.terminator.get_targets()))
            if more := later - uses.defmap[label] - needed[label]:
                needed[label] |= more
                grew = True
    return {name for name in needed[min(blocks)] if not name.startswith("$")}


def reads(statement: Any) -> list[str]:
    source = statement.value if isinstance(statement, ir.Assign) else statement
    if isinstance(source, ir.Var):
        return [source.name]
    return [each.name for each in source.list_vars()] if isinstance(source, ir.Inst) else []


def sets(statement: Any) -> list[str]:
    return [statement.target.name] if isinstance(statement, ir.Assign) else []


def read_counts(blocks: dict[int, Any]) -> Counter[str]:
    return Counter(name for block in blocks.values() for s in block.body for name in reads(s))


def only_reader(
    body: list[Any], position: int, counts: Counter[str], changes_memory: Callable[[Any], bool]
) -> Any:
    """Return the one statement that reads what the statement at `position` assigns.

    It must follow in the same block, with nothing between them that could change an array.
    """
    name = body[position].target.name
    if counts[name] == 1:
        for statement in body[position + 1 :]:
            if name in reads(statement):
                return statement
            if changes_memory(statement):
                break
    return None

"""Writing statements in Numba's intermediate form, and the passes that finish a translation."""

from collections import Counter
from typing import Any

from shufflevr.jit.compiler import Obstacle, SourceLine, flow, marks
from shufflevr.jit.compiler.calls import IN_PLACE, Site, callee
from shufflevr.jit.compiler.forms import ENTRYWISE
from shufflevr.jit.compiler.listed.indexing import SET
from shufflevr.jit.compiler.numba_internals import compute_cfg_from_blocks, ir

_CHANGE_MEMORY = (SET, ".fill()", ".shuffle()", *IN_PLACE)


class Builder:
    def __init__(self, code: Any, own_marks: marks.Marks) -> None:
        self._code, self._marks = code, own_marks
        assigned = (s for b in self._code.blocks.values() for s in b.find_insts(ir.Assign))
        self._assignments = Counter(statement.target.name for statement in assigned)
        self.sites: dict[str, Site] = {}  # by the variable that holds each one's callee
        self._scope = self._code.blocks[min(self._code.blocks)].scope
        self._body: list[Any] = []
        self._where: Any = self._code.loc

    @property
    def _place(self) -> SourceLine:
        return SourceLine(self._where.filename, self._where.line)

    def _refuse(self, reason: str) -> Obstacle:
        return Obstacle(self._place, reason)

    def _hold(self, value: Any) -> Any:
        """Assign a value to a new variable, in the block that is being built."""
        variable = self._scope.redefine("$held", self._where)
        self._body.append(ir.Assign(value, variable, self._where))
        return variable

    def _constant(self, value: Any) -> Any:
        return ir.Const(value, self._where)

    def _invoke(self, function: Any, arguments: Any, keywords: Any = ()) -> Any:
        held = self._hold(ir.Global("callee", function, self._where))
        return ir.Expr.call(held, list(arguments), list(keywords), self._where)

    def _operate(self, operation: str, arguments: Any, keywords: Any = ()) -> Any:
        site = Site(operation, self._place, tuple(name for name, _ in keywords))
        call = self._invoke(callee(site), [*arguments, *(value for _, value in keywords)])
        self.sites[call.func.name] = site
        return call

    def _mark(self, how: Any, *arguments: Any) -> None:
        """Give the current line a new mark, which a function of `marks` sets."""
        cells = (self._marks.address, self._marks.add(self._place))
        self._hold(self._invoke(how, [*(self._hold(self._constant(c)) for c in cells), *arguments]))

    def _raise_on_unbound_reads(self) -> None:
        """Raise where a variable is read before it is set. Numba would read a zero."""
        blocks = self._code.blocks
        flags = {n: self._scope.redefine("is_set", self._where) for n in flow.maybe_unbound(blocks)}
        for label, block in blocks.items():
            self._body = []
            for flag in flags.values() if label == min(blocks) else ():
                self._body.append(ir.Assign(self._constant(False), flag, self._where))
            for statement in block.body:
                self._where = statement.loc
                for name in flags.keys() & flow.reads(statement):
                    self._hold(self._invoke(marks.require, [flags[name]]))
                self._body.append(statement)
                if isinstance(statement, ir.Assign) and statement.target.name in flags:
                    flag = flags[statement.target.name]
                    self._body.append(ir.Assign(self._constant(True), flag, self._where))
            block.body = self._body

    def _count_iterations(self) -> None:
        blocks = self._code.blocks
        for header in compute_cfg_from_blocks(blocks).loops():
            self._body, self._where = [], blocks[header].loc
            address = self._hold(self._constant(self._marks.address))
            self._hold(self._invoke(marks.count_iteration, [address]))
            blocks[header].body[:0] = self._body

    def _call_site(self, statement: Any) -> Site | None:
        call = getattr(statement, "value", None)
        is_call = isinstance(call, ir.Expr) and call.op == "call"
        return self.sites.get(call.func.name) if is_call else None  # type: ignore[union-attr]

    def _drop_arithmetic(self, variables: list[Any]) -> None:
        """These arguments are no longer needed, and nor is any entrywise expression in them."""
        for name in (each.name for each in variables if each.name.startswith("$")):
            statement = next((s for s in self._body if name in flow.sets(s)), None)
            site = self._call_site(statement)
            is_read = any(name in flow.reads(each) for each in self._body)
            if (
                statement
                and site
                and site.operation in ENTRYWISE
                and not site.keywords
                and not is_read
            ):
                self._body = [each for each in self._body if each is not statement]
                self._drop_arithmetic(statement.value.args)

    def _changes_memory(self, statement: Any) -> bool:
        if site := self._call_site(statement):
            return site.operation in _CHANGE_MEMORY or "out" in site.keywords
        called = getattr(statement, "value", None)  # a user's function may do anything
        return isinstance(called, ir.Global) and hasattr(called.value, "py_func")

    def _defer_arithmetic(self) -> None:
        counts = flow.read_counts(self._code.blocks)
        for block in self._code.blocks.values():
            for position, statement in enumerate(block.body):
                site = self._call_site(statement)
                if not site or site.operation not in ENTRYWISE or site.keywords:
                    continue
                if self._assignments[statement.target.name] != 1:
                    continue
                reader = flow.only_reader(block.body, position, counts, self._changes_memory)
                if _accepts_deferred(self._call_site(reader), reader, statement.target):
                    holder = statement.value.func
                    definition = next(s for s in block.body if getattr(s, "target", None) is holder)
                    definition.value.value = callee(site._replace(deferred=True))


def _accepts_deferred(site: Site | None, reader: Any, variable: Any) -> bool:
    """An array that is written to must be a real one."""
    if site is None:
        return False
    arguments = [argument.name for argument in reader.value.args]
    if site.operation in IN_PLACE:
        return variable.name != arguments[0]
    return site.operation in ENTRYWISE and not (site.keywords and variable.name == arguments[-1])

"""Rewrite one function so that all that it does is a listed operation, or refuse it.

What is known before the run is settled here: which function a name stands for, and which way a
test on a constant attribute goes. A branch that cannot be reached is dropped, whatever it holds.
"""

import inspect
import operator
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

from shufflevr.jit.compiler import advice, bytecode, marks, names
from shufflevr.jit.compiler.builder import Builder
from shufflevr.jit.compiler.calls import IN_PLACE
from shufflevr.jit.compiler.kinds import describe, numba_type
from shufflevr.jit.compiler.listed.indexing import GET, SET
from shufflevr.jit.compiler.numba_internals import OPERATORS_TO_BUILTINS, ir
from shufflevr.jit.compiler.uses import Uses

ABSENT: Any = ...  # an attribute that is not set. Unlike object(), it survives a deep copy.
_SELF, _SUPER, _RUNTIME = object(), object(), object()
_UNARY = {operator.neg: "-x", operator.pos: "+x", operator.invert: "~x", operator.not_: "not"}
_BINARY = OPERATORS_TO_BUILTINS | {operator.matmul: "@", operator.imatmul: "@="}
_TESTS = (operator.eq, operator.ne, operator.is_, operator.is_not, operator.contains, operator.not_)
_ITERATORS = ("zip", "enumerate", "reversed")
# Loops, tuples and lists are Numba's own. They hold values, and compute nothing.
_STRUCTURE = (
    *("getiter", "iternext", "pair_first", "pair_second", "exhaust_iter", "static_getitem"),
    *("build_tuple", "build_list", "cast", "null", "undef"),
)


class _Static(NamedTuple):
    """What a variable holds, if that is known before the run."""

    value: Any = _RUNTIME
    name: str = ""  # as the user wrote it
    receiver: Any = None  # for a method, the variable that holds its object


class Translation(Builder):
    def __init__(self, program: Uses, source: FunctionType, takes_self: bool) -> None:
        self._program, self._source, self._takes_self = program, source, takes_self
        super().__init__(bytecode.read(source), program.marks)
        self._statics: dict[str, _Static] = {}
        self._self = None

    def run(self) -> Any:
        blocks, pending, done = self._code.blocks, [min(self._code.blocks)], {}
        while pending:
            if (label := pending.pop()) not in done:
                done[label] = self._block(blocks[label])
                pending += done[label].terminator.get_targets()
        self._code.blocks = dict(sorted(done.items()))
        self._raise_on_unbound_reads()
        self._count_iterations()
        self._defer_arithmetic()
        return self._code

    def _about(self, variable: Any) -> _Static:
        return self._statics.get(variable.name, _Static())

    def _block(self, block: Any) -> Any:
        self._body, line = [], None
        raises = isinstance(block.terminator, ir.Raise | ir.StaticRaise)
        for statement in block.body:
            self._where = statement.loc
            is_argument = isinstance(getattr(statement, "value", None), ir.Arg)
            if not is_argument and self._where.line != line:
                line = self._where.line
                self._mark(marks.mark)
            if is_argument or not raises:
                self._statement(statement)
        if raises:  # NumPy will come here too, and raise the user's own error
            self._body.append(ir.StaticRaise(RuntimeError, (), self._where))
        block.body = self._body
        return block

    def _statement(self, statement: Any) -> None:
        if isinstance(statement, ir.Assign):
            statement.value, static = self._value(statement.value, statement.target)
            if self._assignments[statement.target.name] == 1:
                self._statics[statement.target.name] = static
            elif static.value is _SELF:
                raise self._refuse("a variable holds both self and something else")
        elif isinstance(statement, ir.SetItem):
            self._hold(self._operate(SET, [statement.target, statement.index, statement.value]))
            return
        elif isinstance(statement, ir.SetAttr) and self._about(statement.target).value is _SELF:
            self._set_attribute(statement.attr, statement.value)
            return
        elif isinstance(statement, ir.Branch):
            if isinstance(taken := self._about(statement.cond).value, bool):
                statement = ir.Jump(statement.truebr if taken else statement.falsebr, self._where)
        elif not isinstance(statement, ir.Jump | ir.Return | ir.Del):
            raise self._refuse(advice.for_construct(type(statement).__name__))
        self._body.append(statement)

    def _value(self, value: Any, target: Any) -> tuple[Any, _Static]:
        """Return what to assign in place of `value`, and what is known of it."""
        if isinstance(value, ir.Arg):
            if value.index == 0 and self._takes_self:
                self._self = target
                return value, _Static(_SELF)
            return value, _Static()
        if isinstance(value, ir.Var):
            return value, self._about(value)
        if isinstance(value, ir.Const):
            return self._outside(value.value, repr(value.value))
        if isinstance(value, ir.Global | ir.FreeVar):
            return self._global(value)
        if value.op in ("binop", "inplace_binop", "unary"):
            return self._arithmetic(value)
        if value.op == "getitem":
            return self._operate(GET, [value.value, value.index]), _Static()
        if value.op == "getattr":
            return self._attribute(value.value, value.attr)
        if value.op == "call":
            return self._call(value)
        if value.op == "cast" and self._about(value.value).name in _ITERATORS:  # before a return
            raise self._refuse(advice.RETURNED_ITERATOR)
        if value.op not in _STRUCTURE:
            raise self._refuse(advice.for_construct(value.op))
        is_empty_list = value.op == "build_list" and not value.items
        return value, _Static(name="[]" if is_empty_list else "")

    def _global(self, node: Any) -> tuple[Any, _Static]:
        source, name = self._source, node.name
        if name.startswith(bytecode.SUPER):
            return self._inherited(name.removeprefix(bytecode.SUPER))
        if name == "mark_try_block":
            raise self._refuse(advice.for_construct(name))
        if isinstance(node, ir.FreeVar) and name in source.__code__.co_freevars:
            cell = (source.__closure__ or ())[source.__code__.co_freevars.index(name)]
            return self._outside(self._watch(lambda _: cell.cell_contents), name)
        if node.value is not source.__globals__.get(name, node.value):  # Numba's own bool or slice
            return self._outside(node.value, name)
        return self._outside(self._watch(lambda _: source.__globals__.get(name, node.value)), name)

    def _watch(self, look_up: Any) -> Any:
        return self._program.watch(look_up, self._place)

    def _outside(self, value: Any, name: str) -> tuple[Any, _Static]:
        """Build a value into the code. A module or a function leaves only a placeholder there."""
        static = _Static(value, name)
        if isinstance(value, type) and value in names.DTYPES:
            return ir.Global(name, names.DTYPES[value], self._where), static
        if isinstance(value, ModuleType) or callable(value):
            is_plain = isinstance(value, ModuleType | type | FunctionType)
            self._program.holds_objects |= not is_plain and not names.listed_operation(value)
            return self._constant(...), static
        if numba_type(value, nested=True) is None or hasattr(value, "bit_generator"):
            fix = (
                advice.CONSTANT if self._program.frozen else "Keep it in an attribute, set in start"
            )
            raise self._refuse(f"{name} is {describe(value)} from outside the method. {fix}")
        if isinstance(value, int | float | str | None):
            return self._constant(value), static
        return ir.Global(name, value, self._where), static

    def _arithmetic(self, node: Any) -> tuple[Any, _Static]:
        operands = [node.value] if node.op == "unary" else [node.lhs, node.rhs]
        values = [self._about(operand).value for operand in operands]
        if node.fn in _TESTS and all(map(_is_simple, values)):
            return self._outside(bool(node.fn(*values)), "")
        if node.fn in (operator.is_, operator.is_not):
            if not any(value is None for value in values):
                raise self._refuse(advice.for_construct("is"))
            return node, _Static(name="is")
        sign = _UNARY[node.fn] if node.op == "unary" else _BINARY[node.fn]
        if sign not in IN_PLACE and not names.is_listed(sign):
            raise self._refuse(advice.for_name(sign))
        return self._operate(sign, operands), _Static()

    def _attribute(self, owner: Any, name: str) -> tuple[Any, _Static]:
        about = self._about(owner)
        if about.value is _SELF:
            return self._own_attribute(name)
        if about.value is _SUPER:
            return self._inherited(name)
        if isinstance(about.value, ModuleType | type):
            found = self._watch(lambda _: getattr(about.value, name, ABSENT))
            return self._outside(found, f"{about.name}.{name}")
        if name == "append":  # Numba learns the type of an empty list from this call
            return ir.Expr.getattr(owner, name, self._where), _Static(name=name, receiver=owner)
        if names.is_listed(f".{name}()"):
            return self._constant(...), _Static(name=name, receiver=self._hold(owner))
        self._program.read_of_others.add(name)
        return self._operate(f".{name}", [owner]), _Static(name=f".{name}()")

    def _own_attribute(self, name: str) -> tuple[Any, _Static]:
        program, text = self._program, f"self.{name}"
        found = inspect.getattr_static(program.owner, name, ABSENT)
        on_class = inspect.getattr_static(type(program.owner), name, None)
        is_constant = program.frozen or _is_simple(found) or callable(found) or _binds(on_class)
        if is_constant and found is not ABSENT and name not in program.written:
            program.built_in.add(name)
            self._watch(lambda owner: inspect.getattr_static(owner, name, ABSENT))
            is_own = self._watch(lambda owner: name in vars(owner))
            if is_own and not isinstance(on_class, property):
                return self._outside(found, text)
            return self._bound(on_class, text)
        program.read.setdefault(name, self._place)
        return self._operate(f".{name}", [self._self]), _Static(name=text)

    def _bound(self, found: Any, name: str) -> tuple[Any, _Static]:
        """Return what self gets from an attribute of its class."""
        if isinstance(found, FunctionType):
            return self._constant(...), _Static(found, name, self._self)
        if isinstance(found, staticmethod):
            return self._outside(found.__func__, name)
        if isinstance(found, property) and isinstance(found.fget, FunctionType):
            getter = self._program.function(found.fget, self._place, takes_self=True)
            return self._invoke(getter, [self._self]), _Static()
        if _binds(found):
            raise self._refuse(f"{name} is {describe(found)}. Make it a plain method or attribute")
        return self._outside(found, name)

    def _inherited(self, name: str) -> tuple[Any, _Static]:
        free = self._source.__code__.co_freevars
        if self._self is None or "__class__" not in free:
            raise self._refuse("super() compiles only in a method. Write Parent.epoch(self, ...)")
        cell = (self._source.__closure__ or ())[free.index("__class__")]

        def look_up(owner: Any) -> Any:
            order = type(owner).__mro__
            later = (
                order[order.index(cell.cell_contents) + 1 :] if cell.cell_contents in order else ()
            )
            return next((vars(kind)[name] for kind in later if name in vars(kind)), ABSENT)

        return self._bound(self._watch(look_up), bytecode.SUPER + name)

    def _set_attribute(self, name: str, value: Any) -> None:
        program = self._program
        if _binds(inspect.getattr_static(type(program.owner), name, None)):
            raise self._refuse(f"self.{name} is a method or a property, and is set. Rename one")
        program.read.setdefault(name, self._place)
        program.written.add(name)
        if self._about(value).name == "[]" and value.name.startswith("$"):
            # A bare [] has no type, so take none of the items that are there.
            self._body = [s for s in self._body if getattr(s, "target", None) is not value]
            ends = [self._hold(self._constant(0))] * 2
            old = self._hold(self._operate(f".{name}", [self._self]))
            part = self._hold(self._operate("slice", ends))
            value = self._hold(self._operate(GET, [old, part]))
        self._hold(self._operate(f".{name}=", [self._self, value]))

    def _call(self, node: Any) -> tuple[Any, _Static]:
        if node.vararg or node.varkwarg:
            raise self._refuse(advice.for_construct("vararg"))
        callee, arguments, keywords = self._about(node.func), list(node.args), list(node.kws)
        if callee.value is _RUNTIME and callee.receiver is not None:
            return self._call_of_a_method(node, callee), _Static()
        if special := self._call_of_a_builtin(callee.value, arguments, keywords):
            return special
        if operation := names.listed_operation(callee.value):
            return self._operate(operation, arguments, keywords), _Static(name=operation)
        return self._call_of_user_code(callee, arguments, keywords), _Static()

    def _call_of_a_method(self, node: Any, method: _Static) -> Any:
        """Translate the call of a method of a value, such as `problem.gradient(w, i)`."""
        if method.name == "watch" and not self._program.shows_updates:
            self._drop_arithmetic([*node.args, *(value for _, value in node.kws)])
            return self._constant(None)
        call = self._operate(f".{method.name}()", [method.receiver, *node.args], list(node.kws))
        if method.name != "append":
            return call
        self._hold(call)
        return node

    def _call_of_a_builtin(
        self, function: Any, arguments: list[Any], keywords: list[Any]
    ) -> tuple[Any, _Static] | None:
        """Translate super, hasattr, bool, min or max, which need more than a listed operation."""
        values = [self._about(argument).value for argument in arguments]
        if function is super and not arguments:
            return self._constant(...), _Static(_SUPER)
        if function is hasattr and len(values) == 2 and values[0] is _SELF:
            return self._has_attribute(values[1]), _Static()
        if function is bool and len(values) == 1:
            if _is_simple(values[0]):
                return self._outside(bool(values[0]), "")
            if self._about(arguments[0]).name == "is":  # Numba drops a branch that cannot be taken
                return self._invoke(bool, arguments), _Static()
        if function is min or function is max:
            chosen = self._hold(self._operate(function.__name__, arguments, keywords))
            for candidate in arguments:
                self._mark(marks.mark_if_chosen, candidate, chosen)
            return chosen, _Static()
        return None

    def _call_of_user_code(self, callee: _Static, arguments: list[Any], keywords: list[Any]) -> Any:
        if not names.is_users_function(callee.value):
            name = callee.name or "a function that is held in a variable"
            raise self._refuse(advice.for_name(name))
        if callee.receiver is not None:
            arguments.insert(0, callee.receiver)
        takes_self = bool(arguments) and self._about(arguments[0]).value is _SELF
        compiled = self._program.function(callee.value, self._place, takes_self=takes_self)
        return self._invoke(compiled, arguments, keywords)

    def _has_attribute(self, name: Any) -> Any:
        """An attribute that is not set yet is held as None."""
        if not isinstance(name, str):
            raise self._refuse(advice.for_name("getattr"))
        self._program.read.setdefault(name, self._place)
        self._program.asked_about.add(name)
        field = self._hold(self._operate(f".{name}", [self._self]))
        return ir.Expr.binop(operator.is_not, field, self._hold(self._constant(None)), self._where)


def _is_simple(value: Any) -> bool:
    """Tell whether a test on it is settled before the run."""
    if isinstance(value, tuple):
        return all(isinstance(item, str) for item in value)
    return isinstance(value, bool | str | None)


def _binds(value: Any) -> bool:
    return hasattr(type(value), "__get__")

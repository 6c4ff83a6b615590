"""Numba's code generation, changed where it would be slow or would part from Python.

Where Python's answer cannot be had, such as an integer past 64 bits, the code raises. The run
then goes on in the interpreter.
"""

import ctypes
import operator
from typing import Any

import numpy as np
from llvmlite import ir as llvm
from numba import types
from numba.core import cgutils, ir, lowering
from numba.core.errors import TypingError
from numba.np.arrayobj import _empty_nd_impl

from shufflevr.compiler.objects import VECTOR, Object

# While this is set, compiled methods raise at their next branch.
STOP = ctypes.c_int64(0)

_DOUBLE = llvm.DoubleType()
_NUMBERS = (types.Float, types.Integer, types.Boolean)


def _llvm_function(name: str) -> Any:
    return lambda builder, x: builder.call(builder.module.declare_intrinsic(name, [_DOUBLE]), [x])


_ELEMENTWISE = {
    operator.add: llvm.IRBuilder.fadd,
    operator.sub: llvm.IRBuilder.fsub,
    operator.mul: llvm.IRBuilder.fmul,
    operator.truediv: llvm.IRBuilder.fdiv,
    operator.neg: llvm.IRBuilder.fneg,
    np.sqrt: _llvm_function("llvm.sqrt"),
    np.abs: _llvm_function("llvm.fabs"),
}
_CHECKED = {
    operator.add: llvm.IRBuilder.sadd_with_overflow,
    operator.sub: llvm.IRBuilder.ssub_with_overflow,
    operator.mul: llvm.IRBuilder.smul_with_overflow,
}
_CHECKED |= {getattr(operator, f"i{plain.__name__}"): emit for plain, emit in _CHECKED.items()}


class Widen(Exception):
    """An attribute is given a value that its type so far cannot hold."""

    def __init__(self, name: str, kind: Any, where: Any) -> None:
        self.name, self.kind, self.where = name, kind, where


def raise_if(context: Any, builder: Any, condition: Any) -> None:
    with cgutils.if_unlikely(builder, condition):
        context.call_conv.return_user_exc(builder, RuntimeError, ())


def new_vector(context: Any, builder: Any, length: Any) -> Any:
    return _empty_nd_impl(context, builder, VECTOR, [length])


def _present(kind: Any) -> Any:
    return kind.type if isinstance(kind, types.Optional) else kind


def _is_vector(kind: Any) -> bool:
    return isinstance(kind, types.Array) and kind.copy(readonly=False) == VECTOR


def _squares_as_products(tree: Any) -> Any:
    if not isinstance(tree, tuple):
        return tree
    function, operands = tree[0], [*map(_squares_as_products, tree[1])]
    if function is operator.pow and isinstance(operands[1], ir.Const) and operands[1].value == 2:
        return operator.mul, [operands[0]] * 2
    return function, operands


class Lower(lowering.Lower):
    def lower_inst(self, statement: Any) -> None:
        if isinstance(statement, ir.Branch):
            flag = self.builder.inttoptr(
                cgutils.intp_t(ctypes.addressof(STOP)), cgutils.intp_t.as_pointer()
            )
            self._raise_if(
                cgutils.is_true(self.builder, self.builder.load_atomic(flag, "monotonic", 8))
            )
        elif isinstance(statement, ir.SetAttr):
            target, given = self.typeof(statement.target.name), self.typeof(statement.value.name)
            if isinstance(target, Object):
                field = target.fields[statement.attr]
                if (wider := self.context.typing_context.unify_pairs(field, given)) != field:
                    raise Widen(statement.attr, wider, statement.loc)
        super().lower_inst(statement)

    def lower_expr(self, kind: Any, expression: Any) -> Any:
        if getattr(_present(kind), "dtype", kind) in (types.float32, types.uint64):
            raise TypingError("Numba promotes this type otherwise than NumPy.", expression.loc)
        if expression.op == "arrayexpr" and _is_vector(expression.ty):
            tree = _squares_as_products(expression.expr)
            if self._is_simple(tree):
                return self.context.cast(self.builder, self._loop(tree), VECTOR, kind)
        if (
            expression.op == "inplace_binop"
            and _present(self.typeof(expression.lhs.name)) == VECTOR
        ):
            tree = (expression.immutable_fn, [expression.lhs, expression.rhs])
            if self._is_simple(tree):
                self._loop(tree, into := self._operand(expression.lhs))
                self.incref(VECTOR, into._getvalue())
                return self.context.cast(self.builder, into._getvalue(), VECTOR, kind)
        return super().lower_expr(kind, expression)

    def lower_setitem(self, target: Any, index: Any, value: Any, signature: Any) -> Any:
        """Copy a vector into a row or a slice. Numba's general form takes seconds to compile."""
        container, given = signature.args[0], self.typeof(value.name)
        if isinstance(container, types.List):
            self._refuse_narrowing(container, given, value.loc)
        if not (isinstance(container, types.Array) and _is_vector(given)):
            return super().lower_setitem(target, index, value, signature)
        typing = self.context.typing_context
        getitem = typing.resolve_value_type(operator.getitem)
        view = getitem.get_call_type(typing, signature.args[:2], {})
        if view.return_type != VECTOR:
            return super().lower_setitem(target, index, value, signature)
        arguments = [*map(self._cast_var, (target, index), view.args)]
        part = self.context.get_function(getitem, view)(self.builder, arguments)
        self._loop(value, self.context.make_array(VECTOR)(self.context, self.builder, part))
        self.decref(VECTOR, part)
        return None

    def lower_binop(self, kind: Any, expression: Any, function: Any) -> Any:
        signature, builder = self.fndesc.calltypes[expression], self.builder
        operands, result = (expression.lhs, expression.rhs), signature.return_type
        if result == types.int64 and function in _CHECKED:
            outcome = _CHECKED[function](builder, *(self._cast_var(v, result) for v in operands))
            self._raise_if(builder.extract_value(outcome, 1))
        elif result == types.int64 and function.__name__ in ("pow", "ipow", "lshift", "ilshift"):
            a, b = (self._cast_var(operand, types.float64) for operand in operands)
            power = builder.module.declare_intrinsic("llvm.pow", [_DOUBLE])
            if "shift" in function.__name__:
                size = builder.fmul(a, builder.call(power, [_DOUBLE(2), b]))
            else:
                size = builder.call(power, [a, b])
            self._raise_if(builder.fcmp_ordered("<", b, _DOUBLE(0)))
            self._raise_unless_below(size, 2.0**62)
        value = super().lower_binop(kind, expression, function)
        if result == kind == types.float64 and function in (operator.pow, operator.ipow):
            self._raise_unless_below(value, np.inf)  # Python overflows, or turns complex
        return value

    def lower_call(self, kind: Any, expression: Any) -> Any:
        callee = self.typeof(expression.func.name)
        if isinstance(callee, types.BoundFunction) and isinstance(callee.this, types.List):
            for argument in expression.args:
                self._refuse_narrowing(callee.this, self.typeof(argument.name), expression.loc)
        value = super().lower_call(kind, expression)
        if getattr(getattr(callee, "typing_key", None), "__module__", None) == "math":
            floats = [v for v in expression.args if self.typeof(v.name) == types.float64]
            if kind == types.float64:  # where math raises, Numba gives NaN or infinity
                self._raise_unless_below(value, np.inf)
            elif kind == types.int64 and floats:
                self._raise_unless_below(self.loadvar(floats[0].name), 2.0**62)
        return value

    def _refuse_narrowing(self, items: Any, given: Any, where: Any) -> None:
        if isinstance(items.dtype, types.Integer) and isinstance(given, types.Float):
            raise TypingError("A list of integers is given a float.", where)

    def _raise_if(self, condition: Any) -> None:
        raise_if(self.context, self.builder, condition)

    def _raise_unless_below(self, value: Any, limit: float) -> None:
        size = _ELEMENTWISE[np.abs](self.builder, value)
        self._raise_if(self.builder.fcmp_unordered(">=", size, _DOUBLE(limit)))

    def _is_simple(self, tree: Any) -> bool:
        if isinstance(tree, tuple):
            return tree[0] in _ELEMENTWISE and all(map(self._is_simple, tree[1]))
        if isinstance(tree, ir.Const):
            return isinstance(tree.value, int | float)
        kind = _present(self.typeof(tree.name))
        return _is_vector(kind) or isinstance(kind, _NUMBERS)

    def _operand(self, leaf: Any) -> Any:
        if isinstance(leaf, ir.Const):
            return _DOUBLE(float(leaf.value))
        kind = _present(self.typeof(leaf.name))
        if not _is_vector(kind):
            return self._cast_var(leaf, types.float64)
        return self.context.make_array(kind)(self.context, self.builder, self._cast_var(leaf, kind))

    def _loop(self, tree: Any, into: Any = None) -> Any:
        """Evaluate an expression entry by entry, in the order written, in a loop that vectorises.

        Numba's own allows for broadcasting in every iteration.
        """
        builder, vectors = self.builder, []

        def prepare(node: Any) -> Any:
            if isinstance(node, tuple):
                parts = [*map(prepare, node[1])]
                return lambda j: _ELEMENTWISE[node[0]](builder, *(part(j) for part in parts))
            operand = self._operand(node)
            if isinstance(operand, llvm.Value):
                return lambda _: operand
            vectors.append(operand)
            data = operand.data
            return lambda j: builder.load(builder.gep(data, [j]))

        entry = prepare(tree)
        length = vectors[0].nitems if into is None else into.nitems
        for vector in vectors:
            self._raise_if(builder.icmp_signed("!=", vector.nitems, length))
            if into is not None:  # NumPy reads a shifted view of the target as if it were a copy
                a, b = (builder.ptrtoint(v.data, cgutils.intp_t) for v in (into, vector))
                behind = builder.sub(builder.sub(a, b), cgutils.intp_t(1))
                reach = builder.sub(builder.mul(length, cgutils.intp_t(8)), cgutils.intp_t(1))
                self._raise_if(builder.icmp_unsigned("<", behind, reach))
        out = new_vector(self.context, builder, length) if into is None else into
        data = out.data
        with cgutils.for_range(builder, length) as loop:
            builder.store(entry(loop.index), builder.gep(data, [loop.index]))
        return out._getvalue()

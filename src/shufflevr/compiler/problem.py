"""`problem`'s methods in compiled code. Each raises wherever the interpreter might."""

import ctypes
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, overload, overload_method

from shufflevr.compiler.lowering import new_vector, raise_if
from shufflevr.compiler.objects import ROWS, VECTOR, Blocks, Problem, slot
from shufflevr.kernels import gradients

# A pass over all rows goes back to Python, which may have its answer already.
Callback = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64, ctypes.c_void_p, ctypes.c_void_p)
FULL_GRADIENT, LOSS = 0, 1
_LONG, _DOUBLES = ir.IntType(64), ir.DoubleType().as_pointer()


def _question(given: Any, emit: Any) -> Any:
    """Return a function of (problem, w, argument) whose answer `emit` fills in, if it can."""

    @intrinsic
    def ask(_: Any, problem: Any, w: Any, argument: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
            d = builder.load(slot(builder, problem, arguments[0], "d"))
            length = context.make_array(VECTOR)(context, builder, arguments[1]).nitems
            raise_if(context, builder, builder.icmp_signed("!=", length, d))
            out = new_vector(context, builder, d)._getvalue()
            done = emit(context, builder, problem, *arguments, out)
            raise_if(context, builder, builder.not_(done))
            return out

        return VECTOR(problem, VECTOR, given), generate

    return ask


def _to_kernel(kernel: Any, given: Any) -> Any:
    """Call it by address. Linked in, the kernel would be optimised again for every method."""

    def emit(context: Any, builder: Any, problem: Any, pointer: Any, *arguments: Any) -> Any:
        kinds = (problem.fields["_model"], problem.fields["_visit"], VECTOR, given, VECTOR)
        kernel.compile(kinds)
        compiled = kernel.overloads[kinds]
        entry = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
        binding.add_symbol(name := f"shufflevr_{entry}", entry)
        shape = context.call_conv.get_function_type(types.boolean, kinds)
        function = cgutils.get_or_insert_function(builder.module, shape, name)
        held = [builder.load(slot(builder, problem, pointer, n)) for n in ("_model", "_visit")]
        values = [*held, *arguments]
        return context.call_conv.call_function(builder, function, types.boolean, kinds, values)[1]

    return _question(given, emit)


def _call_back(
    context: Any, builder: Any, problem: Any, pointer: Any, w: Any, question: Any, out: Any
) -> Any:
    entry = builder.load(slot(builder, problem, pointer, "_callback"))
    shape = ir.FunctionType(_LONG, [_LONG, _DOUBLES, _DOUBLES]).as_pointer()
    data = [context.make_array(VECTOR)(context, builder, vector).data for vector in (w, out)]
    return cgutils.is_true(builder, builder.call(builder.inttoptr(entry, shape), [question, *data]))


_of_row = _to_kernel(gradients.of_row, types.int64)
_of_rows = _to_kernel(gradients.of_rows, ROWS)
_of_penalty = _to_kernel(gradients.of_penalty, types.int64)
_prox = _to_kernel(gradients.prox, types.float64)
_of_all = _question(types.int64, _call_back)


def _method(name: str) -> Any:
    return overload_method(Problem, name, strict=False)


def _joined(blocks: Any) -> Any:
    rows, filled = np.empty(len(blocks) * len(blocks[0]), np.int64), 0
    for block in blocks:
        for i in block:
            rows[filled] = i
            filled += 1
    return rows[:filled]


def _rows(rows: Any) -> Any:
    """Return any list of rows, or of blocks, as one array."""


@overload(_rows, strict=False, jit_options={"boundscheck": True})
def _rows_of(rows: Any) -> Any:
    if rows == ROWS:
        return lambda rows: rows
    if isinstance(rows, Blocks):
        return _joined
    if isinstance(getattr(rows, "dtype", None), types.Integer):
        return lambda rows: np.array([np.int64(i) for i in rows])
    return None


@_method("gradient")
def _gradient(problem: Any, w: Any, rows: Any = None) -> Any:
    if rows is None or isinstance(rows, types.NoneType | types.Omitted):
        return lambda problem, w, rows=None: _of_all(problem, w, FULL_GRADIENT)
    if isinstance(rows, types.Integer):
        return lambda problem, w, rows=None: _of_row(problem, w, rows)
    return lambda problem, w, rows=None: _of_rows(problem, w, _rows(rows))


_method("mean_gradient")(_gradient)


@_method("component_gradient")
def _component_gradient(problem: Any, w: Any, i: Any) -> Any:
    return lambda problem, w, i: problem.gradient(w, i)


@_method("batch_gradient")
def _batch_gradient(problem: Any, w: Any, order: Any) -> Any:
    def batch_gradient(problem: Any, w: Any, order: Any) -> Any:
        rows = _rows(order)
        if len(rows) == problem.n:
            return _of_all(problem, w, FULL_GRADIENT)
        return _of_rows(problem, w, rows)

    return batch_gradient


@_method("penalty_gradient")
def _penalty_gradient(problem: Any, w: Any) -> Any:
    return lambda problem, w: _of_penalty(problem, w, 0)


@_method("prox")
def _proximal_point(problem: Any, w: Any, lr: Any) -> Any:
    return lambda problem, w, lr: _prox(problem, w, lr)


@_method("loss")
def _loss(problem: Any, w: Any) -> Any:
    return lambda problem, w: _of_all(problem, w, LOSS)[0]

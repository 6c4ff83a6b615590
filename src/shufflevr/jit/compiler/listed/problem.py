"""`problem`'s methods. Rows go to the kernels, and passes over all rows go back to Python."""

import ctypes
from types import SimpleNamespace
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.extending import intrinsic, overload

from shufflevr.jit.compiler.forms import allow, compiled, listed
from shufflevr.jit.compiler.kinds import INDICES, VECTOR
from shufflevr.jit.compiler.listed.arrays import joined
from shufflevr.jit.compiler.loops import new_array, raise_if
from shufflevr.jit.compiler.numba_internals import cgutils
from shufflevr.jit.compiler.objects import load, slot
from shufflevr.jit.compiler.points import CALLS, EVALUATIONS, KEPT
from shufflevr.jit.kernels import gradients
from shufflevr.support.arrays import Indices

CONSTANTS = ("n", "d", "L", "mu", "sigma_sq", "l1", "lam", "row_L", "sample_weight")
_Callback = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64, ctypes.c_void_p, ctypes.c_void_p)
_FULL_GRADIENT, _LOSS, _EMPTY_THE_POINTS = range(3)
_LONG, _DOUBLES = ir.IntType(64), ir.DoubleType().as_pointer()


class View(SimpleNamespace):
    """What compiled code is handed in place of `oracle`, for one epoch."""

    def __init__(self, oracle: Any, order: Indices, requested: set[str]) -> None:
        # Only what is read, so that problems which differ in what they know share their code.
        names = [name for name in CONSTANTS if name in ("n", "d", *requested)]
        super().__init__(**{name: getattr(oracle, name) for name in names})
        self._model = oracle.kernel_model
        self._exact = oracle.is_exact_mode
        self._prox_calls = oracle.counted_prox_calls
        self.has_term = oracle.has_term
        self._term_prox = oracle.compiled_prox.function.address if oracle.compiled_prox else 0
        if oracle.inner_watcher:
            self._points = oracle.inner_watcher.points
            self._points.counts[EVALUATIONS] = oracle.evaluations
        self._cursor = gradients.new_cursor(order, oracle.d // self._model.rows.d)
        self.callback = _make_callback(oracle)  # kept, or its address would go stale
        self._callback = ctypes.cast(self.callback, ctypes.c_void_p).value

    @property
    def fields(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "callback"}

    @property
    def evaluations(self) -> int:
        return int(self._cursor.counts[0])


def _make_callback(oracle: Any) -> Any:
    def answer(request: int, w_address: int, out_address: int) -> bool:
        w, out = (
            np.frombuffer((ctypes.c_double * oracle.d).from_address(address))
            for address in (w_address, out_address)
        )
        try:
            if request == _EMPTY_THE_POINTS:
                oracle.inner_watcher.empty()
                return True
            with np.errstate(all="ignore"):
                out[:] = (oracle.loss if request == _LOSS else oracle.gradient)(w.copy())
            if oracle.inner_watcher:
                oracle.inner_watcher.points.counts[EVALUATIONS] = oracle.evaluations
        except Exception:  # the interpreter will meet it again, with a traceback
            return False
        return True

    return _Callback(answer)


def _vector_call(given: Any, emit: Any) -> Any:
    """Return a function of (problem, w, argument) whose answer `emit` fills in, if it can."""

    @intrinsic
    def ask(_: Any, problem: Any, w: Any, argument: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
            d = builder.load(slot(builder, problem, arguments[0], "d"))
            length = context.make_array(VECTOR)(context, builder, arguments[1]).nitems
            raise_if(context, builder, builder.icmp_signed("!=", length, d))
            out = new_array(context, builder, VECTOR, [d])._getvalue()
            done = emit(context, builder, problem, *arguments, out)
            raise_if(context, builder, builder.not_(done))
            return out

        return VECTOR(problem, VECTOR, given), generate

    return ask


def _to_kernel(kernel: Any, given: Any) -> Any:
    """Call it by address. Linked in, the kernel would be optimised again for every method."""

    def emit(context: Any, builder: Any, problem: Any, pointer: Any, *arguments: Any) -> Any:
        kinds = (problem.fields["_model"], problem.fields["_cursor"], VECTOR, given, VECTOR)
        kernel.compile(kinds)
        built = kernel.overloads[kinds]
        entry = built.library.get_pointer_to_function(built.fndesc.llvm_func_name)
        binding.add_symbol(name := f"shufflevr_{entry}", entry)
        shape = context.call_conv.get_function_type(types.boolean, kinds)
        function = cgutils.get_or_insert_function(builder.module, shape, name)
        held = [builder.load(slot(builder, problem, pointer, n)) for n in ("_model", "_cursor")]
        values = [*held, *arguments]
        return context.call_conv.call_function(builder, function, types.boolean, kinds, values)[1]

    return _vector_call(given, emit)


def _to_address(field: str, given: Any) -> Any:
    """Call a C function of (argument, w, out), whose address the problem holds."""

    def emit(context: Any, builder: Any, problem: Any, pointer: Any, *arguments: Any) -> Any:
        (w, argument, out), entry = arguments, builder.load(slot(builder, problem, pointer, field))
        shape = ir.FunctionType(_LONG, [argument.type, _DOUBLES, _DOUBLES]).as_pointer()
        data = [context.make_array(VECTOR)(context, builder, vector).data for vector in (w, out)]
        answer = builder.call(builder.inttoptr(entry, shape), [argument, *data])
        return cgutils.is_true(builder, answer)

    return _vector_call(given, emit)


_of_row = _to_kernel(gradients.of_row, types.int64)
_of_rows = _to_kernel(gradients.of_rows, INDICES)
_of_penalty = _to_kernel(gradients.of_penalty, types.int64)
_prox = _to_kernel(gradients.prox, types.float64)
_loss_of_rows = _to_kernel(gradients.loss_of_rows, INDICES)
_features = _to_kernel(gradients.features, types.int64)
_of_all = _to_address("_callback", types.int64)
_prox_of_a_term = _to_address("_term_prox", types.float64)


def _field(name: str) -> Any:
    @intrinsic
    def read(_: Any, problem: Any) -> Any:
        result, emit = load(problem, name, private=True)
        return result(problem), lambda context, builder, _, values: emit(context, builder, values)

    return read


_weight_count, _read_model, _read_cursor = map(_field, ("d", "_model", "_cursor"))
_is_exact, _read_prox_calls = map(_field, ("_exact", "_prox_calls"))
_read_term_prox, _read_points = map(_field, ("_term_prox", "_points"))


def _dense(values: Any) -> Any:
    """Return a vector, some rows or some batches as the kernels take them: one plain array."""


@overload(_dense, strict=False, inline="always")
def _dense_overload(values: Any) -> Any:
    if values in (VECTOR, INDICES):
        return lambda values: values
    if isinstance(values, types.Array):
        return lambda values: values.copy()
    if isinstance(values.dtype, types.Array):
        return lambda values: joined(values)
    return lambda values: np.array(list(values))


@compiled
def _full_gradient(problem: Any, w: Any) -> Any:
    return _of_all(problem, _dense(w), _FULL_GRADIENT)


_SOME_ROWS = "indices|[int]|[indices]|range"
allow(".gradient() .mean_gradient()", "problem vector", _full_gradient)
allow(".gradient()", "problem vector rows=None", lambda problem, w, _: _full_gradient(problem, w))
allow(
    ".penalty_gradient()", "problem vector", lambda problem, w: _of_penalty(problem, _dense(w), 0)
)
allow(".loss()", "problem vector", lambda problem, w: _of_all(problem, _dense(w), _LOSS)[0])


@listed(".gradient()", "problem vector rows=int")
@listed(".component_gradient()", "problem vector i=int")
def _row_gradient(problem: Any, w: Any, i: int) -> Any:
    return _of_row(problem, _dense(w), i)


@listed(".gradient()", f"problem vector rows={_SOME_ROWS}")
@listed(".mean_gradient()", "problem vector rows=indices")
def _mean_gradient(problem: Any, w: Any, rows: Any) -> Any:
    return _of_rows(problem, _dense(w), _dense(rows))


@listed(".batch_gradient()", f"problem vector order={_SOME_ROWS}")
def _batch_gradient(problem: Any, w: Any, order: Any) -> Any:
    if _is_exact(problem):
        return _full_gradient(problem, w)
    return _of_rows(problem, _dense(w), _dense(order))


@listed(".prox()", "problem vector lr=number")
def _counted_prox(problem: Any, w: Any, lr: float) -> Any:
    _read_prox_calls(problem)[0] += 1
    if _read_term_prox(problem):
        return _prox_of_a_term(problem, _dense(w), lr)
    return _prox(problem, _dense(w), lr)


allow(".loss()", "problem vector rows=None", lambda p, w, _: _of_all(p, _dense(w), _LOSS)[0])


@listed(".loss()", "problem vector rows=int")
def _row_loss(problem: Any, w: Any, i: int) -> float:
    return _loss_of_rows(problem, _dense(w), np.full(1, i))[0]


@listed(".loss()", f"problem vector rows={_SOME_ROWS}")
def _mean_loss(problem: Any, w: Any, rows: Any) -> float:
    return _loss_of_rows(problem, _dense(w), _dense(rows))[0]


@listed(".row()", "problem i=int")
def _row(problem: Any, i: int) -> Any:
    model, padded = _read_model(problem), _features(problem, np.empty(_weight_count(problem)), i)
    return padded[: model.rows.d], model.labels[i]


@listed(".count()", "problem k=int")
def _count(problem: Any, k: int) -> None:
    if k < 0:
        raise ValueError
    _read_cursor(problem).counts[0] += k


@listed(".watch()", "problem vector v=vector")
def _watch(problem: Any, w: Any, v: Any) -> None:
    """As `Watcher.show`. Without `inner_every`, its calls are left out of the translation."""
    points = _read_points(problem)
    step, k = points.counts[CALLS], points.counts[KEPT]
    points.counts[CALLS] += 1
    if step % points.every:
        return
    if not len(w) == len(v) == _weight_count(problem):
        raise ValueError
    points.steps[k] = step
    points.grad_evals[k] = points.counts[EVALUATIONS] + _read_cursor(problem).counts[0]
    kept_w, kept_v = points.w[k], points.v[k]
    for j in range(len(w)):
        kept_w[j], kept_v[j] = w[j], v[j]
    points.counts[KEPT] += 1
    if points.counts[KEPT] == len(points.steps):
        _of_all(problem, kept_w, _EMPTY_THE_POINTS)

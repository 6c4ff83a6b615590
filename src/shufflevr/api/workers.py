"""The processes that share the runs of `compare`. They belong to one call, and end with it."""

import importlib
import multiprocessing
import os
import pickle
import signal
import threading
import time
from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import ExitStack, suppress
from types import ModuleType
from typing import Any, Self

import cloudpickle
from joblib.externals.loky import ProcessPoolExecutor
from threadpoolctl import threadpool_limits

from shufflevr.api.own_code import OwnCode
from shufflevr.support.errors import InputError
from shufflevr.support.machine.processes import has_ended, this_process

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_CANNOT_PICKLE = (TypeError, ValueError, pickle.PicklingError)
_POLL_SECONDS = 0.5
_shared: list[Any] = []  # in a worker, what it was sent once


class Workers:
    """Each has an executor of its own and one task at a time, so a death costs that task alone."""

    def __init__(self, count: int, shared: Any, code: OwnCode) -> None:
        self._count, self._pickled = count, _pickled(shared, code)
        self._idle: list[ProcessPoolExecutor] = []
        self._busy: dict[Future[Any], tuple[ProcessPoolExecutor, Any]] = {}

    def __enter__(self) -> Self:
        self._start_method = multiprocessing.get_start_method(allow_none=True)  # loky fixes it
        return self

    def __exit__(self, *_: object) -> None:
        for executor in [*self._idle, *(executor for executor, _ in self._busy.values())]:
            executor.shutdown(kill_workers=True)
        multiprocessing.set_start_method(self._start_method, force=True)

    def map(self, function: Callable[..., Any], tasks: Iterable[Any]) -> Iterator[tuple[Any, Any]]:
        """Yield each task with `function(shared, *task)`, or with None if its worker died."""
        for task in tasks:
            if len(self._busy) == self._count:
                yield from self._collect()
            self._submit(function, task)
        while self._busy:
            yield from self._collect()

    def _submit(self, function: Callable[..., Any], task: Any) -> None:
        while self._idle:
            executor = self._idle.pop()
            with suppress(BrokenExecutor):  # it died between two tasks
                self._busy[executor.submit(_call, function, task)] = executor, task
                return
        keys = {"initializer": _begin, "initargs": (this_process(),), "env": _ONE_THREAD}
        executor = ProcessPoolExecutor(1, **keys)
        self._busy[executor.submit(_call, function, task, self._pickled)] = executor, task

    def _collect(self) -> Iterator[tuple[Any, Any]]:
        for future in wait(self._busy, return_when=FIRST_COMPLETED).done:
            executor, task = self._busy.pop(future)
            if isinstance(future.exception(), BrokenExecutor):
                executor.shutdown(kill_workers=True)
                yield task, None
            else:
                self._idle.append(executor)
                yield task, future.result()


def _pickled(shared: Any, code: OwnCode) -> bytes:
    """A worker must run the code that is loaded here, and would import what is in the files."""
    modules = {name: each for name, each in code.modules.items() if each.__name__ != "__main__"}
    already = cloudpickle.list_registry_pickle_by_value()
    late = [each for each in modules.values() if each.__name__ in code.imported_in_functions]
    _require_unedited(late, code)
    with ExitStack() as stack, suppress(*_CANNOT_PICKLE):  # such as a global that is an open file
        for module in (each for each in modules.values() if each.__name__ not in already):
            cloudpickle.register_pickle_by_value(module)  # its globals go along, as they are now
            stack.callback(cloudpickle.unregister_pickle_by_value, module)
        return bytes(cloudpickle.dumps((shared, _module_data(late))))
    _require_unedited(modules.values(), code)
    try:
        return bytes(cloudpickle.dumps((shared, _module_data(modules.values()))))
    except _CANNOT_PICKLE as error:
        raise InputError(
            f"A problem or a method cannot be sent to other processes ({error}). Use n_jobs=1."
        ) from None


def _require_unedited(imported: Collection[ModuleType], code: OwnCode) -> None:
    """Take the modules that a worker would import from their files."""
    for name in code.edited:
        if code.modules[name] in imported:
            raise InputError(
                f"{name} changed after Python had started, so other processes might run other "
                "code. Use n_jobs=1, or start Python afresh."
            )


def _module_data(modules: Iterable[ModuleType]) -> dict[str, dict[str, Any]]:
    """Return the globals that a worker must set in the modules that it imports for itself."""

    def is_data(name: str, value: Any) -> bool:
        if not name.startswith("__") and not callable(value) and not isinstance(value, ModuleType):
            with suppress(*_CANNOT_PICKLE):
                return bool(cloudpickle.dumps(value))
        return False

    return {
        module.__name__: {
            name: value for name, value in vars(module).items() if is_data(name, value)
        }
        for module in modules
    }


def _begin(caller: str) -> None:
    def end_with_the_caller() -> None:
        while not has_ended(caller):
            time.sleep(_POLL_SECONDS)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the caller's to answer
    threading.Thread(target=end_with_the_caller, daemon=True).start()


def _call(function: Callable[..., Any], task: Any, pickled: bytes | None = None) -> Any:
    if pickled is not None:
        shared, data = pickle.loads(pickled)
        for name, values in data.items():
            vars(importlib.import_module(name)).update(values)
        _shared[:] = [shared]
        threadpool_limits(1)
    return function(_shared[0], *task)

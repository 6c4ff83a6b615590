"""Numba's decorators as this package uses them, and a disk cache that cannot go stale."""

from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, nullcontext, suppress
from functools import cached_property, partial
from pathlib import Path
from typing import Any, TypeVar, cast

from filelock import FileLock

from shufflevr.jit.kernels.compiling import watching
from shufflevr.jit.kernels.lanes import LaneArrayType
from shufflevr.jit.kernels.numba_names import (
    JIT_DISABLED,
    FunctionCache,
    Listener,
    NullCache,
    config,
    install_listener,
    njit,
    numba_failure,
    overload,
)
from shufflevr.support.storage.cache import cache_root, note_use, prune
from shufflevr.support.storage.digests import digest_code, digest_values
from shufflevr.support.terminal.messages import warn
from shufflevr.support.terminal.progress import tell

Function = TypeVar("Function", bound=Callable[..., Any])

# Without the runtime (_nrt), passing an array to a helper costs no atomic reference count.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False}
HELPER_OPTIONS = {**_OPTIONS, "forceinline": True, "fastmath": False}
_LONGEST_COMPILATION = 30  # seconds
_SOURCE_DIGEST = digest_code("jit/kernels")[:16]


class _DiskCache(NullCache):
    """Numba's cache, in a folder named after the source of every kernel.

    Numba alone watches only the kernel's own file, and raises on a damaged or full cache.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self.compiling = function, ExitStack()

    @cached_property
    def _files(self) -> FunctionCache:
        configured = config.CACHE_DIR
        folder = Path(configured or cache_root() / "kernels") / _SOURCE_DIGEST
        is_new = not folder.exists()
        folder.mkdir(parents=True, exist_ok=True)
        note_use(folder)
        if is_new:
            prune(folder)
        config.CACHE_DIR = str(folder)
        try:
            return FunctionCache(self._function)
        finally:
            config.CACHE_DIR = configured

    def load_overload(self, signature: Any, context: Any) -> Any:
        """If it is missing, wait for any process that is compiling it, or else be that one."""
        try:
            # The public load_overload first imports the whole compiler, for half a second.
            load = partial(self._files._load_overload, signature, context)
            if (compiled := load()) is not None:
                return compiled
            name = f"{digest_values(self._function.__module__, self._function.__name__)}.lock"
            with suppress(OSError):  # which a timeout is too
                lock = FileLock(Path(self._files.cache_path) / name, _LONGEST_COMPILATION)
                self.compiling.enter_context(lock)
            return load()
        except Exception as error:  # a damaged file can fail in any way; compiling afresh mends it
            _warn_of_the_cache(type(error).__name__)
            with suppress(Exception):
                self._files.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            # Unlocked, two jobs can give different signatures the same file number.
            with FileLock(Path(self._files.cache_path) / "lock"):
                self._files.save_overload(signature, compiled)
        except Exception as error:
            _warn_of_the_cache(type(error).__name__)


def _warn_of_the_cache(cause: str) -> None:
    warn(
        f"the cache of compiled kernels failed ({cause}), so they are compiled again. If this "
        f"recurs, check that {cache_root()} can be written, or try an older Numba.",
        once=True,
    )


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a loop that Python calls, in strict floating point, and cache it on disk."""
    if JIT_DISABLED:
        return function
    dispatcher = njit(**_OPTIONS, fastmath=False)(function)
    if not hasattr(dispatcher, "_cache"):
        _warn_of_the_cache("Numba has no place for it")
    dispatcher._cache = cache = _DiskCache(function)
    dispatcher.compile = partial(_compile, dispatcher.compile, cache)
    return dispatcher


def _compile(compile_signature: Callable[[Any], Any], cache: _DiskCache, signature: Any) -> Any:
    try:
        with watching(), cache.compiling:
            return compile_signature(signature)
    except Exception as error:  # a later Numba may have changed anything that we emit code with
        raise numba_failure(error) from error


def numpy_alternative(compiled: Callable[..., Any]) -> Callable[..., Any]:
    """Decorate the function that does the work of a kernel under NUMBA_DISABLE_JIT=1."""
    return lambda plain: plain if JIT_DISABLED else compiled


def inline(function: Function) -> Function:
    """Compile a helper of the kernels, in strict floating point."""
    wrappers = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(Function, njit(**HELPER_OPTIONS, **wrappers)(function))


def by_type(*versions: tuple[Callable[..., bool], Callable[..., Any], set[str]]) -> Any:
    """Return a helper that compiles to the version whose test its first argument's type passes.

    Each version comes with the liberties it may take with rounding. In lanes it takes none,
    since LLVM could use them differently at each width.
    """

    def helper(*_: Any) -> Any:
        raise TypeError("This can only be called from a kernel.")

    def register(test: Any, version: Any, fastmath: set[str] | bool, in_lanes: bool) -> None:
        @overload(helper, jit_options=HELPER_OPTIONS | {"fastmath": fastmath}, strict=False)
        def choose(*kinds: Any) -> Any:
            has_lanes = any(isinstance(kind, LaneArrayType) for kind in kinds)
            return version if has_lanes == in_lanes and test(kinds[0]) else None

    for test, version, fastmath in versions:
        register(test, version, fastmath or False, in_lanes=False)
        register(test, version, False, in_lanes=True)
    return helper


def vectorized(function: Function) -> Function:
    """Compile a helper whose sums may be reordered. Full fast-math would drop NaN checks."""
    return cast(Function, by_type((lambda _: True, function, {"reassoc", "contract"})))


class _Once(Listener):
    def __init__(self, action: Callable[[], object]) -> None:
        self._action, self._is_done = action, False

    def on_start(self, _: Any) -> None:
        if not self._is_done:
            self._is_done = True
            self._action()

    def on_end(self, _: Any) -> None:
        pass


def at_first_compilation(action: Callable[[], object]) -> AbstractContextManager[Any]:
    """Call `action` if the block compiles anything, as opposed to loading it from the cache."""
    return nullcontext() if JIT_DISABLED else install_listener("numba:compile", _Once(action))


def announcing_compilation() -> AbstractContextManager[Any]:
    message = "Compiling. Built-in kernels are cached, so they take this time only once."
    return at_first_compilation(lambda: tell(message))

"""Every name that the compiler takes from a part of Numba that is not public."""

from shufflevr.jit.kernels.numba_names import numba_failure

try:
    from numba.core import cgutils, inline_closurecall, ir
    from numba.core.analysis import compute_cfg_from_blocks, compute_use_defs
    from numba.core.compiler import CompilerBase, DefaultPassBuilder, run_frontend
    from numba.core.errors import NotDefinedError
    from numba.core.imputils import RefType, iternext_impl
    from numba.core.ir_utils import build_definitions
    from numba.core.registry import cpu_target
    from numba.core.utils import OPERATORS_TO_BUILTINS
    from numba.np.arrayobj import _empty_nd_impl as empty_array
except ImportError as error:  # a later Numba may move any of them
    raise numba_failure(error) from error

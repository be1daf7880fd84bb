"""Whether this numba has the private names that `inlining.py` and `kernel_cache.py` rely on.

Without them kernels are plain `njit` functions in numba's own cache: the same numbers, more slowly.
"""

from functools import reduce
from importlib import import_module

import numba

PRIVATE_NAMES = {
    "numba.core.codegen": ["JITCodeLibrary", "JITCPUCodegen.magic_tuple"],
    "numba.core.compiler": [
        "compile_extra",
        "CompileResult._rebuild",
        "CompileResult._reduce",
        *(f"Flags.{flag}" for flag in ("no_compile", "no_cpython_wrapper", "noalias")),
    ],
    "numba.core.cpu": [
        "CPUContext.add_linking_libs",
        "CPUContext.call_internal",
        "CPUContext.refresh",
        *(
            f"CPUTargetOptions.{name}"
            for name in ("_nrt", "forceinline", "no_cfunc_wrapper", "parse_as_flags")
        ),
    ],
    "numba.core.registry": ["cpu_target"],
    "numba.core.serialize": ["dumps"],
    "numba.core.typing.templates": ["AbstractTemplate", "infer_global"],
    "numba.np.arrayobj": ["populate_array"],
}


def _has_private_names() -> bool:
    try:
        for module, names in PRIVATE_NAMES.items():
            for name in names:
                reduce(getattr, name.split("."), import_module(module))
    except (ImportError, AttributeError):
        return False
    return hasattr(numba.njit(_has_private_names), "_cache")


INTERPRETED = bool(numba.config.DISABLE_JIT)
USE_INTERNALS = not INTERPRETED and _has_private_names()

"""Helpers of kernels, compiled only as far as their callers need.

numba would optimise each helper, wrap it for Python and make machine code of it, and then do it all again
inside every caller. Leaving that out saves about a quarter of the first run's wait.
"""

import inspect
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

from numba import typeof, types
from numba.extending import intrinsic, lower_builtin, register_jitable

from flexenv.support.internals import USE_INTERNALS


def inline_as(name: object, function: Callable[..., Any], options: Mapping[str, Any], apart: bool) -> None:
    """Where a kernel calls `name`, put the code of `function`. Only for use under `USE_INTERNALS`."""
    from numba.core.codegen import JITCodeLibrary
    from numba.core.compiler import Flags, compile_extra
    from numba.core.registry import cpu_target
    from numba.core.typing.templates import AbstractTemplate, infer_global

    class Fragment(JITCodeLibrary):  # type: ignore[misc]
        """Should numba rename these steps, it takes them again, and only time is lost."""

        def _optimize_final_module(self) -> None:
            pass

        def _finalize_final_module(self) -> None:
            self._finalized = True

    @cache
    def fragment(*arguments: Any) -> Any:
        flags, context = Flags(), cpu_target.target_context
        cpu_target.options.parse_as_flags(flags, {**options, "nopython": True})
        flags.no_compile, flags.no_cpython_wrapper, flags.noalias = True, True, apart
        library = Fragment(context.codegen(), function.__name__)
        return compile_extra(
            cpu_target.typing_context, context, function, arguments, None, flags, {}, library
        )

    class Typing(AbstractTemplate):  # type: ignore[misc]
        key = name

        def generic(self, arguments: Any, named: Any) -> Any:
            given = inspect.signature(function).bind(*arguments, **named)
            given.apply_defaults()
            kinds = (each if isinstance(each, types.Type) else typeof(each) for each in given.args)
            return fragment(*kinds).signature.replace(pysig=given.signature)

    def call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result = fragment(*signature.args)
        context.add_linking_libs([result.library])
        return context.call_internal(builder, result.fndesc, signature, arguments)

    infer_global(name, types.Function(Typing))
    lower_builtin(name, types.VarArg(types.Any))(call)


def _view(_: Any, array: Any, rows: Any, columns: Any) -> Any:
    from numba.np.arrayobj import populate_array

    matrix = types.Array(array.dtype, 2, "C", readonly=not array.mutable)

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        source = context.make_array(array)(context, builder, arguments[0])
        view = context.make_array(matrix)(context, builder)
        strides = builder.mul(arguments[2], source.itemsize), source.itemsize
        populate_array(view, source.data, arguments[1:], strides, source.itemsize, None)
        return view._getvalue()  # noqa: SLF001

    return (matrix(array, types.intp, types.intp), build) if array.layout == "C" else None


def _reshape(array: Any, rows: int, columns: int) -> Any:
    return array.reshape(array.size)[: rows * columns].reshape(rows, columns)


# In a kernel, the start of a C-ordered array as [rows, columns]: `reshape` without its costly checks.
shaped: Callable[[Any, int, int], Any] = intrinsic(_view) if USE_INTERNALS else register_jitable(_reshape)

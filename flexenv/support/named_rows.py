"""Names for the parts of one packed array, the same in Python and in kernels.

A kernel call pays for each array that it is given, so tables travel as one array. Naming its rows costs
nothing once compiled:

    class Costs(NamedRows):
        holding = row()  # table[0]
        periods = constant(int)  # int(table[1, 0])

A kernel may be given a `Costs`, or, to save two microseconds, be given `costs.table` and call `Costs(table)`.
"""

import math
import operator
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np
from numba import extending, typeof, types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.np.arrayobj import populate_array
from numpy.typing import ArrayLike, NDArray

Value = TypeVar("Value")
Number = TypeVar("Number", int, float, bool)
_KERNEL_TYPES = {int: types.intp, float: types.float64, bool: types.boolean}


class _Part(Generic[Value]):
    def __init__(self, form: str, kind: type) -> None:
        self.form, self.kind, self.name, self.index = form, kind, "", 0

    def __repr__(self) -> str:
        return f"{self.name}: {self.form} of {self.kind.__name__}"

    def __get__(self, rows: Any, owner: type | None = None) -> Value:
        value: Any = self if rows is None else rows.__dict__.setdefault(self.name, self._read(rows.table))
        return value  # type: ignore[no-any-return]

    def _read(self, table: NDArray[Any]) -> Any:
        if self.form == "row":
            return table[self.index] if self.kind is float else table[self.index].astype(self.kind)
        if self.form == "constant":
            return self.kind(table[self.index, 0])
        return table[self.index :, 0] if self.form == "rest" else table.shape[-1]


def row(kind: type = float) -> _Part[NDArray[Any]]:
    """The next row. Kernels get a view of it; Python gets a view, or a copy as `kind`."""
    return _Part("row", kind)


def constant(kind: type[Number]) -> _Part[Number]:
    """One number, which fills the next row of a two-dimensional table."""
    return _Part("constant", kind)


def rest() -> _Part[NDArray[Any]]:
    """A list of numbers, each filling one of the remaining rows of a two-dimensional table."""
    return _Part("rest", float)


def width() -> _Part[int]:
    """The length of the last axis. It takes no row."""
    return _Part("width", int)


class NamedRows:
    """Subclasses list their parts in the stored order."""

    _fields: ClassVar[dict[str, _Part[Any]]]

    def __init__(self, table: NDArray[Any]) -> None:
        self.table = table

    def __init_subclass__(cls) -> None:
        cls._fields = {name: part for name, part in vars(cls).items() if isinstance(part, _Part)}
        index = 0
        for name, part in cls._fields.items():
            part.name, part.index, index = name, index, index + (part.form != "width")
        extending.type_callable(cls)(lambda _: lambda table: _RowsType(cls, table))
        extending.lower_builtin(cls, types.Array)(_wrap)

    def __reduce__(self) -> tuple[type[Self], tuple[NDArray[Any]]]:
        return type(self), (self.table,)

    @classmethod
    def pack(cls, shape: int | tuple[int, ...], /, **parts: ArrayLike) -> Self:
        """Build the table from all its parts, each broadcast to rows of this shape."""
        rows: list[Any] = []
        for name, part in cls._fields.items():
            if part.form != "width":
                rows += list(np.ravel(parts.pop(name))) if part.form == "rest" else [parts.pop(name)]
        if parts:
            raise TypeError(f"{cls.__name__} has no {', '.join(parts)}")
        table = np.empty((len(rows), *np.atleast_1d(shape)))
        for index, values in enumerate(rows):
            table[index] = values
        return cls(table)

    @classmethod
    def rows_through(cls, name: str) -> int:
        """The number of rows from the first to this one."""
        return cls._fields[name].index + 1

    @classmethod
    def empty(cls, shape: tuple[int, ...]) -> Self:
        """A table for a kernel to fill, if all its parts are rows. Read it only afterwards."""
        return cls(np.empty((len(cls._fields), *shape)))

    def replace(self, **changes: ArrayLike) -> Self:
        """A copy with some parts changed."""
        kept = {name: getattr(self, name) for name, part in self._fields.items() if part.form != "width"}
        return self.pack(self.table.shape[1:], **kept | changes)

    @property
    def _numba_type_(self) -> Any:
        """Dispatch reads this in C, which is many times quicker than `typeof`."""
        if (kind := self.__dict__.get("_kind")) is None:
            kind = self.__dict__["_kind"] = _RowsType(type(self), typeof(self.table))
        return kind


def window(rows: NDArray[Any], first: int, shape: tuple[int, ...]) -> NDArray[Any]:
    """A view in another shape of a C-ordered array from row `first` on. In a kernel it owns nothing."""
    count = math.prod(shape) // max(math.prod(rows.shape[1:]), 1)
    return rows[first : first + count].reshape(shape)


# All that follows teaches numba the two, through its interface for extensions.


class _RowsType(types.Type):  # type: ignore[misc]
    def __init__(self, named: type[NamedRows], table: Any) -> None:
        self.named, self.table, self.fields = named, table, repr(named._fields)
        super().__init__(f"{named.__module__}.{named.__name__}({table})")

    @property
    def key(self) -> tuple[type, Any]:
        return self.named, self.table


@extending.register_model(_RowsType)
class _RowsModel(extending.models.StructModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _RowsType) -> None:
        super().__init__(manager, kind, [("table", kind.table)])


def _wrap(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    rows = cgutils.create_struct_proxy(signature.return_type)(context, builder)
    rows.table = arguments[0]
    if context.enable_nrt:
        context.nrt.incref(builder, signature.args[0], arguments[0])
    return rows._getvalue()  # noqa: SLF001


@extending.unbox(_RowsType)  # type: ignore[untyped-decorator]
def _unbox(kind: _RowsType, value: Any, unboxing: Any) -> Any:
    array = unboxing.pyapi.object_getattr_string(value, "table")
    table = unboxing.unbox(kind.table, array)
    unboxing.pyapi.decref(array)
    rows = cgutils.create_struct_proxy(kind)(unboxing.context, unboxing.builder)
    rows.table = table.value
    return extending.NativeValue(rows._getvalue(), table.is_error, table.cleanup)  # noqa: SLF001


@extending.infer_getattr
class _PartTypes(AttributeTemplate):  # type: ignore[misc]
    key = _RowsType

    def generic_resolve(self, kind: _RowsType, name: str) -> Any:
        if (part := kind.named._fields.get(name)) is None:
            return kind.table if name == "table" else None
        if part.form == "row":
            return kind.table.copy(ndim=kind.table.ndim - 1, layout="C" if kind.table.layout == "C" else "A")
        return kind.table.copy(ndim=1, layout="A") if part.form == "rest" else _KERNEL_TYPES[part.kind]


@extending.lower_getattr_generic(_RowsType)  # type: ignore[untyped-decorator]
def _read_part(context: Any, builder: Any, kind: _RowsType, value: Any, name: str) -> Any:
    table = cgutils.create_struct_proxy(kind)(context, builder, value=value).table
    result = context.typing_context.resolve_getattr(kind, name)
    part = kind.named._fields.get(name, _Part("table", float))
    index, zero = (context.get_constant(types.intp, each) for each in (part.index, 0))
    array = context.make_array(kind.table)(context, builder, table)
    shape, strides = (cgutils.unpack_tuple(builder, each) for each in (array.shape, array.strides))
    if part.form == "width":
        return shape[-1]
    if part.form == "row":
        return context.get_function(operator.getitem, result(kind.table, types.intp))(builder, (table, index))
    if part.form != "table":
        first = cgutils.get_item_pointer(context, builder, kind.table, array, [index, zero])
        if part.form == "constant":
            return context.cast(builder, builder.load(first), kind.table.dtype, result)
        view, length = context.make_array(result)(context, builder), builder.sub(shape[0], index)
        populate_array(view, first, [length], strides[:1], array.itemsize, array.meminfo)
        table = view._getvalue()  # noqa: SLF001
    if context.enable_nrt:
        context.nrt.incref(builder, result, table)
    return table


@extending.type_callable(window)  # type: ignore[untyped-decorator]
def _window_type(_: Any) -> Any:
    return lambda rows, first, shape: rows.copy(ndim=len(shape)) if rows.layout == "C" else None


@extending.lower_builtin(window, types.Array, types.Integer, types.BaseTuple)  # type: ignore[untyped-decorator]
def _window(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    source = context.make_array(signature.args[0])(context, builder, arguments[0])
    lengths = zip(cgutils.unpack_tuple(builder, arguments[2]), signature.args[2], strict=True)
    shape = [context.cast(builder, length, kind, types.intp) for length, kind in lengths]
    strides = [source.itemsize]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    offset = context.cast(builder, arguments[1], signature.args[1], types.intp)
    for length in cgutils.unpack_tuple(builder, source.shape)[1:]:
        offset = builder.mul(offset, length)
    view = context.make_array(signature.return_type)(context, builder)
    populate_array(view, builder.gep(source.data, [offset]), shape, strides, source.itemsize, None)
    return view._getvalue()  # noqa: SLF001

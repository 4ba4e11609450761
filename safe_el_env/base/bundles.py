"""Named tuples of arrays and numbers, which kernels take by reference.

Numba takes a named tuple apart at every call, from Python and between kernels alike. With dozens of arrays, that
costs as much as a tick's arithmetic. A bundle is taken apart once, into a table of words, and a kernel gets the
table's address. It reads the fields by name, as it would the tuple's. A bundle keeps its address when it is refilled,
so no kernel ever needs to be bound again.
"""

import functools
import struct
from typing import Any

import numba
import numpy as np
from numba import extending, types
from numba.core.typing.templates import AttributeTemplate

from safe_el_env.base.arrays import Array, plain_number
from safe_el_env.base.calls import PLAIN_PYTHON, WORD, AddressModel, Bound, CallType, read_value, size_in_words, skip
from safe_el_env.base.files import digest


class BundleType(types.Type):
    """Numba's type for a bundle. `fields` has the type of each, and the word of the table at which it begins."""

    def __init__(self, name: str, field_types: dict[str, Any]) -> None:
        self.fields, start = dict[str, tuple[Any, int]](), 0
        for field, kind in field_types.items():
            self.fields[field] = kind, start
            start += size_in_words(kind)
        super().__init__(f"{name}_{digest(*field_types.items())}")


@functools.cache
def _array_type(dtype: "np.dtype[Any]", ndim: int, contiguous: bool, writeable: bool) -> Any:
    return types.Array(numba.from_dtype(dtype), ndim, "C" if contiguous else "A", readonly=not writeable)


@functools.cache
def _bundle_type(named_tuple: Any, field_types: tuple[Any, ...]) -> BundleType:
    return BundleType(named_tuple.__name__, dict(zip(named_tuple._fields, field_types)))


def type_of(value: Any) -> Any:
    """Return a value's type in a kernel. `numba.typeof` would work out a record's type anew every time."""
    if isinstance(value, Bundle | Call):
        return value.numba_type
    if isinstance(value, np.ndarray):
        return _array_type(value.dtype, value.ndim, value.flags.c_contiguous, value.flags.writeable)
    return types.float64 if isinstance(value, float) else numba.typeof(value)


def _words(value: Any) -> bytes:
    if isinstance(value, np.ndarray):
        return struct.pack(f"Q{2 * value.ndim}q", value.ctypes.data, *value.shape, *value.strides)
    if isinstance(value, Bundle | Call) or type_of(value) == types.int64:
        return struct.pack("q", value)
    if type_of(value) == types.float64:
        return struct.pack("d", value)
    raise TypeError(f"a bundle holds arrays, named tuples, bound entries and numbers of 64 bits, not {value!r}")


def is_compiled(function: Any) -> bool:
    """Return whether a kernel can call a function."""
    return function is skip or (isinstance(function, Bound) and function.compiled is not None)


@functools.cache
def _call_type(signature: Any, fixed: int) -> CallType:
    """Any bundle is a mere address here, so that one caller serves all the entries that take the same from it."""
    leading = tuple(types.voidptr if isinstance(kind, BundleType) else kind for kind in signature.args[:fixed])
    return CallType(leading, tuple(signature.args[fixed:]), signature.return_type)


class Call(int):
    """The address of a table from which a kernel calls a bound entry, or `skip`."""

    numba_type: CallType = CallType((), (), None)
    _function: Any

    def __new__(cls, function: Any) -> "Call":
        if is_compiled(function) and function is not skip:
            table = _table([function.address, *function.args])
            self = super().__new__(cls, table.ctypes.data)
            self.numba_type = _call_type(function.compiled.signature, len(function.args))
            vars(self).update(_table=table, _function=function)
            return self
        if not (function is skip or PLAIN_PYTHON):
            raise TypeError(f"a kernel cannot call {function!r}")
        self = super().__new__(cls, 0)
        self._function = function
        return self

    def __call__(self, *arguments: Any) -> Any:
        return self._function(*arguments)


def _table(values: list[Any]) -> Array:
    return np.frombuffer(b"".join(map(_words, values)), dtype=np.int64).copy()


class Bundle(int):
    """The address of a named tuple's table, with its fields as attributes. A copy has its own table and arrays."""

    numba_type: BundleType
    _table: Array
    _source: Any

    def __new__(cls, named_tuple: Any) -> "Bundle":
        values = [Call(value) if callable(value) else bundled(value) for value in named_tuple]
        table = _table(values)
        self = super().__new__(cls, table.ctypes.data)
        self.numba_type = _bundle_type(named_tuple.__class__, tuple(map(type_of, values)))
        vars(self).update(zip(named_tuple._fields, values), _table=table, _source=named_tuple)
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return bundled, (self._source,)


def bundled(value: Any) -> Any:
    """Return a named tuple or a NumPy number as kernels take it, and anything else as it is."""
    if isinstance(value, np.number):
        return plain_number(value)
    return Bundle(value) if isinstance(value, tuple) and hasattr(value, "_fields") else value


def refill(bundle: Any, named_tuple: Any) -> None:
    """Give a bundle other arrays of the same types. No kernel may be running on it."""
    new = Bundle(named_tuple)
    if new.numba_type != bundle.numba_type:
        raise TypeError(f"a bundle cannot be refilled with fields of other types, as in {named_tuple!r}")
    bundle._table[:] = new._table
    vars(bundle).update(vars(new), _table=bundle._table)


extending.register_model(BundleType)(AddressModel)


@extending.unbox(BundleType)
def _unbox(bundle_type: BundleType, bundle: Any, c: Any) -> Any:
    return extending.NativeValue(c.builder.bitcast(c.pyapi.long_as_voidptr(bundle), WORD.as_pointer()))


@extending.infer_getattr
class _Fields(AttributeTemplate):
    key = BundleType

    def generic_resolve(self, bundle_type: BundleType, field: str) -> Any:  # type: ignore[override]
        return bundle_type.fields[field][0] if field in bundle_type.fields else None


@extending.lower_getattr_generic(BundleType)
def _read_field(context: Any, builder: Any, bundle_type: BundleType, table: Any, field: str) -> Any:
    kind, start = bundle_type.fields[field]
    return read_value(context, builder, table, start, kind)

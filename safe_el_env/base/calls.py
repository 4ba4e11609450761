"""Bound entries, which Python calls, and which a kernel can call too if they are fields of a bundle.

A kernel calls one by its address. So the very same machine code runs whoever calls it, and is not compiled again.
"""

import functools
from typing import Any

import numba
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils, typing

from safe_el_env.base.files import digest

PLAIN_PYTHON = bool(numba.config.DISABLE_JIT)  # type: ignore[attr-defined]
WORD = ir.IntType(64)


def skip(*arguments: Any) -> bool:
    """Stand for a call that is not needed, in Python and in a kernel."""
    return False


class Bound(functools.partial[Any]):
    """An entry with its leading arguments fixed.

    Attributes:
        origin: What it is bound again from, in a copy or a pickle, as machine code cannot be sent.
        compiled: Numba's result, or None if the entry runs as plain Python.
    """

    origin: tuple[Any, tuple[Any, ...]]
    compiled: Any

    def __reduce__(self) -> tuple[Any, ...]:
        rebind, recipe = self.origin
        return rebind, (*recipe, self.args)

    @property
    def address(self) -> int:
        return int(self.compiled.library.get_pointer_to_function(self.compiled.fndesc.llvm_func_name))


class CallType(types.Callable):
    """Numba's type for a table with an entry's address and its `leading` arguments. A `result` of None is `skip`'s."""

    def __init__(self, leading: tuple[Any, ...], trailing: tuple[Any, ...], result: Any) -> None:
        self.leading, self.trailing, self.result = leading, trailing, result
        super().__init__(f"Call_{digest(leading, trailing, result)}")

    def get_call_type(self, context: Any, args: Any, kws: Any) -> Any:
        if self.result is None:
            return typing.signature(types.boolean, *args, recvr=self)
        fits = len(args) == len(self.trailing) and all(map(context.can_convert, args, self.trailing))
        return typing.signature(self.result, *self.trailing, recvr=self) if fits and not kws else None

    def get_call_signatures(self) -> Any:
        return [], True

    def get_impl_key(self, sig: Any) -> Any:
        return CallType


def size_in_words(kind: Any) -> int:
    return 1 + 2 * kind.ndim if isinstance(kind, types.Array) else 1


def read_value(context: Any, builder: Any, table: Any, start: int, kind: Any) -> Any:
    """Emit the code that reads a value from a table of words."""

    def read(offset: int, as_type: Any = WORD) -> Any:
        word = builder.load(builder.bitcast(builder.gep(table, [WORD(start + offset)]), as_type.as_pointer()))
        word.set_metadata("invariant.load", builder.module.add_metadata([]))  # so that loops need not read it again
        return word

    if not isinstance(kind, types.Array):
        return read(0, context.get_value_type(kind))
    array = context.make_array(kind)(context, builder)
    shape, strides = ([read(first + axis) for axis in range(kind.ndim)] for first in (1, 1 + kind.ndim))
    itemsize = context.get_abi_sizeof(context.get_data_type(kind.dtype))
    data = read(0, array.data.type)
    context.populate_array(array, data=data, shape=shape, strides=strides, itemsize=itemsize, meminfo=None)
    return array._getvalue()


class AddressModel(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, WORD.as_pointer())


extending.register_model(CallType)(AddressModel)


@extending.lower_builtin(CallType, CallType, types.VarArg(types.Any))
def _call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind, (table, *trailing) = signature.args[0], arguments
    if kind.result is None:
        return cgutils.false_bit
    leading, start, convention = [], 1, context.call_conv
    for each in kind.leading:
        leading.append(read_value(context, builder, table, start, each))
        start += size_in_words(each)
    all_types = *kind.leading, *kind.trailing
    address = read_value(context, builder, table, 0, types.voidptr)
    function = builder.bitcast(address, convention.get_function_type(kind.result, all_types).as_pointer())
    status, result = convention.call_function(builder, function, kind.result, all_types, [*leading, *trailing])
    with cgutils.if_unlikely(builder, status.is_error):
        convention.return_status_propagate(builder, status)
    return result

"""Vectors of 32-bit floats for kernels, which the compiler keeps in the processor's widest
registers. They add, subtract, multiply and divide, with each other and with numbers.

Their arrays have two axes, of which the last is contiguous. No index is checked.
"""

import operator
from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.codegen import get_host_cpu_features
from numba.extending import lower_builtin, models, register_model, type_callable

from macmem_env.runtime.jit import intrinsic_or

LANES = 32
Lanes = Any  # a vector in a kernel, and a NumPy array where nothing is compiled
# Whether the registers hold sixteen vectors, rather than four. It must decide only speed.
MANY_REGISTERS = "+avx512f" in get_host_cpu_features()

_VECTOR = ir.VectorType(ir.FloatType(), LANES)


class _LanesType(types.Type):
    """A kernel's fingerprint covers this class. It must not meet the instance, whose number in
    numba differs from process to process."""

    instructions = {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}
    flags = ("contract",)  # a product and a sum may become one instruction

    def __init__(self) -> None:
        super().__init__("Lanes")

    def made_from(self, context: Any, builder: Any, kind: Any, value: Any) -> Any:
        if kind == self:
            return value
        number = context.cast(builder, value, kind, types.float32)
        first = builder.insert_element(_VECTOR(ir.Undefined), number, cgutils.int32_t(0))
        return builder.shuffle_vector(first, first, ir.VectorType(cgutils.int32_t, LANES)(None))


register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _operands(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    pairs = zip(signature.args, values, strict=True)
    return [_LanesType().made_from(context, builder, *pair) for pair in pairs]


def _teach(function: Callable[..., Any], instruction: str) -> None:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = _operands(context, builder, signature, values)
        return getattr(builder, instruction)(*operands, flags=_LanesType.flags)

    lanes = _LanesType()
    type_callable(function)(lambda _: lambda a, b: lanes if lanes in (a, b) else None)
    for kinds in list(product((_LanesType, types.Number), repeat=2))[:-1]:
        lower_builtin(function, *kinds)(generate)


for _name, _instruction in _LanesType.instructions.items():
    _teach(getattr(operator, _name), _instruction)
    _teach(getattr(operator, f"i{_name}"), _instruction)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    assert (signature.args[0].dtype, signature.args[0].ndim) == (types.float32, 2)
    array = context.make_array(signature.args[0])(context, builder, values[0])
    shape, strides = (cgutils.unpack_tuple(builder, one) for one in (array.shape, array.strides))
    layout = signature.args[0].layout
    return cgutils.get_item_pointer2(
        context, builder, array.data, shape, strides, layout, values[1:3]
    )


@intrinsic_or(lambda array, row, column: array[row, column : column + LANES].copy())
def load(_typing: Any, array: Any, _row: Any, _column: Any) -> Any:
    """`LANES` numbers of a row, from a column on."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, signature, values)
        return builder.load(builder.bitcast(address, _VECTOR.as_pointer()), align=4)

    return _LanesType()(array, types.intp, types.intp), generate


@intrinsic_or(lambda array, row, column, new: np.copyto(array[row, column : column + LANES], new))
def store(_typing: Any, array: Any, _row: Any, _column: Any, new: Any) -> Any:
    """Set them to a vector, or all to one number."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = builder.bitcast(
            _address(context, builder, signature, values), _VECTOR.as_pointer()
        )
        builder.store(_LanesType().made_from(context, builder, new, values[3]), address, align=4)

    return types.void(array, types.intp, types.intp, new), generate


@intrinsic_or(lambda array, row, column: array[row, column])
def entry(_typing: Any, array: Any, _row: Any, _column: Any) -> Any:
    """One number of an array of any strides."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values))

    return array.dtype(array, types.intp, types.intp), generate


@intrinsic_or(lambda a, b, then, otherwise: np.where(a > b, then, otherwise))
def if_above(_typing: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """In each lane, `then` if `a` is above `b`, and else `otherwise`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first, second, *choices = _operands(context, builder, signature, values)
        return builder.select(builder.fcmp_ordered(">", first, second), *choices)

    return _LanesType()(a, b, then, otherwise), generate


@intrinsic_or(np.sum)
def total(_typing: Any, vector: Any) -> Any:
    """The sum of the lanes, which are added by halves."""

    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        rest = values[0]
        while (half := rest.type.count // 2) > 0:
            places = ir.VectorType(cgutils.int32_t, half)
            parts = (places(list(range(first, first + half))) for first in (0, half))
            rest = builder.fadd(*(builder.shuffle_vector(rest, rest, part) for part in parts))
        return builder.extract_element(rest, cgutils.int32_t(0))

    return types.float32(vector), generate

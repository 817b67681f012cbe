"""SIMD vectors of 32-bit floats, which the compiler keeps in the processor's widest registers.

In a kernel, vectors add, subtract, multiply and divide, with each other and with floats. They are
loaded from and stored to float32 arrays with two axes, of which the last is contiguous. Neither
the arrays nor the indices are checked.
"""

import operator
from collections.abc import Callable
from typing import Any

import llvmlite.binding
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from macmem_env.runtime.jit import inline, inline_or, intrinsic_or
from macmem_env.runtime.records import Index
from macmem_env.symbols import Array


def _has_avx512() -> bool:
    try:
        return bool(llvmlite.binding.get_host_cpu_features().get("avx512f"))
    except RuntimeError:  # LLVM cannot tell on some processors
        return False


LANES = 32  # floats in a vector
Lanes = Any  # a vector in a kernel, and a NumPy array where nothing is compiled
# Whether the registers hold sixteen vectors, rather than four. It must decide only speed.
MANY_REGISTERS = _has_avx512()

_FLOAT_BYTES = 4
_INT32 = ir.IntType(32)
_VECTOR = ir.VectorType(ir.FloatType(), LANES)


class _LanesType(types.Type):
    """The numba type of a vector.

    A kernel's fingerprint covers this class, so all that decides the arithmetic stands in it. No
    global may hold an instance, whose number in numba differs from process to process.
    """

    instructions = {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}

    def __init__(self) -> None:
        super().__init__("Lanes")

    @staticmethod
    def broadcast(builder: Any, value: Any) -> Any:
        """Generate a vector with a float in every lane. A vector stays as it is."""
        if value.type == _VECTOR:
            return value
        number = builder.fptrunc(value, ir.FloatType())
        in_lane_zero = builder.insert_element(_VECTOR(ir.Undefined), number, _INT32(0))
        all_from_lane_zero = ir.VectorType(_INT32, LANES)(None)
        return builder.shuffle_vector(in_lane_zero, in_lane_zero, all_from_lane_zero)

    @staticmethod
    def arithmetic(builder: Any, instruction: str, operands: Any) -> Any:
        """Generate an instruction. A product and a sum may be fused into one."""
        left, right = (_LanesType.broadcast(builder, operand) for operand in operands)
        return getattr(builder, instruction)(left, right, flags=("contract",))


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes_type: Any) -> None:
        super().__init__(manager, lanes_type, _VECTOR)


def _define_operator(function: Callable[..., Any], instruction: str) -> None:
    """Let an operator take two vectors, or a vector and a float."""

    def result_type(left: Any, right: Any) -> Any:
        return _LanesType() if _LanesType() in (left, right) else None

    def generate(_context: Any, builder: Any, _signature: Any, operands: Any) -> Any:
        return _LanesType.arithmetic(builder, instruction, operands)

    type_callable(function)(lambda _context: result_type)
    lower_builtin(function, _LanesType, _LanesType)(generate)
    lower_builtin(function, _LanesType, types.Float)(generate)
    lower_builtin(function, types.Float, _LanesType)(generate)


for _name, _instruction in _LanesType.instructions.items():
    _define_operator(getattr(operator, _name), _instruction)
    _define_operator(getattr(operator, f"i{_name}"), _instruction)  # such as +=


@inline_or(lambda array, row, column: array[row, column : column + LANES].copy())
def load(array: Array, row: Index, column: Index) -> Lanes:
    """The vector `array[row, column : column + LANES]`."""
    offset = np.int64(row) * array.strides[0] + np.int64(column) * _FLOAT_BYTES
    return _load_from(np.int64(array.ctypes.data) + offset)


def _store_in_python(array: Array, row: Index, column: Index, value: Lanes) -> None:
    np.copyto(array[row, column : column + LANES], value)


@inline_or(_store_in_python)
def store(array: Array, row: Index, column: Index, value: Lanes) -> None:
    """Set `array[row, column : column + LANES]` to a vector, or all of it to one float."""
    offset = np.int64(row) * array.strides[0] + np.int64(column) * _FLOAT_BYTES
    _store_to(np.int64(array.ctypes.data) + offset, value)


@inline
def entry(array: Array, row: Index, column: Index) -> float:
    """`array[row, column]`, for any strides. Unsigned indices spare the test for negative ones."""
    return array[np.uint64(row), np.uint64(column)]


@intrinsic
def _load_from(_typing: Any, _address: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        pointer = builder.inttoptr(arguments[0], _VECTOR.as_pointer())
        return builder.load(pointer, align=_FLOAT_BYTES)

    return _LanesType()(types.int64), generate


@intrinsic
def _store_to(_typing: Any, _address: Any, value: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        pointer = builder.inttoptr(arguments[0], _VECTOR.as_pointer())
        builder.store(_LanesType.broadcast(builder, arguments[1]), pointer, align=_FLOAT_BYTES)

    return types.void(types.int64, value), generate


@intrinsic_or(lambda left, right, then, otherwise: np.where(left > right, then, otherwise))
def if_above(_typing: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """In each lane, `then if left > right else otherwise`."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        left, right, then, otherwise = (_LanesType.broadcast(builder, x) for x in arguments)
        return builder.select(builder.fcmp_ordered(">", left, right), then, otherwise)

    return _LanesType()(left, right, then, otherwise), generate


@intrinsic_or(np.sum)
def sum_lanes(_typing: Any, vector: Any) -> Any:
    """The sum of a vector's lanes. The upper half is added to the lower until one lane remains."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        sums = arguments[0]
        while sums.type.count > 1:
            half = sums.type.count // 2
            positions = ir.VectorType(_INT32, half)
            lower = builder.shuffle_vector(sums, sums, positions(list(range(half))))
            upper = builder.shuffle_vector(sums, sums, positions(list(range(half, 2 * half))))
            sums = builder.fadd(lower, upper)
        return builder.extract_element(sums, _INT32(0))

    return types.float32(vector), generate

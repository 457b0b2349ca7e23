"""A vector of sixteen float64 values, one for each range bin, as a type that numba kernels can compute with.

The filters are serial in time, so they run on sixteen bins at once. With this type their equations read as scalar
code and still compile to vector instructions on any processor, whatever the loop vectoriser makes of them. Every lane
goes through the same instructions, so a bin's result does not depend on which bins it shares a vector with.

The functions here exist only inside kernels. `+ - * /` work between vectors, and between a vector and a number.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, models, register_model

from radar_pipeline.sampletypes import Array

LANES = 16

Lanes = Any
Record = Any  # one element of a structured array, whose fields a kernel reads as attributes


def aligned_zeros(shape: int | tuple[int, ...], dtype: Any = np.float64) -> Array:
    """Zeros that start on a cache line, so that no vector straddles two."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    memory = np.zeros(size + 64, np.uint8)
    start = -memory.ctypes.data % 64
    return np.asarray(memory[start : start + size].view(dtype).reshape(shape))


def load(array: Array, *index: int) -> Lanes:
    """Consecutive values from `index` on, as float64. Indices left out are 0."""


def store(value: Lanes, array: Array, *index: int) -> None:
    """The reverse of `load`, for float64 arrays."""


def pick(array: Array, start: int, offsets: Array) -> Lanes:
    """`array[start + offsets]`, as float64."""


def prefetch(array: Array, index: int) -> None:
    """Ask for a cache line that will be read soon. The index may be out of bounds."""


def splat(value: float) -> Lanes:
    """One number in every lane."""


def evens(low: Lanes, high: Lanes) -> Lanes:
    """Values 0, 2, 4 and so on of two vectors laid end to end."""


def odds(low: Lanes, high: Lanes) -> Lanes:
    """Values 1, 3, 5 and so on of two vectors laid end to end."""


def sqrt(value: Lanes) -> Lanes:
    """The square root of each lane."""


def larger(a: Lanes, b: Lanes) -> Lanes:
    """The larger in each lane; `b` where either is NaN."""


def smaller(a: Lanes, b: Lanes) -> Lanes:
    """The smaller in each lane; `b` where either is NaN."""


def below(a: Lanes, b: Lanes) -> Lanes:
    """1 where a < b, else 0."""


_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INT32 = ir.IntType(32)


class _LanesType(types.Type):  # type: ignore[misc]
    pass


_lanes = _LanesType("Lanes")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _define(function: Any, result: Any, emit: Callable[..., Any], *forms: tuple[Any, ...]) -> None:
    """Teach numba `function`, whose code `emit` writes. `forms` are its argument types."""
    is_ours = getattr(function, "__module__", None) == __name__

    class Template(AbstractTemplate):  # type: ignore[misc]
        key = function

        def generic(self, arguments: Any, keywords: Any) -> Any:
            return result(*map(types.unliteral, arguments)) if is_ours or _lanes in arguments else None

    infer_global(function, types.Function(Template))
    for form in forms:
        lower_builtin(function, *form)(lambda context, builder, call, values: emit(context, builder, call.args, values))


def _shuffle(builder: Any, low: Any, high: Any, order: Any) -> Any:
    return builder.shuffle_vector(low, high, ir.Constant(ir.VectorType(_INT32, LANES), list(order)))


def _as_vector(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if kind == _lanes:
        return value
    first = builder.insert_element(_VECTOR(None), context.cast(builder, value, kind, types.float64), _INT32(0))
    return _shuffle(builder, first, first, [0] * LANES)


def _widened(builder: Any, vector: Any) -> Any:
    if vector.type == _VECTOR:
        return vector
    return (builder.sitofp if isinstance(vector.type.element, ir.IntType) else builder.fpext)(vector, _VECTOR)


def _address(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    """Of the element named by an array and its leading indices."""
    index = [context.cast(builder, value, kind, types.intp) for kind, value in zip(kinds[1:], values[1:], strict=True)]
    index += [cgutils.intp_t(0)] * (kinds[0].ndim - len(index))
    array = context.make_array(kinds[0])(context, builder, values[0])
    return cgutils.get_item_pointer(context, builder, kinds[0], array, index)


def _emit_load(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    vector = ir.VectorType(context.get_data_type(kinds[0].dtype), LANES)
    address = builder.bitcast(_address(context, builder, kinds, values), vector.as_pointer())
    return _widened(builder, builder.load(address, align=1))


def _emit_store(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    address = _address(context, builder, kinds[1:], values[1:])
    builder.store(values[0], builder.bitcast(address, _VECTOR.as_pointer()), align=1)
    return context.get_dummy_value()


def _emit_pick(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    start = _address(context, builder, kinds[:2], values[:2])
    offsets = _address(context, builder, kinds[2:], values[2:])
    vector = ir.VectorType(context.get_data_type(kinds[0].dtype), LANES)(None)
    for lane in map(_INT32, range(LANES)):
        offset = builder.load(builder.gep(offsets, [lane]))
        vector = builder.insert_element(vector, builder.load(builder.gep(start, [offset])), lane)
    return _widened(builder, vector)


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def _emit_prefetch(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    address = builder.bitcast(_address(context, builder, kinds, values), cgutils.voidptr_t)
    for_reading, keep_near, is_data = _INT32(0), _INT32(3), _INT32(1)
    _call(builder, "llvm.prefetch.p0", ir.VoidType(), address, for_reading, keep_near, is_data)
    return context.get_dummy_value()


def _elementwise(functions: Any, operation: Callable[..., Any], operands: int = 2) -> None:
    def emit(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
        return operation(builder, *(_as_vector(context, builder, *pair) for pair in zip(kinds, values, strict=True)))

    forms = [(_lanes,)] if operands == 1 else [(_lanes, _lanes), (_lanes, types.Number), (types.Number, _lanes)]
    for function in functions:
        _define(function, _lanes, emit, *forms)


_FUSE = ("contract",)  # allows fused multiply-add, and nothing that would lose a NaN or reorder a sum
_elementwise([operator.add, operator.iadd], lambda builder, a, b: builder.fadd(a, b, flags=_FUSE))
_elementwise([operator.sub, operator.isub], lambda builder, a, b: builder.fsub(a, b, flags=_FUSE))
_elementwise([operator.mul, operator.imul], lambda builder, a, b: builder.fmul(a, b, flags=_FUSE))
_elementwise([operator.truediv, operator.itruediv], lambda builder, a, b: builder.fdiv(a, b))
_elementwise([operator.neg], lambda builder, a: builder.fneg(a, flags=_FUSE), 1)
_elementwise([sqrt], lambda builder, a: _call(builder, f"llvm.sqrt.v{LANES}f64", _VECTOR, a), 1)
_elementwise([larger], lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
_elementwise([smaller], lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
_elementwise([below], lambda builder, a, b: builder.uitofp(builder.fcmp_ordered("<", a, b), _VECTOR))
_elementwise([evens], lambda builder, a, b: _shuffle(builder, a, b, range(0, 2 * LANES, 2)))
_elementwise([odds], lambda builder, a, b: _shuffle(builder, a, b, range(1, 2 * LANES, 2)))
_define(
    splat,
    _lanes,
    lambda context, builder, kinds, values: _as_vector(context, builder, *kinds, *values),
    (types.Number,),
)
_define(load, _lanes, _emit_load, (types.Array, types.VarArg(types.Integer)))
_define(store, types.none, _emit_store, (_lanes, types.Array, types.VarArg(types.Integer)))
_define(pick, _lanes, _emit_pick, (types.Array, types.Integer, types.Array))
_define(prefetch, types.none, _emit_prefetch, (types.Array, types.Integer))

"""A vector of `LANES` numbers, one for each range bin, as a type that numba kernels can compute with.

The filters are serial in time, so they run on several bins at once. With this type their equations read as scalar
code and still compile to vector instructions on any processor, whatever the loop vectoriser makes of them. Every lane
goes through the same instructions, so a bin's result does not depend on which bins it shares a vector with.

The functions here exist only inside kernels. `+ - * /` work between vectors, and between a vector and a number.
Vectors are float64 unless they come from `read`, `pick` or `like`. A result is as precise as its widest vector operand.
"""

import ctypes
import itertools
import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import TypingError, types
from numba.core import cgutils, codegen, config
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, models, register_model

from radar_pipeline.core.sampletypes import Array
from radar_pipeline.dsp.simd.pointers import BYTE, INT32, check_bounds, element_address, item_address


def _lane_count() -> int:
    """As many float32 values as fill a register of the processor that numba compiles for. More would spill."""
    features = codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
    return 16 if "+avx512f" in features.split(",") else 8


LANES = _lane_count()

Lanes = Any
Pair = tuple[Lanes, Lanes]  # such as the real and imaginary parts


def aligned_zeros(shape: int | tuple[int, ...], dtype: Any = np.float64) -> Array:
    """Zeros on cache lines of their own, so that no vector straddles two, and no other thread writes beside them."""
    size = math.prod((shape,) if isinstance(shape, int) else shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + 256, np.uint8)
    start = -ctypes.addressof(ctypes.c_char.from_buffer(memory.data)) % 128  # lines are fetched in pairs
    return np.ndarray(shape, dtype, memory, start)


def load(array: Array, *index: int) -> Lanes:
    """Consecutive values from `index` on, as float64.

    Indices left out are 0, and the array's last axis must then be `LANES` long.
    """


def read(array: Array, *index: int) -> Lanes:
    """`load`, in the array's own precision. That of int16 is float32."""


def like(value: Lanes, *arrays: Array) -> Lanes:
    """A vector or a number, as a vector in the highest precision of these arrays."""


def store(value: Lanes, array: Array, *index: int) -> None:
    """The reverse of `load`. It rounds to the array's precision, which must be float32 or float64."""


def store_where(where: Lanes, value: Lanes, array: Array, *index: int) -> None:
    """`store`, in the lanes in which `where` is above 0."""


def read_pair(array: Array, *index: int) -> Pair:  # type: ignore[empty-body]
    """`read` of both vectors at `index`, in an array whose last two axes are (2, LANES)."""


def store_pair(first: Lanes, second: Lanes, array: Array, *index: int) -> None:
    """The reverse of `read_pair`."""


def pick(array: Array, start: int, offsets: Array) -> Lanes:
    """`array[start + offsets]`, in the array's own precision."""


def prefetch(array: Array, index: int) -> None:
    """Ask for a cache line that will be read soon. The index may be out of bounds."""


def prefetch_to_write(array: Array, *index: int) -> None:
    """The same for a line that will be written, which another core may hold."""


def splat(value: float) -> Lanes:
    """One number in every lane."""


def evens(low: Lanes, high: Lanes) -> Lanes:
    """Values 0, 2, 4 and so on of two vectors laid end to end."""


def odds(low: Lanes, high: Lanes) -> Lanes:
    """Values 1, 3, 5 and so on of two vectors laid end to end."""


def sqrt(value: Lanes) -> Lanes:
    """The square root of each lane."""


def fused(a: Lanes, b: Lanes, c: Lanes) -> Lanes:
    """a * b + c, rounded alike wherever it is inlined. Of two products in a plain sum, either may be the fused one."""


def larger(a: Lanes, b: Lanes) -> Lanes:
    """The larger in each lane; `b` where either is NaN."""


def smaller(a: Lanes, b: Lanes) -> Lanes:
    """The smaller in each lane; `b` where either is NaN."""


def below(a: Lanes, b: Lanes) -> Lanes:
    """1 where a < b, else 0."""


def if_below(a: Lanes, b: Lanes, then: Lanes, otherwise: Lanes) -> Lanes:
    """`then` where a < b. `otherwise` elsewhere, which includes where either is NaN."""


def any_lane(value: Lanes) -> bool:  # type: ignore[empty-body]
    """Whether any lane is other than 0. A kernel may skip work by it only if that changes no lane's result."""


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self, number: Any, element: Any) -> None:
        self.number, self.vector = number, ir.VectorType(element, LANES)
        super().__init__(f"Lanes{number.bitwidth}")


_WIDE, _NARROW = _LanesType(types.float64, ir.DoubleType()), _LanesType(types.float32, ir.FloatType())
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, kind.vector))


def _widest(*operands: Any) -> Any:
    return _NARROW if _NARROW in operands and _WIDE not in operands else _WIDE


def _precision_of(array: Any, *_: Any) -> Any:
    return _NARROW if array.dtype in (types.float32, types.int16) else _WIDE


def _stored_in(array: Any) -> Any:
    """Return the type of a store's result, which is none. Raises TypingError if the array cannot take a vector."""
    if array.dtype not in (types.float32, types.float64) or not array.mutable:
        raise TypingError(f"a vector can be stored only in a writable array of float32 or float64, and not in {array}")
    return types.none


def _define(function: Any, result: Callable[..., Any], emit: Callable[..., Any]) -> None:
    """Teach numba `function`. `result` gives its type from those of its arguments, and `emit` writes its code."""
    is_ours = function.__module__ == __name__

    class Template(AbstractTemplate):  # type: ignore[misc]
        key = function

        def generic(self, arguments: Any, keywords: Any) -> Any:
            applies = is_ours or _WIDE in arguments or _NARROW in arguments
            return result(*arguments)(*map(types.unliteral, arguments)) if applies else None

    infer_global(function, types.Function(Template))
    operands = _LanesType, types.Number, types.Boolean
    mixed = [(_LanesType,), *(pair for pair in itertools.product(operands, repeat=2) if _LanesType in pair)]
    for form in [(types.VarArg(types.Any),)] if is_ours else mixed:
        lower_builtin(function, *form)(lambda *arguments: emit(_Call(*arguments)))


class _Call:
    """One call of such a function, while its code is written."""

    def __init__(self, context: Any, builder: Any, signature: Any, values: Any) -> None:
        self.context, self.builder, self.values = context, builder, values
        self.kinds, self.result = signature.args, signature.return_type

    def converted(self, vector: Any, kind: Any = None) -> Any:
        target, builder = (kind or self.result).vector, self.builder
        if vector.type == target:
            return vector
        if isinstance(vector.type.element, ir.IntType):
            return builder.sitofp(vector, target)
        return (builder.fpext if target == _WIDE.vector else builder.fptrunc)(vector, target)

    def operand(self, at: int) -> Any:
        """An argument, as a vector in the precision of the result."""
        if isinstance(self.kinds[at], _LanesType):
            return self.converted(self.values[at])
        number = self.context.cast(self.builder, self.values[at], self.kinds[at], self.result.number)
        first = self.builder.insert_element(self.result.vector(None), number, INT32(0))
        return _shuffle(self.builder, first, first, [0] * LANES)

    def address(self, at: int, stop: int | None = None, last: tuple[int, ...] = (LANES,), reach: int = LANES) -> Any:
        """Of the element named by the arguments from `at` on: an array and its leading indices.

        `last` gives the lengths of the last axes, should any index be left out. `reach` is the number of elements that
        will be touched, for the bounds check.
        """
        (kind, *kinds), (array, *values) = self.kinds[at:stop], self.values[at:stop]
        index = [self.context.cast(self.builder, *pair, types.intp) for pair in zip(values, kinds, strict=True)]
        left_out = [cgutils.intp_t(0)] * (kind.ndim - len(index))
        last = last if left_out else ()
        if reach:
            check_bounds(self.context, self.builder, kind, array, index + left_out, reach, last)
        return item_address(self.context, self.builder, kind, array, index + left_out, last=last)

    def stored_element(self, at: int) -> Any:
        """The LLVM type of one element of an argument that is an array."""
        return self.context.get_data_type(self.kinds[at].dtype)


def _shuffle(builder: Any, low: Any, high: Any, order: Any) -> Any:
    return builder.shuffle_vector(low, high, ir.Constant(ir.VectorType(INT32, LANES), list(order)))


def _intrinsic(builder: Any, name: str, result: Any, *values: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def _load_at(call: _Call, start: Any, kind: Any, number: int = 0) -> Any:
    vector = ir.VectorType(call.stored_element(0), LANES)
    address = element_address(call.builder, start, vector, INT32(number))
    return call.converted(call.builder.load(address, align=1, typ=vector), kind)


def _emit_load(call: _Call) -> Any:
    return _load_at(call, call.address(0), call.result)


def _emit_load_pair(call: _Call) -> Any:
    start = call.address(0, last=(2, LANES))
    return cgutils.pack_array(call.builder, [_load_at(call, start, call.result.dtype, number) for number in range(2)])


def _emit_store(call: _Call, last: tuple[int, ...] = (LANES,)) -> Any:
    count = len(last)  # one vector, or a pair
    start = call.address(count, last=last)
    for number in range(count):
        value = call.converted(call.values[number], _precision_of(call.kinds[count]))
        call.builder.store(value, element_address(call.builder, start, value.type, INT32(number)), align=1)
    return call.context.get_dummy_value()


def _emit_store_where(call: _Call) -> Any:
    """It adds two choices. Of one, LLVM would make a masked store, which AMD's processors take slowly."""
    builder, kind, start = call.builder, _precision_of(call.kinds[2]), call.address(2)
    address, where = element_address(builder, start, kind.vector), call.values[0]
    is_new, zero = builder.fcmp_ordered(">", where, where.type(None)), kind.vector(None)
    new = builder.select(is_new, call.converted(call.values[1], kind), zero)
    old = builder.select(is_new, zero, builder.load(address, align=1, typ=kind.vector))
    builder.store(builder.fadd(new, old), address, align=1)
    return call.context.get_dummy_value()


def _emit_pick(call: _Call) -> Any:
    builder, start, offsets = call.builder, call.address(0, 2, reach=0), call.address(2)
    value_type, offset_type = call.stored_element(0), call.stored_element(2)
    vector = ir.VectorType(value_type, LANES)(None)
    for lane in map(INT32, range(LANES)):
        offset = builder.load(element_address(builder, offsets, offset_type, lane), typ=offset_type)
        place = builder.add(call.values[1], call.context.cast(builder, offset, call.kinds[2].dtype, types.intp))
        check_bounds(call.context, builder, call.kinds[0], call.values[0], [place], 1)
        value = builder.load(element_address(builder, start, value_type, offset), typ=value_type)
        vector = builder.insert_element(vector, value, lane)
    return call.converted(vector)


def _emit_prefetch(call: _Call, writes: int = 0) -> Any:
    address, nearness, is_data = element_address(call.builder, call.address(0, reach=0), BYTE), 3, 1
    _intrinsic(call.builder, "llvm.prefetch.p0", ir.VoidType(), address, *map(INT32, (writes, nearness, is_data)))
    return call.context.get_dummy_value()


def _elementwise(functions: Any, operation: Callable[..., Any]) -> None:
    for function in functions:
        _define(function, _widest, lambda call: operation(call.builder, *map(call.operand, range(len(call.values)))))


def _if_below(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)


def _sqrt(builder: Any, a: Any) -> Any:
    return _intrinsic(builder, f"llvm.sqrt.v{LANES}{a.type.element.intrinsic_name}", a.type, a)


def _fused(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return _intrinsic(builder, f"llvm.fmuladd.v{LANES}{a.type.element.intrinsic_name}", a.type, a, b, c)


def _emit_any(call: _Call) -> Any:
    builder, value, bits = call.builder, call.values[0], ir.IntType(LANES)
    differs = builder.fcmp_unordered("!=", value, value.type(None))
    return builder.icmp_unsigned("!=", builder.bitcast(differs, bits), bits(0))


_FUSE = ("contract",)  # allows fused multiply-add, and nothing that would lose a NaN or reorder a sum
_elementwise([operator.add, operator.iadd], lambda builder, a, b: builder.fadd(a, b, flags=_FUSE))
_elementwise([operator.sub, operator.isub], lambda builder, a, b: builder.fsub(a, b, flags=_FUSE))
_elementwise([operator.mul, operator.imul], lambda builder, a, b: builder.fmul(a, b, flags=_FUSE))
_elementwise([operator.truediv, operator.itruediv], lambda builder, a, b: builder.fdiv(a, b))
_elementwise([operator.neg], lambda builder, a: builder.fneg(a, flags=_FUSE))
_elementwise([splat], lambda builder, a: a)
_elementwise([sqrt], _sqrt)
_elementwise([fused], _fused)
_elementwise([if_below], _if_below)
_elementwise([larger], lambda builder, a, b: _if_below(builder, b, a, a, b))
_elementwise([smaller], lambda builder, a, b: _if_below(builder, a, b, a, b))
_elementwise([below], lambda builder, a, b: builder.uitofp(builder.fcmp_ordered("<", a, b), a.type))
_elementwise([evens], lambda builder, a, b: _shuffle(builder, a, b, range(0, 2 * LANES, 2)))
_elementwise([odds], lambda builder, a, b: _shuffle(builder, a, b, range(1, 2 * LANES, 2)))
_define(like, lambda _, *arrays: _widest(*map(_precision_of, arrays)), lambda call: call.operand(0))
_define(any_lane, lambda _: types.boolean, _emit_any)
_define(read, _precision_of, _emit_load)
_define(load, _widest, _emit_load)
_define(read_pair, lambda array, *_: types.UniTuple(_precision_of(array), 2), _emit_load_pair)
_define(store_pair, lambda _, __, array, *index: _stored_in(array), partial(_emit_store, last=(2, LANES)))
_define(pick, _precision_of, _emit_pick)
_define(store_where, lambda _, __, array, *index: _stored_in(array), _emit_store_where)
_define(store, lambda _, array, *index: _stored_in(array), _emit_store)
_define(prefetch, lambda *_: types.none, _emit_prefetch)
_define(prefetch_to_write, lambda *_: types.none, partial(_emit_prefetch, writes=1))

"""Addresses in the code that the vector type and the references generate.

llvmlite is removing typed pointers, which know what they point to. So every `load` and `gep` in this folder names the
type that it reads, and pointer types are made here alone.
"""

import functools
from typing import Any

from llvmlite import binding, ir
from numba.core import cgutils

BYTE, INT32 = ir.IntType(8), ir.IntType(32)

# numba 0.61 runs LLVM 15 in a mode that rejects opaque pointers. This can go once the lowest allowed numba is 0.62.
_NEEDS_TYPED_POINTERS = binding.llvm_version_info[0] <= 15


def pointer_type(target: Any) -> Any:
    """The LLVM type of an address at which a value of the LLVM type `target` lies."""
    return ir.PointerType(target) if _NEEDS_TYPED_POINTERS else ir.PointerType()


def element_address(builder: Any, start: Any, element: Any, index: Any = None) -> Any:
    """The address of element `index`, or of the first, with the memory at `start` seen as an array of `element`."""
    return _address(builder, start, element, [INT32(0) if index is None else index], element, inbounds=False)


def field_address(builder: Any, start: Any, structure: Any, position: int) -> Any:
    """The address of a field, with the memory at `start` seen as a value of the LLVM type `structure`."""
    field = structure.elements[position]
    return _address(builder, start, structure, [INT32(0), INT32(position)], field, inbounds=True)


def item_address(context: Any, builder: Any, kind: Any, array: Any, index: list[Any], last: tuple[int, ...]) -> Any:
    """The address of one element.

    `last` gives the lengths of the last axes, where they are known. Each saves a multiplication and a register.
    """
    place = context.data_model_manager[kind].get_field_position
    shape, strides = (
        [builder.extract_value(array, [place(field), axis]) if is_needed else None for axis in range(kind.ndim)]
        for field, is_needed in (("shape", True), ("strides", kind.layout not in "CF"))
    )
    shape[kind.ndim - len(last) :] = map(cgutils.intp_t, last)
    data = builder.extract_value(array, place("data"))
    return cgutils.get_item_pointer2(context, builder, data, shape, strides, kind.layout, index)


def check_bounds(
    context: Any, builder: Any, kind: Any, array: Any, index: list[Any], reach: int, last: tuple[int, ...] = ()
) -> None:
    """If numba checks bounds, raise IndexError unless `reach` elements from `index` on lie within the last axis.

    The last axes must also have the lengths in `last`.
    """
    if not context.enable_boundscheck:
        return
    shape = cgutils.unpack_tuple(builder, context.make_array(kind)(context, builder, array).shape)
    ends = [*index[:-1], builder.add(index[-1], cgutils.intp_t(reach - 1))]
    faults = [builder.icmp_unsigned(">=", *pair) for pair in zip(index + ends, shape + shape, strict=True)]
    for length, wanted in zip(reversed(shape), reversed(last), strict=False):
        faults.append(builder.icmp_unsigned("!=", length, cgutils.intp_t(wanted)))
    with cgutils.if_unlikely(builder, functools.reduce(builder.or_, faults)):
        text = f"a vector in {builder.function.name} does not fit its array"
        context.call_conv.return_user_exc(builder, IndexError, (text,))


def _address(builder: Any, start: Any, layout: Any, indices: list[Any], target: Any, inbounds: bool) -> Any:
    address = builder.gep(builder.bitcast(start, pointer_type(layout)), indices, inbounds, source_etype=layout)
    # llvmlite gives the result the type of `start`. numba's own pointers are still typed, so a store of anything else
    # would be refused, and a bitcast does not help: llvmlite drops one from a typed pointer to an opaque one.
    address.type = pointer_type(target)
    return address

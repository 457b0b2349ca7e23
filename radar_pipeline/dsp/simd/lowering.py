"""Writes a kernel's LLVM code as numba does, in fewer instructions.

For every variable, and every use of an array, numba copies to the stack and back, and leaves LLVM to undo that. Those
copies take much of the time of compiling. It also asks LLVM to unroll the loops over tuples, and no others.
"""

import math
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.analysis import compute_cfg_from_blocks
from numba.core.lowering import Lower
from numba.np.arrayobj import load_item, store_item

from radar_pipeline.dsp.simd.pointers import item_address


class _Unrolled(ir.MDValue):  # type: ignore[misc]
    """LLVM's request to unroll one loop. It must name itself, so it cannot be compared by value as other nodes are."""

    __eq__, __hash__ = object.__eq__, object.__hash__

    def __init__(self, module: Any) -> None:
        request = module.add_metadata(["llvm.loop.unroll.full"])
        super().__init__(module, [], name=str(len(module.metadata)))
        self.operands = (self, request)


class KernelLower(Lower):  # type: ignore[misc]
    """It keeps no reference counts, catches no exceptions, and tells a debugger nothing of local variables."""

    def pre_lower(self) -> None:
        super().pre_lower()
        self._unrolled: dict[int, _Unrolled] = {}  # by the id of each block that jumps back to its loop's start
        steps = [label for label, block in self.blocks.items() if self._steps_through_tuple(block)]
        loops = compute_cfg_from_blocks(self.blocks).loops().values() if steps else []
        for step in steps:
            loop = min((loop for loop in loops if step in loop.body), key=lambda loop: len(loop.body))
            request = _Unrolled(self.module)
            for block in map(self.blocks.get, loop.body):
                if loop.header in block.terminator.get_targets():
                    self._unrolled[id(block)] = request

    def pre_block(self, block: Any) -> None:
        self._cur_ir_block = block

    def post_block(self, block: Any) -> None:
        if id(block) in self._unrolled:
            self.builder.block.terminator.set_metadata("llvm.loop", self._unrolled[id(block)])

    def alloca_lltype(self, name: str, lltype: Any, datamodel: Any = None) -> Any:
        with self.builder.goto_entry_block():
            return self.builder.alloca(lltype, name=name)

    def storevar(self, value: Any, name: str, argidx: int | None = None) -> None:
        if name in self._singly_assigned_vars:
            self._blk_local_varmap[name] = value
        else:
            self.builder.store(value, self.getvar(name))

    def lower_getitem(self, resty: Any, expr: Any, value: Any, index: Any, signature: Any) -> Any:
        if (address := self._element(value, index)) is None:
            return super().lower_getitem(resty, expr, value, index, signature)
        kind = self.typeof(value.name)
        return self.context.cast(self.builder, load_item(self.context, self.builder, kind, address), kind.dtype, resty)

    def lower_setitem(self, target: Any, index: Any, value: Any, signature: Any) -> Any:
        if (address := self._element(target, index)) is None:
            return super().lower_setitem(target, index, value, signature)
        kind = self.typeof(target.name)
        item = self.context.cast(self.builder, self.loadvar(value.name), self.typeof(value.name), kind.dtype)
        return store_item(self.context, self.builder, kind, item, address)

    def lower_expr(self, resty: Any, expr: Any) -> Any:
        if expr.op == "getattr" and isinstance(record := self.typeof(expr.value.name), types.Record):
            kind = record.typeof(expr.attr)
            if isinstance(kind, types.NestedArray):
                array = self._nested_array(kind, self.loadvar(expr.value.name), record.offset(expr.attr))
                return self.context.cast(self.builder, array, kind, resty)
        return super().lower_expr(resty, expr)

    def _steps_through_tuple(self, block: Any) -> bool:
        iterators = (self.typeof(step.value.name) for step in block.find_exprs("iternext"))
        return any(isinstance(getattr(kind, "source_type", kind), types.UniTupleIter) for kind in iterators)

    def _element(self, array: Any, index: Any) -> Any:
        """The address of `array[index]` if that is one element, and no bounds are to be checked. Otherwise None."""
        kind, whole = self.typeof(array.name), self.typeof(index.name)
        parts = list(whole) if isinstance(whole, types.BaseTuple) else [whole]
        is_element = isinstance(kind, types.Array) and len(parts) == kind.ndim
        if self.context.enable_boundscheck or not (is_element and all(isinstance(p, types.Integer) for p in parts)):
            return None
        value = self.loadvar(index.name)
        values = cgutils.unpack_tuple(self.builder, value) if isinstance(whole, types.BaseTuple) else [value]
        places = [self.context.cast(self.builder, *pair, types.intp) for pair in zip(values, parts, strict=True)]
        wraps = any(part.signed for part in parts)
        return item_address(self.context, self.builder, kind, self.loadvar(array.name), places, wraps)

    def _nested_array(self, kind: Any, record: Any, offset: int) -> Any:
        """All of such an array but its address is known from its type."""
        model, struct = self.context.data_model_manager[kind], self.context.get_value_type(kind)
        known = {"nitems": math.prod(kind.shape), "itemsize": kind.strides[-1]}
        known |= {"shape": list(kind.shape), "strides": list(kind.strides)}
        fields: list[Any] = [None] * len(struct.elements)
        for name, value in known.items():
            fields[model.get_field_position(name)] = value
        data = cgutils.get_record_member(self.builder, record, offset, self.context.get_data_type(kind.dtype))
        return self.builder.insert_value(struct(fields), data, model.get_field_position("data"))

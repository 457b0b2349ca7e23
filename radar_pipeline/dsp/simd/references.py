"""Lets kernels hand each other a named tuple of arrays as one pointer.

numba passes tuples by value, at seven or more words for each array. For the bundles of state used here that took a
fifth of the run time and much of the compile time. A reference begins as a `Pinned` argument of the outermost kernel.
A hot loop should read the fields it needs into locals first.
"""

from typing import Any, TypeVar

from numba import types
from numba.core.imputils import impl_ret_borrowed
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import (
    lower_builtin,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
    type_callable,
)

from radar_pipeline.dsp.simd.pointers import element_address, field_address

T = TypeVar("T")


def overwrite(reference: T, bundle: T) -> None:
    """Inside a kernel: set every field behind a reference, from a named tuple of the same type."""


class Reference(types.Type):  # type: ignore[misc]
    """It has the attributes of its bundle. One that is an array can be set to another."""

    def __init__(self, bundle: Any) -> None:
        self.bundle = bundle
        super().__init__(f"&{bundle}")

    @property
    def mangling_args(self) -> tuple[str, tuple[Any, ...]]:
        return f"Reference{self.bundle.instance_class.__name__}", ()

    def field(self, name: str) -> Any:
        """Nested bundles stay references; a tuple of plain numbers is small enough to copy."""
        kind = self.bundle[self.bundle.fields.index(name)]
        is_bundle = isinstance(kind, types.BaseNamedTuple) and not all(isinstance(t, types.Number) for t in kind)
        return Reference(kind) if is_bundle else kind


register_model(Reference)(models.OpaqueModel)  # a bare address


@infer_getattr
class _Attributes(AttributeTemplate):  # type: ignore[misc]
    key = Reference

    def generic_resolve(self, kind: Reference, name: str) -> Any:
        return kind.field(name) if name in kind.bundle.fields else None


def _locate(context: Any, builder: Any, kind: Reference, pointer: Any, name: str) -> Any:
    return field_address(builder, pointer, context.get_value_type(kind.bundle), kind.bundle.fields.index(name))


def _read_field(context: Any, builder: Any, kind: Reference, pointer: Any, name: str) -> Any:
    address, field = _locate(context, builder, kind, pointer, name), kind.field(name)
    if isinstance(field, Reference):
        return builder.bitcast(address, context.get_value_type(field))
    # Where numba counts references, as under a test's plain `njit`, it releases what is returned here.
    return impl_ret_borrowed(context, builder, field, builder.load(address, typ=context.get_value_type(field)))


def _write_field(context: Any, builder: Any, call: Any, values: Any, name: str) -> None:
    (reference_type, value_type), (pointer, value) = call.args, values
    if isinstance(value_type, Reference):  # this would write an address over the bundle's first field
        raise TypeError(f"The field {name} is a bundle, which cannot be set. Use overwrite.")
    builder.store(value, _locate(context, builder, reference_type, pointer, name))


def _type_of_overwrite(reference: Any, bundle: Any) -> Any:
    return types.none if isinstance(reference, Reference) and reference.bundle == bundle else None


def _overwrite(context: Any, builder: Any, call: Any, values: Any) -> Any:
    pointer, bundle = values
    builder.store(bundle, element_address(builder, pointer, context.get_value_type(call.args[1])))
    return context.get_dummy_value()


lower_getattr_generic(Reference)(_read_field)
lower_setattr_generic(Reference)(_write_field)
type_callable(overwrite)(lambda _: _type_of_overwrite)
lower_builtin(overwrite, Reference, types.BaseNamedTuple)(_overwrite)

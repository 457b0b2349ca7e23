"""Lets kernels hand each other a named tuple of arrays as one pointer.

numba passes tuples by value, at seven or more words for each array. For the bundles of state used here that took a
fifth of the run time and much of the compile time. A hot loop should read the fields it needs into locals first.
"""

from typing import Any, TypeVar

from numba import types
from numba.core import cgutils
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

from radar_pipeline.dsp.simd.pointers import field_address

T = TypeVar("T")


def by_reference(bundle: T) -> T:
    """Inside a kernel: a view of `bundle` with the same attributes, valid until that kernel returns.

    An attribute that is an array can be set to another, which the caller's `bundle` does not see.
    """
    return bundle


class _Reference(types.Type):  # type: ignore[misc]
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
        return _Reference(kind) if is_bundle else kind


register_model(_Reference)(models.OpaqueModel)  # a bare address


@infer_getattr
class _Attributes(AttributeTemplate):  # type: ignore[misc]
    key = _Reference

    def generic_resolve(self, kind: _Reference, name: str) -> Any:
        return kind.field(name) if name in kind.bundle.fields else None


def _locate(context: Any, builder: Any, kind: _Reference, pointer: Any, name: str) -> Any:
    return field_address(builder, pointer, context.get_value_type(kind.bundle), kind.bundle.fields.index(name))


def _read_field(context: Any, builder: Any, kind: _Reference, pointer: Any, name: str) -> Any:
    address, field = _locate(context, builder, kind, pointer, name), kind.field(name)
    if isinstance(field, _Reference):
        return builder.bitcast(address, context.get_value_type(field))
    # Where numba counts references, as under a test's plain `njit`, it releases what is returned here.
    return impl_ret_borrowed(context, builder, field, builder.load(address, typ=context.get_value_type(field)))


def _write_field(context: Any, builder: Any, call: Any, values: Any, name: str) -> None:
    (reference_type, value_type), (pointer, value) = call.args, values
    if isinstance(value_type, _Reference):  # this would write an address over the bundle's first field
        raise TypeError(f"The field {name} is a bundle, which cannot be replaced. Set its arrays one by one.")
    builder.store(value, _locate(context, builder, reference_type, pointer, name))


def _make(context: Any, builder: Any, call: Any, values: Any) -> Any:
    return builder.bitcast(cgutils.alloca_once_value(builder, values[0]), context.get_value_type(call.return_type))


lower_getattr_generic(_Reference)(_read_field)
lower_setattr_generic(_Reference)(_write_field)
type_callable(by_reference)(lambda _: lambda bundle: _Reference(bundle))
lower_builtin(by_reference, types.BaseNamedTuple)(_make)

"""References to named tuples, for kernels.

numba passes a tuple as all the words of all its arrays, and copies them wherever the tuple is
named. With a tuple of twenty arrays, most of the time of compiling goes into those copies. A
reference is one pointer, which the optimiser removes again, so the machine code is the same.
"""

import hashlib
from collections.abc import Collection, Mapping
from operator import getitem
from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, lower_getattr_generic, models, register_model

from macmem_env.runtime.jit import intrinsic_or


class ReferenceType(types.Type):
    """It has the `fields` and their `types`, as numba's type of a named tuple has."""

    def __init__(self, target: Any) -> None:
        self.target = target
        self.fields = target.fields
        self.types = target.types
        super().__init__(name=f"Reference({target})")

    @property
    def mangling_args(self) -> tuple[str, tuple[()]]:
        """A short name for the symbols of the compiled code, in place of the type's long one."""
        return f"Reference{hashlib.sha256(self.name.encode()).hexdigest()[:16]}", ()


@register_model(ReferenceType)
class _ReferenceModel(models.PrimitiveModel):
    def __init__(self, manager: Any, reference: ReferenceType) -> None:
        super().__init__(manager, reference, cgutils.voidptr_t)


@infer_getattr
class _TypeOfField(AttributeTemplate):
    key = ReferenceType

    def generic_resolve(self, reference: ReferenceType, name: str) -> Any:
        return dict(zip(reference.fields, reference.types, strict=True)).get(name)


@lower_getattr_generic(ReferenceType)
def _load_field(context: Any, builder: Any, reference: Any, pointer: Any, name: str) -> Any:
    target = _typed_pointer(context, builder, reference, pointer)
    return builder.load(cgutils.gep_inbounds(builder, target, 0, reference.fields.index(name)))


@intrinsic_or(lambda fields: fields)
def by_reference(_typing: Any, fields: Any) -> Any:
    """A reference to a copy of a named tuple, or of another reference's. Its fields read as before.

    The copy belongs to the calling function, which must not return the reference.
    """
    is_reference = isinstance(fields, ReferenceType)
    reference = fields if is_reference else ReferenceType(fields)

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        (value,) = arguments
        if is_reference:
            value = builder.load(_typed_pointer(context, builder, reference, value))
        return builder.bitcast(cgutils.alloca_once_value(builder, value), cgutils.voidptr_t)

    return reference(fields), generate


def row_reader(row_class: Any, rows: Mapping[str, str], singles: Collection[str]) -> Any:
    """Make `read(arrays, index)`, which gives a reference to a new `row_class`.

    Its first field is the index. The others come from the named tuple `arrays`, or a reference to
    one. No compiled helper could do this, since numba returns a record only as a copy.

    Args:
        row_class: A named tuple.
        rows: The fields that are row `index` of an array, each with the name of that array.
        singles: The fields that are the one element of their array. All others are whole arrays.
    """

    def read_in_python(arrays: Any, index: Any) -> Any:
        whole = {name: getattr(arrays, rows.get(name, name)) for name in row_class._fields[1:]}
        elements = {name: whole[name][index] for name in rows}
        elements |= {name: whole[name][0] for name in singles}
        return row_class(index, **(whole | elements))

    @intrinsic_or(read_in_python)
    def read(typing: Any, arrays: Any, index: Any) -> Any:
        getitems = {}  # the signature of each look-up, by the field that it fills
        field_types = [index]
        for name in row_class._fields[1:]:
            field_type = typing.resolve_getattr(arrays, rows.get(name, name))
            if name in rows or name in singles:
                getitems[name] = typing.resolve_function_type(getitem, (field_type, index), {})
                field_type = getitems[name].return_type
            field_types.append(field_type)
        row = types.NamedTuple(field_types, row_class)

        def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            source, position = arguments
            values = [position]
            for name in row_class._fields[1:]:
                array_name = rows.get(name, name)
                load = context.get_getattr(arrays, array_name)
                value = load(context, builder, arrays, source, array_name)
                if signature := getitems.get(name):
                    at = position if name in rows else position.type(0)
                    at = context.cast(builder, at, index, signature.args[1])
                    value = context.get_function(getitem, signature)(builder, (value, at))
                values.append(value)

            target = cgutils.alloca_once(builder, context.get_value_type(row))
            for number, value in enumerate(values):
                builder.store(value, cgutils.gep_inbounds(builder, target, 0, number))
            return builder.bitcast(target, cgutils.voidptr_t)

        return ReferenceType(row)(arrays, index), generate

    return read


def _typed_pointer(context: Any, builder: Any, reference: Any, pointer: Any) -> Any:
    return builder.bitcast(pointer, context.get_value_type(reference.target).as_pointer())

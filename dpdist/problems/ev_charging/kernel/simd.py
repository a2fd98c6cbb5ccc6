"""A numba type for vectors of eight floats, or *lanes*, and its operations.

LLVM vectorises a sum or a minimum only under ``fastmath``, which lets it reorder the terms and
assume that there is no NaN. Spelling the vectors out keeps strict IEEE arithmetic in a fixed
order. ``+``, ``-`` and ``*`` work lane by lane. Arrays are C-contiguous, indices are flat, and
nothing checks bounds.

numba's cache watches only the file of the cached function: after an edit here, touch loops.py.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

WIDTH = 8
_FLOATS = ir.VectorType(ir.DoubleType(), WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(64), WIDTH)
_INDEX = ir.IntType(32)
# Adding this to a float below 2**51 leaves the nearest integer, ties to even, in the low bits.
_ROUNDER = 1.5 * 2.0**52


class _Lanes(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(name="dpdist.Lanes")


class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _FLOATS)


register_model(_Lanes)(_LanesModel)
_LANES = _Lanes()
_ARRAY = None  # in a signature: the argument's own array type


def _instruction(result: Any, *parameters: Any) -> Callable[[Callable[..., Any]], Any]:
    """Turn ``emit(builder, *values)`` into a function for compiled code.

    An array reaches `emit` as the pointer to its data.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any, emit: Any) -> Any:
        arguments = [
            context.make_array(kind)(context, builder, value).data
            if isinstance(kind, types.Array)
            else value
            for kind, value in zip(signature.args, values, strict=True)
        ]
        output = emit(builder, *arguments)
        return context.get_dummy_value() if result == types.void else output

    def decorate(emit: Callable[..., Any]) -> Any:
        def typed(*given: Any) -> Any:
            kinds = [wanted or kind for wanted, kind in zip(parameters, given, strict=True)]
            return result(*kinds), lambda *state: generate(*state, emit=emit)  # type: ignore[misc]

        # numba reads the number of arguments from the typing function's signature.
        by_arity = (
            lambda _, a: typed(a),
            lambda _, a, b: typed(a, b),
            lambda _, a, b, c: typed(a, b, c),
            lambda _, a, b, c, d: typed(a, b, c, d),
        )
        return intrinsic(by_arity[len(parameters) - 1])

    return decorate


def _address(builder: Any, data: Any, index: Any, kind: Any) -> Any:
    return builder.bitcast(builder.gep(data, [index]), kind.as_pointer())


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(_INDEX, len(order))(order))


def _repeat(builder: Any, value: Any, kind: Any) -> Any:
    return _shuffle(builder, builder.insert_element(kind(None), value, _INDEX(0)), [0] * WIDTH)


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _smaller(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


def _fold(builder: Any, vector: Any, combine: Callable[[Any, Any], Any]) -> Any:
    while (half := vector.type.count // 2) > 0:
        low = _shuffle(builder, vector, list(range(half)))
        vector = combine(low, _shuffle(builder, vector, list(range(half, 2 * half))))
    return builder.extract_element(vector, _INDEX(0))


@_instruction(_LANES, types.float64)
def repeat(builder: Any, value: Any) -> Any:
    """`value` in every lane."""
    return _repeat(builder, value, _FLOATS)


@_instruction(_LANES, _ARRAY, types.intp)
def load(builder: Any, data: Any, index: Any) -> Any:
    """The entries from `index` on."""
    return builder.load(_address(builder, data, index, _FLOATS), align=8)


@_instruction(_LANES, _ARRAY, types.intp, types.intp)
def load_some(builder: Any, data: Any, index: Any, count: Any) -> Any:
    """`count` entries from `index` on, at least one, and then zeros. Nothing else is read."""
    vector = _FLOATS(None)
    for lane in range(WIDTH):
        wanted = builder.icmp_signed(">", count, count.type(lane))
        offset = builder.select(wanted, count.type(lane), count.type(0))
        value = builder.load(builder.gep(data, [builder.add(index, offset)]))
        value = builder.select(wanted, value, value.type(0))
        vector = builder.insert_element(vector, value, _INDEX(lane))
    return vector


@_instruction(types.void, _ARRAY, types.intp, _LANES)
def store(builder: Any, data: Any, index: Any, vector: Any) -> None:
    """Overwrite the entries from `index` on."""
    builder.store(vector, _address(builder, data, index, _FLOATS), align=8)


@_instruction(types.void, _ARRAY, types.intp, _LANES, types.int64)
def add_rounded(builder: Any, data: Any, index: Any, vector: Any, count: Any) -> None:
    """Add ``count * rint(vector)`` to the int64 entries from `index` on. Lanes are below 2**51."""
    rounder = _FLOATS([_ROUNDER] * WIDTH)
    shifted = builder.bitcast(builder.fadd(vector, rounder), _INTEGERS)
    steps = builder.sub(shifted, builder.bitcast(rounder, _INTEGERS))
    address = _address(builder, data, index, _INTEGERS)
    steps = builder.mul(steps, _repeat(builder, count, _INTEGERS))
    builder.store(builder.add(builder.load(address, align=8), steps), address, align=8)


@_instruction(types.void, _ARRAY, types.intp)
def prefetch(builder: Any, data: Any, index: Any) -> None:
    """Start to bring an entry into the cache. An index beyond the array is harmless."""
    address = _address(builder, data, index, ir.IntType(8))
    kind = ir.FunctionType(ir.VoidType(), [address.type, _INDEX, _INDEX, _INDEX])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(function, [address, _INDEX(0), _INDEX(2), _INDEX(1)])  # read, into L2, data


@_instruction(_LANES, _LANES, _LANES)
def maximum(builder: Any, a: Any, b: Any) -> Any:
    """The larger of each pair, and `b` where either is NaN."""
    return _larger(builder, a, b)


@_instruction(_LANES, _LANES, _LANES)
def minimum(builder: Any, a: Any, b: Any) -> Any:
    """The smaller of each pair, and `b` where either is NaN."""
    return _smaller(builder, a, b)


@_instruction(_LANES, _LANES, _LANES, _LANES)
def where_positive(builder: Any, test: Any, a: Any, b: Any) -> Any:
    """`a` where `test` is above zero, and `b` elsewhere."""
    return builder.select(builder.fcmp_ordered(">", test, _FLOATS(None)), a, b)


@_instruction(_LANES, _LANES, _LANES)
def equal(builder: Any, a: Any, b: Any) -> Any:
    """One where the lanes are equal, and zero elsewhere."""
    return builder.select(builder.fcmp_ordered("==", a, b), _FLOATS([1.0] * WIDTH), _FLOATS(None))


@_instruction(types.boolean, _LANES)
def any_positive(builder: Any, vector: Any) -> Any:
    """Whether some lane is above zero."""
    bits = builder.bitcast(builder.fcmp_ordered(">", vector, _FLOATS(None)), ir.IntType(WIDTH))
    return builder.icmp_unsigned("!=", bits, bits.type(0))


@_instruction(types.float64, _LANES)
def total(builder: Any, vector: Any) -> Any:
    """The sum of the lanes."""
    return _fold(builder, vector, builder.fadd)


@_instruction(types.float64, _LANES)
def largest(builder: Any, vector: Any) -> Any:
    """The largest lane."""
    return _fold(builder, vector, lambda a, b: _larger(builder, a, b))


@_instruction(types.float64, _LANES)
def smallest(builder: Any, vector: Any) -> Any:
    """The smallest lane."""
    return _fold(builder, vector, lambda a, b: _smaller(builder, a, b))


def _define(operation: Any, name: str) -> None:
    apply = _instruction(_LANES, _LANES, _LANES)(lambda builder, a, b: getattr(builder, name)(a, b))
    overload(operation)(lambda a, b: (lambda a, b: apply(a, b)) if a == b == _LANES else None)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")

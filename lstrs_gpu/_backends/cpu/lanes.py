"""Explicit SIMD, raw pointers and atomics for Numba.

A ``Lanes`` value is 128 bytes of floats, which LLVM splits into whatever registers the
machine has. Writing the lanes out fixes the order of every sum, with no need for fastmath,
and vectorises loops over a number of bands that is known only at run time.
"""

from __future__ import annotations

import sys
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

LANE_BYTES = 128
_I32, _I64 = ir.IntType(32), ir.IntType(64)


class Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        self.count = 8 * LANE_BYTES // dtype.bitwidth
        self.suffix = f"v{self.count}f{dtype.bitwidth}"
        super().__init__(name=f"Lanes({dtype})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.count))


def _call(builder: Any, name: str, returns: Any, *args: Any) -> Any:
    signature = ir.FunctionType(returns, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), args)


def _broadcast(builder: Any, value: Any, count: int) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, count), ir.Undefined)
    first = builder.insert_element(empty, value, _I32(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_I32, count), None))


def _address(context: Any, builder: Any, kind: Lanes, args: Any) -> Any:
    first = builder.gep(args[0], [args[1]])
    return builder.bitcast(first, context.get_value_type(kind).as_pointer())


def _place(context: Any, builder: Any, kind: Lanes, args: Any) -> tuple[Any, Any]:
    """The address of the lanes at an index, and whether all of them lie in [0, end)."""
    address, index, end = _address(context, builder, kind, args), args[1], args[2]
    whole = builder.and_(
        builder.icmp_signed(">=", index, _I64(0)),
        builder.icmp_signed("<=", index, builder.sub(end, _I64(kind.count))),
    )
    return address, whole


def _mask(builder: Any, kind: Lanes, index: Any, end: Any) -> Any:
    steps = ir.Constant(ir.VectorType(_I64, kind.count), list(range(kind.count)))
    indices = builder.add(_broadcast(builder, index, kind.count), steps)
    return builder.icmp_unsigned("<", indices, _broadcast(builder, end, kind.count))


@intrinsic
def pointer(_: Any, address: Any, like: Any) -> Any:
    """The memory at an integer address, with the element type of the array ``like``."""
    kind = types.CPointer(like.dtype)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], context.get_value_type(kind))

    return kind(types.int64, like), generate


@intrinsic
def first_of(_: Any, array: Any) -> Any:
    """A pointer to an array's first element; None for None."""
    if array == types.none:
        return array(array), lambda context, builder, signature, args: args[0]

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.make_array(array)(context, builder, args[0]).data

    return types.CPointer(array.dtype)(array), generate


@intrinsic
def offset(_: Any, base: Any, count: Any) -> Any:
    """A pointer so many elements further on."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.gep(args[0], [args[1]])

    return base(base, types.int64), generate


@intrinsic
def width(_: Any, like: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _I64(Lanes(like.dtype).count)

    return types.int64(like), generate


@intrinsic
def narrow(_: Any, value: Any, like: Any) -> Any:
    """A number in the element type of ``like``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.cast(builder, args[0], value, like.dtype)

    return like.dtype(value, like), generate


@intrinsic
def splat(_: Any, value: Any, like: Any) -> Any:
    kind = Lanes(like.dtype)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _broadcast(builder, context.cast(builder, args[0], value, kind.dtype), kind.count)

    return kind(value, like), generate


def _load(context: Any, builder: Any, kind: Lanes, args: Any, inside: Any = None) -> Any:
    vector = context.get_value_type(kind)
    address, whole = _place(context, builder, kind, args)
    whole = whole if inside is None else builder.or_(inside, whole)
    with builder.if_else(whole, likely=True) as (within, outside):
        with within:
            plain, plain_block = builder.load(address, align=1, typ=vector), builder.block
        with outside:
            mask, zeros = _mask(builder, kind, *args[1:]), ir.Constant(vector, None)
            name = f"llvm.masked.load.{kind.suffix}.p0"
            masked = _call(builder, name, vector, address, _I32(1), mask, zeros)
            masked_block = builder.block
    result = builder.phi(vector)
    result.add_incoming(plain, plain_block)
    result.add_incoming(masked, masked_block)
    return result


def _store(context: Any, builder: Any, kind: Lanes, args: Any, inside: Any = None) -> None:
    address, whole = _place(context, builder, kind, args)
    whole = whole if inside is None else builder.or_(inside, whole)
    with builder.if_else(whole, likely=True) as (within, outside):
        with within:
            builder.store(args[3], address, align=1)
        with outside:
            mask, name = _mask(builder, kind, *args[1:3]), f"llvm.masked.store.{kind.suffix}.p0"
            _call(builder, name, ir.VoidType(), args[3], address, _I32(1), mask)


@intrinsic
def load(_: Any, base: Any, index: Any, end: Any) -> Any:
    """The lanes from ``index`` on. Those outside [0, end) are zero, and are never read."""
    kind = Lanes(base.dtype)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _load(context, builder, kind, args)

    return kind(base, types.int64, types.int64), generate


@intrinsic
def store(_: Any, base: Any, index: Any, end: Any, lanes: Any) -> Any:
    """Write the lanes that fall in [0, end)."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        _store(context, builder, lanes, args)

    return types.void(base, types.int64, types.int64, lanes), generate


@intrinsic
def read(_: Any, base: Any, factors: Any, index: Any, extent: Any) -> Any:
    """As ``load``, times the same lanes of ``factors`` unless that is None.

    ``extent`` is the end, and whether all lanes are known to lie inside. Where that is a constant,
    the tests vanish.
    """
    kind = Lanes(base.dtype)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        end, inside = cgutils.unpack_tuple(builder, args[3])
        found = _load(context, builder, kind, (args[0], args[2], end), inside)
        if factors == types.none:
            return found
        return builder.fmul(found, _load(context, builder, kind, (args[1], args[2], end), inside))

    return kind(base, factors, types.int64, extent), generate


@intrinsic
def write(_: Any, base: Any, index: Any, extent: Any, lanes: Any) -> Any:
    """As ``store``, with the ``extent`` of ``read``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        end, inside = cgutils.unpack_tuple(builder, args[2])
        _store(context, builder, lanes, (*args[:2], end, args[3]), inside)

    return types.void(base, types.int64, extent, lanes), generate


@intrinsic
def load_whole(_: Any, base: Any, index: Any, end: Any) -> Any:
    """As ``load``, where all lanes are known to lie inside."""
    kind = Lanes(base.dtype)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, kind, args)
        return builder.load(address, align=1, typ=context.get_value_type(kind))

    return kind(base, types.int64, types.int64), generate


@intrinsic
def store_whole(_: Any, base: Any, index: Any, end: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[3], _address(context, builder, lanes, args), align=1)

    return types.void(base, types.int64, types.int64, lanes), generate


@intrinsic
def lesser(_: Any, a: Any, b: Any) -> Any:
    """``min`` for two integers, without the function that Numba would compile for it."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.icmp_signed("<", *args), *args)

    return types.int64(types.int64, types.int64), generate


@intrinsic
def gather(_: Any, base: Any, origin: Any, offsets: Any, first: Any) -> Any:
    """Lane j is base[origin + offsets[first + j]]."""
    kind = Lanes(base.dtype)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        source, table = builder.gep(args[0], [args[1]]), builder.gep(args[2], [args[3]])
        result = ir.Constant(context.get_value_type(kind), ir.Undefined)
        for lane in range(kind.count):
            offset = builder.sext(builder.load(builder.gep(table, [_I64(lane)])), _I64)
            value = builder.load(builder.gep(source, [offset]))
            result = builder.insert_element(result, value, _I32(lane))
        return result

    return kind(base, types.int64, offsets, types.int64), generate


@intrinsic
def prefetch(_: Any, base: Any, index: Any) -> Any:
    """Ask for one set of lanes to be brought to the second cache. Any address is safe."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        start = builder.bitcast(builder.gep(args[0], [args[1]]), ir.IntType(8).as_pointer())
        for line in range(0, LANE_BYTES, 64):
            address = builder.gep(start, [_I64(line)])
            _call(builder, "llvm.prefetch.p0", ir.VoidType(), address, _I32(0), _I32(2), _I32(1))

    return types.void(base, types.int64), generate


@intrinsic
def add(_: Any, a: Any, b: Any) -> Any:
    return a(a, a), lambda context, builder, signature, args: builder.fadd(*args)


@intrinsic
def sub(_: Any, a: Any, b: Any) -> Any:
    return a(a, a), lambda context, builder, signature, args: builder.fsub(*args)


@intrinsic
def div(_: Any, a: Any, b: Any) -> Any:
    return a(a, a), lambda context, builder, signature, args: builder.fdiv(*args)


@intrinsic
def mul(_: Any, a: Any, b: Any) -> Any:
    return a(a, a), lambda context, builder, signature, args: builder.fmul(*args)


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c, in one instruction where the machine has it."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _call(builder, f"llvm.fmuladd.{a.suffix}", args[0].type, *args)

    return a(a, a, a), generate


@intrinsic
def total(_: Any, lanes: Any) -> Any:
    """The sum of the lanes, pairwise and in float64."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value, count = args[0], lanes.count
        if lanes.dtype.bitwidth < 64:
            value = builder.fpext(value, ir.VectorType(ir.DoubleType(), count))
        while count > 1:
            count //= 2
            picks = [
                ir.Constant(ir.VectorType(_I32, count), list(range(first, first + count)))
                for first in (0, count)
            ]
            value = builder.fadd(*(builder.shuffle_vector(value, value, pick) for pick in picks))
        return builder.extract_element(value, _I32(0))

    return types.float64(lanes), generate


@intrinsic
def folded_product(_: Any, a: Any, b: Any) -> Any:
    """The two halves of a 128-bit product, xored: a strong hash in two instructions."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        wide = ir.IntType(128)
        product = builder.mul(*(builder.zext(arg, wide) for arg in args))
        return builder.trunc(builder.xor(product, builder.lshr(product, wide(64))), _I64)

    return types.uint64(types.uint64, types.uint64), generate


@intrinsic
def observe(_: Any, base: Any, index: Any) -> Any:
    """Read a counter, and see all that was written before it was published."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load_atomic(builder.gep(args[0], [args[1]]), "acquire", 8, typ=_I64)

    return types.int64(base, types.int64), generate


@intrinsic
def publish(_: Any, base: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.atomic_rmw("xchg", builder.gep(args[0], [args[1]]), args[2], "release")

    return types.void(base, types.int64, types.int64), generate


@intrinsic
def yield_core(_: Any) -> Any:
    name = "SwitchToThread" if sys.platform == "win32" else "sched_yield"
    return types.int32(), lambda context, builder, signature, args: _call(builder, name, _I32)

"""Short float32 vectors for numba kernels, held in registers.

numba's own vectoriser reloads and stores an accumulator on every pass over a neighbour.
These LLVM vectors stay in registers, and LLVM lowers them to whatever the processor has.
Arrays are C-contiguous, float32 unless said, and addressed by unchecked flat index. Widths are constants.

numba's cache notices changes to a kernel's own file alone: clear `__pycache__` after editing this one.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, njit, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

intrinsic: Any = extending.intrinsic  # callers leave out the first argument, which mypy cannot know
_FLOAT, _INT = ir.FloatType(), ir.IntType(32)


def allocating_kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile without the GIL, cached on disk where some cache folder can be written."""
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return njit(cache=True, **options)(function)
    except RuntimeError:
        return njit(**options)(function)


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """A kernel that makes no arrays, and so counts no references: threads would fight over the counts."""
    return allocating_kernel(function, _nrt=False, **options)


def summing_kernel(function: Callable[..., Any]) -> Any:
    """A kernel whose sums may be reordered, so that they vectorise."""
    return kernel(function, fastmath={"reassoc", "contract"})


inlined: Any = njit(inline="always", error_model="numpy")


class _Lanes(types.Type):
    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(name=f"Lanes({width})")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: _Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(_FLOAT, lanes.width))


def _address(context: Any, builder: Any, signature: Any, args: Any, element: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, args[0])
    index = context.cast(builder, args[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(array.data, [index]), element.as_pointer())


def _is_flat(array: Any, dtype: Any = types.float32) -> bool:
    return isinstance(array, types.Array) and array.dtype == dtype and array.layout == "C"


def _shuffle(builder: Any, vector: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INT, len(picks)), picks))


def _as_vector(context: Any, builder: Any, value: Any, kind: Any, width: int) -> Any:
    if isinstance(kind, _Lanes):
        return value
    single = ir.Constant(ir.VectorType(_FLOAT, 1), None)
    single = builder.insert_element(single, context.cast(builder, value, kind, types.float32), _INT(0))
    return _shuffle(builder, single, [0] * width)


def _elementwise(emit: Callable[..., Any], *kinds: Any) -> Any:
    """Signature and code of an operation on vectors, with scalar arguments broadcast."""
    lanes = next(kind for kind in kinds if isinstance(kind, _Lanes))

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(args, signature.args, strict=True)
        return emit(builder, *(_as_vector(context, builder, *pair, lanes.width) for pair in pairs))

    return lanes(*kinds), generate


def _multiply_add(builder: Any, a: Any, b: Any, c: Any) -> Any:
    name = f"llvm.fmuladd.v{a.type.count}f32"
    function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(a.type, [a.type] * 3), name)
    return builder.call(function, [a, b, c])


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


@intrinsic(prefer_literal=True)
def zeros(_: Any, width: Any) -> Any:
    if not isinstance(width, types.IntegerLiteral):
        return None
    vector = ir.VectorType(_FLOAT, width.literal_value)
    return _Lanes(width.literal_value)(width), lambda *_: ir.Constant(vector, None)


@intrinsic(prefer_literal=True)
def load(_: Any, array: Any, index: Any, width: Any) -> Any:
    if not (_is_flat(array) and isinstance(width, types.IntegerLiteral)):
        return None
    vector = ir.VectorType(_FLOAT, width.literal_value)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args, vector), align=4)

    return _Lanes(width.literal_value)(array, index, width), generate


@intrinsic(prefer_literal=True)
def differences(_: Any, values: Any, members: Any, index: Any, centres: Any, width: Any) -> Any:
    """values[members[index + j]] - centres[j], taken in float64. A negative member reads values[0]."""
    flat = all(map(_is_flat, (values, members, centres), (types.float64, types.int32, types.float64)))
    if not (flat and isinstance(width, types.IntegerLiteral)):
        return None
    count = width.literal_value
    doubles = ir.VectorType(ir.DoubleType(), count)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        source, picks, middle = (
            context.make_array(signature.args[at])(context, builder, args[at]).data for at in (0, 1, 3)
        )
        picks = builder.gep(picks, [context.cast(builder, args[2], signature.args[2], types.intp)])
        picked = ir.Constant(doubles, None)
        for lane in map(_INT, range(count)):
            member = builder.load(builder.gep(picks, [lane]))
            member = builder.select(builder.icmp_signed("<", member, member.type(0)), member.type(0), member)
            picked = builder.insert_element(picked, builder.load(builder.gep(source, [member])), lane)
        middle = builder.load(builder.bitcast(middle, doubles.as_pointer()), align=8)
        return builder.fptrunc(builder.fsub(picked, middle), ir.VectorType(_FLOAT, count))

    return _Lanes(count)(values, members, index, centres, width), generate


@intrinsic(prefer_literal=True)
def present(_: Any, members: Any, index: Any, width: Any) -> Any:
    """1 where members[index + j] >= 0, else 0."""
    if not (_is_flat(members, types.int32) and isinstance(width, types.IntegerLiteral)):
        return None
    count = width.literal_value
    integers = ir.VectorType(_INT, count)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        picks = builder.load(_address(context, builder, signature, args, integers), align=4)
        inside = builder.icmp_signed(">=", picks, ir.Constant(integers, None))
        return builder.uitofp(inside, ir.VectorType(_FLOAT, count))

    return _Lanes(count)(members, index, width), generate


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    if not _is_flat(array):
        return None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args, args[2].type), align=4)

    return types.void(array, index, value), generate


@intrinsic
def stream(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Store a whole, aligned cache line past the cache. Call `fence` before another thread reads it."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        stored = builder.store(args[2], _address(context, builder, signature, args, args[2].type), align=64)
        stored.set_metadata("nontemporal", builder.module.add_metadata([_INT(1)]))

    return types.void(array, index, value), generate


@intrinsic
def fence(_: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.fence("seq_cst")

    return types.void(), generate


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Ask for the cache line of `array[index]`. An index out of range is harmless."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, signature, args, ir.IntType(8))
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INT, _INT, _INT])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _INT(0), _INT(2), _INT(1)])

    return types.void(array, index), generate


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c"""
    return _elementwise(_multiply_add, a, b, c)


@intrinsic
def maximum(_: Any, a: Any, b: Any) -> Any:
    return _elementwise(_larger, a, b)


@intrinsic
def above(_: Any, a: Any, b: Any) -> Any:
    """1 where a > b, else 0."""
    return _elementwise(lambda builder, a, b: builder.uitofp(builder.fcmp_ordered(">", a, b), a.type), a, b)


@intrinsic
def total(_: Any, lanes: Any) -> Any:
    """The sum of the lanes, by halves."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = args[0]
        while (width := vector.type.count) > 1:
            halves = (range(width // 2), range(width // 2, width))
            vector = builder.fadd(*(_shuffle(builder, vector, list(half)) for half in halves))
        return builder.extract_element(vector, _INT(0))

    return types.float32(lanes), generate


@intrinsic
def exp_minus(_: Any, u: Any) -> Any:
    """exp(-u) for u >= 0, to 3e-6. It is 0 past u = 30, which keeps slow subnormal numbers out."""

    def emit(builder: Any, u: Any) -> Any:
        def constant(value: float) -> Any:
            return ir.Constant(u.type, [value] * u.type.count)

        # exp(-u) = 2^k 2^f, with k whole and |f| <= 1/2. Adding 1.5 * 2^23 leaves k in the low bits.
        integers = ir.VectorType(_INT, u.type.count)
        power = builder.fmul(u, constant(-1.4426950408889634))
        shifted = builder.fadd(power, constant(12582912.0))
        fraction = builder.fsub(power, builder.fsub(shifted, constant(12582912.0)))
        series = constant(_EXP2_SERIES[-1])
        for coefficient in _EXP2_SERIES[-2::-1]:
            series = _multiply_add(builder, series, fraction, constant(coefficient))
        exponent = builder.shl(builder.bitcast(shifted, integers), ir.Constant(integers, [23] * u.type.count))
        value = builder.bitcast(builder.add(builder.bitcast(series, integers), exponent), u.type)
        return builder.select(builder.fcmp_ordered("<", u, constant(30.0)), value, constant(0.0))

    return _elementwise(emit, u)


# ln(2)^k / k!: the Taylor series of 2^f
_EXP2_SERIES = (1.0, 0.6931471806, 0.2402265070, 0.05550410866, 0.009618129108, 0.001333355815, 1.540353e-4)


def _define_operator(symbol: Callable[..., Any], instruction: str) -> None:
    """Typed and lowered directly: an `overload` would be compiled anew for each pair of types."""

    def result(a: Any, b: Any) -> Any:
        return next((kind for kind in (a, b) if isinstance(kind, _Lanes)), None)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        code = _elementwise(lambda builder, a, b: getattr(builder, instruction)(a, b), *signature.args)[1]
        return code(context, builder, signature, args)

    type_callable(symbol)(lambda _: result)
    for kinds in ((_Lanes, _Lanes), (_Lanes, types.Number), (types.Number, _Lanes)):
        lower_builtin(symbol, *kinds)(generate)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")

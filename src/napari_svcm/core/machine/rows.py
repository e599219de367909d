"""Sums over the rows of a panel: the inner loops that the time goes to."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features

from napari_svcm.core.machine.lanes import (
    FLOAT,
    as_vector,
    fence,
    fma,
    inlined,
    inner_kernel,
    intrinsic,
    is_flat,
    kernel,
    load,
    multiply_add,
    prefetch,
    store,
    stream,
    summing_kernel,
    total,
    zeros,
)
from napari_svcm.core.machine.panels import Panels

_LINE = ir.VectorType(FLOAT, 16)
MOST_LINES = 12 if "+avx512f" in get_host_cpu_features() else 6  # of sums that fit in the registers
_RUN_VALUES = 3200  # of a panel in one run of neighbours, which then fits the first cache with the sums
_ROWS_AHEAD = 8
CACHED_VALUES = 4_000_000  # a larger panel will have left the cache by the next step


@intrinsic
def _accumulate(_: Any, panel: Any, members: Any, weights: Any, slots: Any, rows: Any, span: Any) -> Any:
    """Add a run of neighbours to some cache lines of `rows`, held in registers meanwhile.

    `slots` is the run's (start, stop, step). `span` is the row's place in `rows`, the first column, the
    number of lines, and 0 unless the sum is added on. Each number of lines needs a loop of its own, and
    these are written in LLVM's terms because numba takes seconds over so many.
    """
    if not (is_flat(members, types.int32) and all(map(is_flat, (panel, weights, rows)))):
        return None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        source, near, factors, target = (
            context.make_array(signature.args[at])(context, builder, args[at]) for at in (0, 1, 2, 4)
        )
        start, stop, step = cgutils.unpack_tuple(builder, args[3])
        to, column, lines, adding = cgutils.unpack_tuple(builder, args[5])

        def lines_of(array: Any, index: Any, count: int) -> list[Any]:
            first = builder.gep(array.data, [builder.add(index, column)])
            first = builder.bitcast(first, _LINE.as_pointer())
            return [builder.gep(first, [index.type(line)]) for line in range(count)]

        def add(totals: list[Any], member: Any, slot: Any) -> None:
            factor = builder.load(builder.gep(factors.data, [slot]))
            factor = as_vector(context, builder, factor, types.float32, 16)
            row = builder.mul(member, builder.extract_value(source.shape, 1))
            for kept_sum, line in zip(totals, lines_of(source, row, len(totals)), strict=True):
                after = multiply_add(builder, factor, builder.load(line, align=4), builder.load(kept_sum))
                builder.store(after, kept_sum)

        def run(count: int) -> None:
            kept = lines_of(target, to, count)
            totals = [cgutils.alloca_once(builder, _LINE, zfill=True) for _ in kept]
            with builder.if_then(builder.icmp_signed("!=", adding, adding.type(0))):
                for kept_sum, line in zip(totals, kept, strict=True):
                    builder.store(builder.load(line, align=4), kept_sum)
            with cgutils.for_range_slice(builder, start, stop, step) as (slot, _):
                member = builder.sext(builder.load(builder.gep(near.data, [slot])), slot.type)
                with builder.if_then(builder.icmp_signed(">=", member, slot.type(0)), likely=True):
                    add(totals, member, slot)
            for kept_sum, line in zip(totals, kept, strict=True):
                builder.store(builder.load(kept_sum), line, align=4)

        for count in range(1, MOST_LINES + 1):
            with builder.if_then(builder.icmp_signed("==", lines, lines.type(count))):
                run(count)

    three, four = types.UniTuple(types.intp, 3), types.UniTuple(types.intp, 4)
    return types.void(panel, members, weights, three, rows, four), generate


@inner_kernel
def _sum_rows(panel: Any, members: Any, weights: Any, slots: Any, rows: Any, row: int, count: int) -> None:
    for column in range(0, count, 16 * MOST_LINES):
        lines = min((count - column) // 16, MOST_LINES)
        _accumulate(panel, members, weights, slots, rows, (row * rows.shape[1], column, lines, 0))


@inlined
def sum_rows(panel: Any, members: Any, weights: Any, slots: Any, rows: Any, row: int, count: int) -> None:
    """Put in `rows[row, :count]` the sum of weights[k] panel[members[k]], over k in `range(*slots)`.

    Negative members are skipped.
    """
    span = np.int64(slots[0]), np.int64(slots[1]), np.int64(slots[2])  # constants would each be compiled for
    _sum_rows(panel, members, weights, span, rows, np.int64(row), np.int64(count))


@inner_kernel
def sum_lanes(
    panel: Any, members: Any, weights: Any, end: int, wanted: int, rows: Any, count: int, adding: int
) -> None:
    """`sum_rows` for each row j whose bit is set in `wanted`, over k in `range(j, end, len(rows))`.

    The rows take turns, a run of neighbours at a time, so that the neighbours they share are still cached.
    """
    lanes = len(rows)
    run = _RUN_VALUES // count * lanes
    for start in range(0, end, run):
        for lane in range(lanes):
            for column in range(0, count if wanted >> lane & 1 else 0, 16 * MOST_LINES):
                slots, lines = (
                    (start + lane, min(start + run, end), lanes),
                    min((count - column) // 16, MOST_LINES),
                )
                _accumulate(
                    panel,
                    members,
                    weights,
                    slots,
                    rows,
                    (lane * rows.shape[1], column, lines, adding + start),
                )


@inlined
def copy_row(source: np.ndarray, row: int, target: np.ndarray, to: int) -> None:
    """Call `fence` before another thread reads the target."""
    width = source.shape[1]
    for column in range(0, width, 16):
        values = load(source, row * width + column, 16)
        if target.size > CACHED_VALUES:
            stream(target, to * width + column, values)
        else:
            store(target, to * width + column, values)


@kernel
def project_out(
    old: np.ndarray, first: int, vectors: np.ndarray, dots: int, factors: np.ndarray, new: np.ndarray
) -> None:
    """For the rows from `first`, add to `factors` their products with the first `dots` of `vectors`.

    Then, unless `new` is empty, put there each row less its `factors @ vectors`: all in one pass.
    """
    width, large = old.shape[1], new.size > CACHED_VALUES
    for k in range(len(factors)):
        row = (first + k) * width
        for j in range(dots):
            products = zeros(16)
            for column in range(0, width, 16):
                products = fma(load(old, row + column, 16), load(vectors, j * width + column, 16), products)
            factors[k, j] += total(products)
        for column in range(0, width if new.size else 0, 16):
            prefetch(old, row + _ROWS_AHEAD * width + column)
            fitted = zeros(16)
            for j in range(len(vectors)):
                fitted = fma(factors[k, j], load(vectors, j * width + column, 16), fitted)
            if large:
                stream(new, row + column, load(old, row + column, 16) - fitted)
            else:
                store(new, row + column, load(old, row + column, 16) - fitted)
    fence()


@summing_kernel
def _add_products(one: np.ndarray, other: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    for d in range(len(one)):
        products = 0.0
        for i in range(len(weights)):
            products += weights[i] * one[d, i] * other[d, i]
        out[d] += products


def weighted_products(one: Panels, other: Panels, weights: np.ndarray, chunk: slice) -> np.ndarray:
    """sum_i weights_i one_i(d) other_i(d), in float64 so that nearly collinear terms can be told apart."""
    out = np.zeros(chunk.stop - chunk.start)
    for left, right, part in zip(one.parts, other.parts, one.split(weights), strict=True):
        _add_products(left[chunk], right[chunk], part, out)
    return out

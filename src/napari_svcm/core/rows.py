"""Sums over the rows of a panel: the inner loops that the time goes to."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from napari_svcm.core.lanes import (
    FLOAT,
    as_vector,
    inner_kernel,
    intrinsic,
    is_flat,
    multiply_add,
    summing_kernel,
)
from napari_svcm.core.panels import Panels

_LINE = ir.VectorType(FLOAT, 16)
_MOST_LINES = 6  # of sums that fit in the registers


@intrinsic
def _accumulate(_: Any, sums: Any, slots: Any, rows: Any, to: Any, column: Any, lines: Any) -> Any:
    """Add a run of neighbours to `lines` cache lines of `rows[to + column:]`, held in registers meanwhile.

    `slots` is the run's (start, stop, step). The first run starts from 0. Each number of lines needs
    a loop of its own, and these are written in LLVM's terms because numba takes seconds over so many.
    """
    if not (is_flat(sums[0], types.int32) and all(map(is_flat, (*sums[1:3], *sums[4:], rows)))):
        return None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        fields = zip(sums, cgutils.unpack_tuple(builder, args[0]), strict=True)
        members, weights, other_weights, both, one, other = (
            context.make_array(kind)(context, builder, value) if isinstance(kind, types.Array) else value
            for kind, value in fields
        )
        start, stop, step = cgutils.unpack_tuple(builder, args[1])
        target = context.make_array(rows)(context, builder, args[2])

        def lines_of(array: Any, index: Any, count: int) -> list[Any]:
            first = builder.gep(array.data, [builder.add(index, args[4])])
            first = builder.bitcast(first, _LINE.as_pointer())
            return [builder.gep(first, [index.type(line)]) for line in range(count)]

        def add(totals: list[Any], panel: Any, member: Any, factors: Any, slot: Any) -> None:
            factor = builder.load(builder.gep(factors.data, [slot]))
            factor = as_vector(context, builder, factor, types.float32, 16)
            row = builder.mul(member, builder.extract_value(one.shape, 1))
            for total, line in zip(totals, lines_of(panel, row, len(totals)), strict=True):
                after = multiply_add(builder, factor, builder.load(line, align=4), builder.load(total))
                builder.store(after, total)

        def run(count: int) -> None:
            kept = lines_of(target, args[3], count)
            totals = [cgutils.alloca_once(builder, _LINE, zfill=True) for _ in kept]
            with builder.if_then(builder.icmp_signed(">=", start, step)):
                for total, line in zip(totals, kept, strict=True):
                    builder.store(builder.load(line, align=4), total)
            with cgutils.for_range_slice(builder, start, stop, step) as (slot, _):
                member = builder.sext(builder.load(builder.gep(members.data, [slot])), slot.type)
                with builder.if_then(builder.icmp_signed(">=", member, slot.type(0)), likely=True):
                    add(totals, one, member, weights, slot)
                    with builder.if_then(both):
                        add(totals, other, member, other_weights, slot)
            for total, line in zip(totals, kept, strict=True):
                builder.store(builder.load(total), line, align=4)

        for count in range(1, _MOST_LINES + 1):
            with builder.if_then(builder.icmp_signed("==", args[5], args[5].type(count))):
                run(count)

    return types.void(sums, types.UniTuple(types.intp, 3), rows, types.intp, types.intp, types.intp), generate


@inner_kernel
def combine(sums: Any, neighbours: int, run: int, wanted: int, rows: np.ndarray, count: int) -> None:
    """Fill the first `count` columns of `rows` with weighted sums of a panel's rows, or of two panels'.

    `sums` is (members, weights, other_weights, both, one, other). Row j is filled if bit j of `wanted`
    is set. Over k in j, j + len(rows), ... it adds weights[k] one[members[k]] and, with `both`,
    other_weights[k] other[members[k]]. Negative members are skipped.

    The rows take turns, `run` neighbours at a time, so that the neighbours they share are still cached.
    """
    lanes = len(rows)
    for start in range(0, neighbours, run):
        for lane in range(lanes):
            slots = start * lanes + lane, min(start + run, neighbours) * lanes, lanes
            for column in range(0, count if wanted >> lane & 1 else 0, 16 * _MOST_LINES):
                lines = min((count - column) // 16, _MOST_LINES)
                _accumulate(sums, slots, rows, lane * rows.shape[1], column, lines)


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

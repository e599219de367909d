"""The inner loop of `reach`: a row is summed, measured and written without leaving the registers."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from napari_svcm.core.machine.gathers import TILE
from napari_svcm.core.machine.lanes import FLOAT, INT, Dot, as_vector, intrinsic, is_flat, multiply_add
from napari_svcm.core.machine.rows import CACHED_VALUES, MOST_LINES

_LINE = ir.VectorType(FLOAT, 16)


@intrinsic
def next_row(
    _: Any, panel: Any, members: Any, weights: Any, source: Any, out: Any, subject_weights: Any, place: Any
) -> Any:
    """S = sum_k weights[k] panel[members[k]], over a tile's k = lane, lane + TILE, ..., in some columns.

    `place` is the lane, the row d, the first column, the number of cache lines (at most `MOST_LINES`), and
    0 unless products are wanted. Returns the weighted sums of S^2 and of S source[d]. S goes to `out[d]`
    unless that is empty: call `fence` before another thread reads it.
    """
    if not (
        is_flat(members, types.int32) and all(map(is_flat, (panel, weights, source, out, subject_weights)))
    ):
        return None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        rows, near, factors, first, target, subjects = (
            context.make_array(signature.args[at])(context, builder, args[at]) for at in range(6)
        )
        lane, d, column, lines, with_products = cgutils.unpack_tuple(builder, args[6])
        width, index = builder.extract_value(rows.shape, 1), lane.type
        squares, products = Dot(builder), Dot(builder)

        def lines_of(array: Any, row: Any, count: int) -> list[Any]:
            start = builder.gep(array.data, [builder.add(builder.mul(row, width), column)])
            start = builder.bitcast(start, _LINE.as_pointer())
            return [builder.gep(start, [index(line)]) for line in range(count)]

        def loaded(array: Any, row: Any, count: int) -> list[Any]:
            return [builder.load(line, align=4) for line in lines_of(array, row, count)]

        def summed(count: int) -> list[Any]:
            totals = [cgutils.alloca_once(builder, _LINE, zfill=True) for _ in range(count)]
            with cgutils.for_range_slice(builder, lane, near.nitems, index(TILE)) as (slot, _):
                member = builder.sext(builder.load(builder.gep(near.data, [slot])), index)
                factor = builder.load(builder.gep(factors.data, [slot]))
                factor = as_vector(context, builder, factor, types.float32, 16)
                for kept, line in zip(totals, loaded(rows, member, count), strict=True):
                    builder.store(multiply_add(builder, factor, line, builder.load(kept)), kept)
            return [builder.load(kept) for kept in totals]

        def write(sums: list[Any]) -> None:
            large = builder.icmp_signed(">", target.nitems, index(CACHED_VALUES))
            pairs = list(zip(sums, lines_of(target, d, len(sums)), strict=True))
            with builder.if_else(large) as (past_cache, cached):
                with past_cache:
                    for pair in pairs:
                        stored = builder.store(*pair, align=64)
                        stored.set_metadata("nontemporal", builder.module.add_metadata([INT(1)]))
                    # Or LLVM would merge the two branches' stores, and drop the hint.
                    builder.asm(ir.FunctionType(ir.VoidType(), []), "", "~{memory}", [], side_effect=True)
                with cached:
                    for pair in pairs:
                        builder.store(*pair, align=4)

        def run(count: int) -> None:
            sums = summed(count)
            with builder.if_then(builder.icmp_signed(">", target.nitems, index(0))):
                write(sums)
            for line, weight in zip(sums, loaded(subjects, index(0), count), strict=True):
                squares.add(line, line, weight)
            with builder.if_then(builder.icmp_signed("!=", with_products, index(0))):
                for three in zip(
                    sums, loaded(first, d, count), loaded(subjects, index(0), count), strict=True
                ):
                    products.add(*three)

        for count in range(1, MOST_LINES + 1):
            with builder.if_then(builder.icmp_signed("==", lines, index(count))):
                run(count)
        return context.make_tuple(builder, signature.return_type, [squares.total(), products.total()])

    arguments = panel, members, weights, source, out, subject_weights, types.UniTuple(types.intp, 5)
    return types.UniTuple(types.float64, 2)(*arguments), generate

"""Sums over the rows of a panel: the inner loops that the time goes to."""

from typing import Any

import numpy as np

from napari_svcm.core.lanes import fma, inlined, kernel, load, store, summing_kernel, zeros
from napari_svcm.core.panels import Panels


def _columns(left: int, right: int) -> Any:
    """Code for `left + right` adjacent columns, which stay in registers over a run of neighbours."""

    @inlined
    def accumulate(sums: Any, slots: Any, rows: np.ndarray, to: int, column: int) -> None:
        members, weights, other_weights, both, one, other = sums
        slot, stop, lanes = np.uint64(slots[0]), np.uint64(slots[1]), np.uint64(slots[2])
        first, second = zeros(left), zeros(right)
        if slot >= lanes:
            first, second = load(rows, to + column, left), load(rows, to + column + left, right)
        while slot < stop:
            if members[slot] >= 0:
                at = members[slot] * one.shape[1] + column
                first = fma(weights[slot], load(one, at, left), first)
                second = fma(weights[slot], load(one, at + left, right), second)
                if both:
                    first = fma(other_weights[slot], load(other, at, left), first)
                    second = fma(other_weights[slot], load(other, at + left, right), second)
            slot += lanes
        store(rows, to + column, first)
        store(rows, to + column + left, second)

    return accumulate


# LLVM splits vectors well only where the width is a power of two, hence the pairs.
_96, _80, _64 = _columns(64, 32), _columns(64, 16), _columns(32, 32)
_48, _32, _16 = _columns(32, 16), _columns(16, 16), _columns(8, 8)


@kernel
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
            to = lane * rows.shape[1]
            for column in range(0, count if wanted >> lane & 1 else 0, 96):
                remaining = count - column
                if remaining >= 96:
                    _96(sums, slots, rows, to, column)
                elif remaining == 80:
                    _80(sums, slots, rows, to, column)
                elif remaining == 64:
                    _64(sums, slots, rows, to, column)
                elif remaining == 48:
                    _48(sums, slots, rows, to, column)
                elif remaining == 32:
                    _32(sums, slots, rows, to, column)
                else:
                    _16(sums, slots, rows, to, column)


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

"""Sums over the rows of a panel: the inner loops that the time goes to."""

from typing import Any

import numpy as np

from napari_svcm.core.lanes import fma, inlined, kernel, load, store, summing_kernel, zeros
from napari_svcm.core.panels import Panels


def _columns(left: int, right: int) -> Any:
    """Code for `left + right` adjacent columns, which stay in registers over the neighbours."""

    @inlined
    def accumulate(
        members: Any, weights: Any, count: int, both: bool, one: Any, other: Any, column: int, row: Any
    ) -> None:
        first, second = zeros(left), zeros(right)
        for k in range(np.uint64(count)):
            at = members[k] * len(row) + column
            first = fma(weights[0, k], load(one, at, left), first)
            second = fma(weights[0, k], load(one, at + left, right), second)
            if both:
                first = fma(weights[1, k], load(other, at, left), first)
                second = fma(weights[1, k], load(other, at + left, right), second)
        store(row, column, first)
        store(row, column + left, second)

    return accumulate


# LLVM splits vectors well only where the width is a power of two, hence the pairs.
_96, _80, _64 = _columns(64, 32), _columns(64, 16), _columns(32, 32)
_48, _32, _16 = _columns(32, 16), _columns(16, 16), _columns(8, 8)


@kernel
def combine(members: Any, weights: Any, count: int, both: bool, one: Any, other: Any, row: Any) -> None:
    """row = sum_k weights[0, k] one[members[k]], plus with `both` the same of `weights[1]` and `other`."""
    for column in range(0, len(row), 96):
        remaining = len(row) - column
        if remaining >= 96:
            _96(members, weights, count, both, one, other, column, row)
        elif remaining == 80:
            _80(members, weights, count, both, one, other, column, row)
        elif remaining == 64:
            _64(members, weights, count, both, one, other, column, row)
        elif remaining == 48:
            _48(members, weights, count, both, one, other, column, row)
        elif remaining == 32:
            _32(members, weights, count, both, one, other, column, row)
        else:
            _16(members, weights, count, both, one, other, column, row)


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

"""One step of multiscale adaptive smoothing (MASS; Zhu, Fan and Kong 2014, section 2.2.2).

With b the least-squares map, B and V the last step's estimate and variance, and m the neighbours of d:

    u_m  = (B(m) - B(d))^2 / (C_n V(d))
    w_m  = (1 - dist_m / h)+ K(u_m) / Z,   where Z makes them sum to 1
    B'   = sum_m w_m b(m)
    g_m  = -2 (1 - dist_m / h)+ K'(u_m) / Z * (b(m) - B') (B(m) - B(d)) / (C_n V(d))
    U'_i = sum_m w_m F_i(m) - sum_m g_m (U_i(m) - U_i(d))
    V'   = sum_i weight_i U'_i^2 + sum_m w_m^2 noise(m)

U_i is subject i's influence on the estimate. The paper's method has g = 0; the calibrated one no noise term.
"""

from typing import Any, NamedTuple

import numpy as np

from napari_svcm.core.domain import Neighbourhood
from napari_svcm.core.lanes import above, exp_minus, fma, inlined, kernel, load, maximum, store, total, zeros
from napari_svcm.core.rows import combine

LANES = 8
LEAST_VARIANCE = 1e-30  # a sandwich variance can be 0, where the subjects who count all agree


class Step(NamedTuple):
    number: int
    radius: float
    similarity_scale: float  # C_n
    plateau: bool  # K(u) = min(1, 2(1 - u))+ in place of exp(-u)
    stop_at: float  # C_s; infinite where the stop rule is off
    carry: bool  # whether the weights' own noise counts: g


class Maps(NamedTuple):
    """(N,) each, for one term. A step writes the last three."""

    raw: np.ndarray
    raw_variance: np.ndarray
    noise: np.ndarray  # empty for none
    beta: np.ndarray
    variance: np.ndarray
    next_beta: np.ndarray
    next_variance: np.ndarray  # summed over the panels
    last_step: np.ndarray  # int8: the last step that a location has taken


@inlined
def weigh(d: int, near: Neighbourhood, step: Step, maps: Maps, members: np.ndarray, work: np.ndarray) -> Any:
    """List d's neighbours in `members`, with w in `work[0]` and -g in `work[1]`. Returns their count and B'.

    d itself comes first. Differences are taken in float64, so a large offset costs no precision.
    """
    size = work.shape[1]
    centre, base = maps.beta[d], near.base[d]
    count = np.uint64(0)
    for k in range(np.uint64(near.first[d]), np.uint64(near.last[d])):
        if near.distances[k] >= step.radius:
            break
        m = near.lookup[np.uint64(base + near.offsets[k])]
        if m >= 0:
            members[count] = m
            work[0, count] = near.distances[k]
            work[1, count] = maps.beta[np.uint64(m)] - centre
            work[2, count] = maps.raw[np.uint64(m)] - centre
            count += np.uint64(1)
    found = np.int64(count)
    store(work, found, zeros(LANES) + 2 * step.radius)
    store(work, size + found, zeros(LANES))
    store(work, 2 * size + found, zeros(LANES))

    sharpness = np.float32(1 / (step.similarity_scale * maps.variance[d] + LEAST_VARIANCE))
    weight_sum, raw_sum = zeros(LANES), zeros(LANES)
    for k in range(0, found, LANES):
        closeness = maximum(1 - load(work, k, LANES) * (1 / step.radius), 0)
        gap = load(work, size + k, LANES)
        u = gap * gap * sharpness
        if step.plateau:
            weight = closeness * maximum(1 - maximum(2 * u - 1, 0), 0)
            slope = closeness * above(u, 0.5) * above(1, u) * 2
        else:
            weight = closeness * exp_minus(u)
            slope = weight
        store(work, k, weight)
        store(work, size + k, slope * gap)
        weight_sum = weight_sum + weight
        raw_sum = fma(weight, load(work, 2 * size + k, LANES), raw_sum)

    normaliser = np.float32(1) / total(weight_sum)
    shift = total(raw_sum) * normaliser
    carried = zeros(LANES)
    for k in range(0, found, LANES):
        pull = load(work, size + k, LANES) * (shift - load(work, 2 * size + k, LANES))
        pull = pull * (np.float32(2) * sharpness * normaliser)
        store(work, k, load(work, k, LANES) * normaliser)
        store(work, size + k, pull)
        carried = carried + pull
    work[1, 0] = -total(carried)
    return found, centre + shift


@inlined
def stops(d: int, beta: float, step: Step, maps: Maps) -> bool:
    """Whether d has stopped already, or stops now because `beta` strays too far from least squares."""
    strayed = (maps.raw[d] - beta) ** 2 > step.stop_at * maps.raw_variance[d]
    return strayed or maps.last_step[d] < step.number - 1


@kernel
def advance(
    locations: np.ndarray,
    near: Neighbourhood,
    longest: int,
    step: Step,
    maps: Maps,
    source: np.ndarray,
    influence: np.ndarray,
    next_influence: np.ndarray,
    weights: np.ndarray,
    first_panel: bool,
) -> None:
    """Take the step at `locations`, for one panel of F (`source`) and U (`influence`)."""
    width = source.shape[1]
    members = np.empty(longest, np.int64)
    work = np.empty((3, longest + LANES), np.float32)
    row = np.empty(width, np.float32)
    both = step.carry and step.number > 1
    for d in locations:
        count, beta = weigh(d, near, step, maps, members, work)
        if stops(d, beta, step, maps):
            maps.next_beta[d], maps.next_variance[d] = maps.beta[d], maps.variance[d]
            for column in range(0, width, 16):
                store(next_influence, d * width + column, load(influence, d * width + column, 16))
            continue
        variance = 0.0 if first_panel else maps.next_variance[d]
        if first_panel and maps.noise.size:
            for k in range(count):
                variance += work[0, k] ** 2 * maps.noise[members[k]]
        if step.carry and step.number == 1:  # U is still F
            for k in range(count):
                work[0, k] += work[1, k]
        combine(members, work, count, both, source, influence, row)
        for column in range(0, width, 16):
            values = load(row, column, 16)
            store(next_influence, d * width + column, values)
            variance += total(values * values * load(weights, column, 16))
        maps.next_beta[d], maps.next_variance[d], maps.last_step[d] = beta, variance, step.number


@kernel
def weight_table(locations: np.ndarray, near: Neighbourhood, longest: int, step: Step, maps: Maps) -> Any:
    """Each location's w and neighbours, a row each, nearest first and padded with zeros."""
    weights = np.zeros((len(locations), longest), np.float32)
    members = np.zeros((len(locations), longest), np.int64)
    work = np.empty((3, longest + LANES), np.float32)
    for i in range(len(locations)):
        count, _ = weigh(locations[i], near, step, maps, members[i], work)
        for k in range(count):
            weights[i, k] = work[0, k]
    return weights, members

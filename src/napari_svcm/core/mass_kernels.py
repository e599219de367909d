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
from napari_svcm.core.lanes import (
    above,
    exp_minus,
    fence,
    fma,
    inlined,
    kernel,
    load,
    maximum,
    prefetch,
    store,
    stream,
    total,
    zeros,
)
from napari_svcm.core.rows import combine

LANES = 8  # locations weighed together
GLIMPSE = 32  # subjects summed before a location is judged against the floor
_CACHED_VALUES = 4_000_000  # a larger panel will have left the cache by the next step
LEAST_VARIANCE = 1e-30  # a sandwich variance can be 0, where the subjects who count all agree


class Step(NamedTuple):
    number: int
    radius: float
    similarity_scale: float  # C_n
    plateau: bool  # K(u) = min(1, 2(1 - u))+ in place of exp(-u)
    stop_at: float  # C_s; infinite where the stop rule is off
    carry: bool  # whether the weights' own noise counts: g
    # For a last step where only |B' - null| / sqrt(V') >= floor matters. A few subjects give a lower bound
    # on V', and a location that cannot reach the floor gets an infinite V' without the rest being summed.
    floor: float = 0.0
    null: float = 0.0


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


class Room(NamedTuple):
    """One thread's working arrays. Neighbour k of the location in lane j is at k * LANES + j."""

    members: np.ndarray
    weights: np.ndarray  # first the distances, then w
    pulls: np.ndarray  # first B(m) - B(d), then -g
    raws: np.ndarray  # b(m) - B(d)
    counts: np.ndarray  # by lane, like the next
    shifts: np.ndarray  # first 1 / (C_n V(d)), then B' - B(d)
    row: np.ndarray

    @classmethod
    def sized(cls, neighbours: int, width: int = 0) -> "Room":
        weights, pulls, raws = np.zeros((3, neighbours * LANES), np.float32)
        by_lane = np.zeros(LANES, np.int64), np.zeros(LANES, np.float32)
        return cls(
            np.zeros(len(weights), np.int64), weights, pulls, raws, *by_lane, np.empty(width, np.float32)
        )


@inlined
def _gather(locations: np.ndarray, near: Neighbourhood, step: Step, maps: Maps, room: Room) -> int:
    """List the neighbours of up to LANES locations, each itself first. Returns the longest list's length.

    Differences are taken in float64, so that a large offset costs no precision.
    """
    members, distances, gaps, raws, counts, shifts, _ = room
    far, longest = np.float32(step.radius), 0
    for lane in range(LANES):
        d = np.uint64(locations[min(lane, len(locations) - 1)])
        centre, base, slot = maps.beta[d], near.base[d], np.uint64(lane)
        for k in range(np.uint64(near.first[d]), np.uint64(near.last[d])):
            if near.distances[k] >= far:
                break
            m = near.lookup[np.uint64(base + near.offsets[k])]
            if m >= 0:
                members[slot], distances[slot] = m, near.distances[k]
                gaps[slot] = maps.beta[np.uint64(m)] - centre
                raws[slot] = maps.raw[np.uint64(m)] - centre
                slot += np.uint64(LANES)
        counts[lane] = slot // np.uint64(LANES)
        shifts[lane] = 1 / (step.similarity_scale * maps.variance[d] + LEAST_VARIANCE)
        longest = max(longest, counts[lane])
    for lane in range(LANES):
        for k in range(counts[lane], longest):
            slot = np.uint64(k * LANES + lane)
            distances[slot], gaps[slot], raws[slot] = 2 * far, 0, 0
    return longest


@inlined
def _weigh(locations: np.ndarray, near: Neighbourhood, step: Step, maps: Maps, room: Room) -> None:
    """Fill the room with w, -g and B' - B(d). A location has a lane to itself, so no sum crosses lanes."""
    end = _gather(locations, near, step, maps, room) * LANES
    _, weights, pulls, raws, _, shifts, _ = room
    sharpness = load(shifts, 0, LANES)
    weight_sum, raw_sum = zeros(LANES), zeros(LANES)
    for k in range(0, end, LANES):
        closeness = maximum(1 - load(weights, k, LANES) * (1 / step.radius), 0)
        gap = load(pulls, k, LANES)
        u = gap * gap * sharpness
        if step.plateau:
            weight = closeness * maximum(1 - maximum(2 * u - 1, 0), 0)
            slope = closeness * above(u, 0.5) * above(1, u) * 2
        else:
            weight = closeness * exp_minus(u)
            slope = weight
        store(weights, k, weight)
        store(pulls, k, slope * gap)
        weight_sum = weight_sum + weight
        raw_sum = fma(weight, load(raws, k, LANES), raw_sum)

    normaliser = 1 / weight_sum
    shift, carried = raw_sum * normaliser, zeros(LANES)
    for k in range(0, end, LANES):
        pull = load(pulls, k, LANES) * (shift - load(raws, k, LANES)) * (2 * sharpness * normaliser)
        store(weights, k, load(weights, k, LANES) * normaliser)
        store(pulls, k, pull)
        carried = carried - pull
    store(pulls, 0, carried)  # the U_i(d) in every g term
    store(shifts, 0, shift)
    if step.carry and step.number == 1:  # U is still F, so one sum serves for both
        for k in range(0, end, LANES):
            store(weights, k, load(weights, k, LANES) + load(pulls, k, LANES))


@inlined
def _weighted_squares(row: np.ndarray, weights: np.ndarray, count: int) -> float:
    """Summed a cache line at a time, so that the way the subjects are cut into panels changes nothing."""
    squares = 0.0
    for column in range(0, count, 16):
        values = load(row, column, 16)
        squares += total(values * values * load(weights, column, 16))
    return squares


@inlined
def _fetch_ahead(members: np.ndarray, slots: Any, source: np.ndarray, influence: np.ndarray) -> None:
    """The rows just past the last neighbour's are the ones that no earlier location has brought in."""
    last = 0
    for slot in range(*slots):
        last = max(last, members[np.uint64(slot)])
    for at in range((last + 4) * source.shape[1], (last + 5) * source.shape[1], 16):
        prefetch(source, at)
        prefetch(influence, at)


@kernel
def advance(
    locations: np.ndarray,
    near: Neighbourhood,
    step: Step,
    maps: Maps,
    source: np.ndarray,
    influence: np.ndarray,
    next_influence: np.ndarray,
    subject_weights: np.ndarray,
    first_panel: bool,
    room: Room,
) -> None:
    """Take the step at `locations`, for one panel of F (`source`) and U (`influence`)."""
    width, both, row = source.shape[1], step.carry and step.number > 1, room.row
    large = source.size > _CACHED_VALUES
    sums = (room.members, room.weights, room.pulls, both, source, influence)
    for start in range(0, len(locations), LANES):
        tile = locations[start : start + LANES]
        _weigh(tile, near, step, maps, room)
        for lane in range(len(tile)):
            d, slots = tile[lane], (lane, room.counts[lane] * LANES, LANES)
            beta = maps.beta[d] + room.shifts[lane]
            strayed = (maps.raw[d] - beta) ** 2 > step.stop_at * maps.raw_variance[d]
            if strayed or maps.last_step[d] < step.number - 1:
                maps.next_beta[d], maps.next_variance[d] = maps.beta[d], maps.variance[d]
                for column in range(d * width, (d + 1) * width, 16):
                    store(next_influence, column, load(influence, column, 16))
                continue
            maps.next_beta[d], maps.last_step[d] = beta, step.number
            variance = 0.0 if first_panel else maps.next_variance[d]
            if first_panel and maps.noise.size:
                for slot in range(*slots):
                    variance += room.weights[slot] ** 2 * maps.noise[room.members[slot]]
            if large and step.floor == 0:
                _fetch_ahead(room.members, slots, source, influence)
            for count in (min(GLIMPSE, width) if step.floor > 0 else 0, width):
                if count:
                    combine(sums, slots, row, count)
                    known = variance + _weighted_squares(row, subject_weights, count)
                    if (beta - step.null) ** 2 < step.floor**2 * known:
                        known = np.inf
                        break
            maps.next_variance[d] = known
            for column in range(0, width if known < np.inf else 0, 16):
                if large:
                    stream(next_influence, d * width + column, load(row, column, 16))
                else:
                    store(next_influence, d * width + column, load(row, column, 16))
    fence()


@kernel
def tabulate_weights(
    locations: np.ndarray, near: Neighbourhood, step: Step, maps: Maps, room: Room, weights: Any, members: Any
) -> None:
    """Write each location's w and neighbours into a row of `weights` and `members`, nearest first."""
    for start in range(0, len(locations), LANES):
        tile = locations[start : start + LANES]
        _weigh(tile, near, step, maps, room)
        for lane in range(len(tile)):
            for k in range(room.counts[lane]):
                weights[start + lane, k] = room.weights[k * LANES + lane]
                members[start + lane, k] = room.members[k * LANES + lane]

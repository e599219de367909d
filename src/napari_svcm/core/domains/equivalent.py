"""The coefficients c of the local linear fit on a grid, from the kernel-weighted moments of the mask."""

from collections.abc import Sequence
from itertools import product

import numpy as np
from scipy import sparse

from napari_svcm.core.domains.local_plane import solve_plane
from napari_svcm.core.machine.job import Job, chunks
from napari_svcm.core.machine.lanes import kernel

Taps = tuple[np.ndarray, np.ndarray, np.ndarray]  # a separable kernel along x, y and z

_SLAB_VOXELS = 1 << 16
_SHORT_AXIS = 48  # up to here, building a sparse matrix takes longer than using a dense one
# The powers of the offsets along x, y and z, in the order that `solve_plane` takes their sums.
_POWERS = (
    (0, 0, 0),
    (1, 0, 0),
    (0, 1, 0),
    (0, 0, 1),
    (2, 0, 0),
    (1, 1, 0),
    (1, 0, 1),
    (0, 2, 0),
    (0, 1, 1),
    (0, 0, 2),
)


def equivalent_kernels(
    index: np.ndarray, kernels: Sequence[Taps], slices: np.ndarray, job: Job
) -> np.ndarray:
    """(kernels, N, 4), for the locations that `index` numbers. It is 0 but at the x in `slices`."""
    nx, ny, nz = index.shape
    if nx == 1 and ny > 1:  # a 2D image is cut into slabs along y
        swapped = [(y, x, z) for x, y, z in kernels]
        return equivalent_kernels(index.reshape(ny, 1, nz), swapped, np.arange(ny), job).take(
            [0, 2, 1, 3], axis=2
        )
    matrices = [list(map(_moment_matrices, taps, index.shape)) for taps in kernels]
    out = np.zeros((len(kernels), index.max() + 1, 4), np.float32)

    def work(task: tuple[int, slice]) -> None:
        number, slab = task[0], slices[task[1]]
        (over_x, over_y, over_z), reach = matrices[number], len(kernels[number][0]) // 2
        reached = slice(max(slab[0] - reach, 0), min(slab[-1] + reach + 1, nx))
        inside = (index[reached] >= 0).reshape(-1, ny * nz).astype(float)
        # Each axis comes first in its turn: (x, y, z), then (y, z, x), then (z, x, y).
        planes = [(matrix[slab][:, reached] @ inside).T.reshape(ny, -1) for matrix in over_x]
        lines = {
            (x, y): (over_y[y] @ planes[x]).T.reshape(nz, -1).copy() for x in range(3) for y in range(3 - x)
        }
        sums = tuple((over_z[z] @ lines[x, y]).ravel() for x, y, z in _POWERS)
        _solve_planes(index[slab].transpose(2, 0, 1).ravel(), sums, out[number])

    with job.part(0, 1, width=0):
        job.map(work, list(product(range(len(kernels)), chunks(len(slices), _SLAB_VOXELS // (ny * nz)))))
    return out


def _moment_matrices(taps: np.ndarray, size: int) -> list[sparse.csr_array] | list[np.ndarray]:
    """The sums along one axis of k(o), k(o) o and k(o) o^2."""
    offsets = np.arange(len(taps)) - len(taps) // 2
    if size <= _SHORT_AXIS:
        apart = np.arange(size) - np.arange(size)[:, None]
        weights = np.pad(taps, size)[apart + size + len(taps) // 2]
        return [weights * apart**power for power in range(3)]
    columns = np.arange(size)[:, None] + offsets
    within = (columns >= 0) & (columns < size)
    layout = columns[within], np.append(0, np.cumsum(within.sum(axis=1)))
    return [
        sparse.csr_array(
            (np.broadcast_to(taps * offsets**power, within.shape)[within], *layout), (size, size)
        )
        for power in range(3)
    ]


@kernel
def _solve_planes(index: np.ndarray, sums: tuple[np.ndarray, ...], out: np.ndarray) -> None:
    total, x, y, z, xx, xy, xz, yy, yz, zz = sums
    for at in range(len(index)):
        if index[at] >= 0:
            c = solve_plane(total[at], x[at], y[at], z[at], xx[at], xy[at], xz[at], yy[at], yz[at], zz[at])
            for j in range(4):
                out[index[at], j] = c[j]

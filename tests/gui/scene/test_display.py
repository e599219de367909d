"""Geometry: what is drawn where, for every way of storing a volume."""

import numpy as np
import pytest
from nibabel.affines import apply_affine
from scipy.spatial.transform import Rotation

from napari_svcm.data.space import Grid, Surface
from napari_svcm.errors import InputError
from napari_svcm.gui.scene.canvas.display import MeshDisplay, PictureDisplay, display_of


def random_grid(seed):
    """Any flips, order of axes and voxel size; tilted for odd seeds."""
    rng = np.random.default_rng(seed)
    affine = np.eye(4)
    axes = np.eye(3)[rng.permutation(3)] * rng.choice([-1, 1], 3) * rng.uniform(1, 4, 3)
    affine[:3, :3] = Rotation.from_rotvec(rng.normal(size=3) * 0.4 * (seed % 2)).as_matrix() @ axes
    affine[:3, 3] = rng.normal(size=3) * 40
    return Grid(tuple(rng.integers(3, 12, 3).tolist()), affine)


@pytest.mark.parametrize("seed", range(30))
def test_every_voxel_is_drawn_at_its_own_place_and_comes_back(seed):
    grid = random_grid(seed)
    display, numbers = display_of(grid), np.arange(grid.size, dtype=np.float32).reshape(grid.shape)
    shown, placement = display.shown(numbers), display.placement()
    cells = np.argwhere(np.isfinite(shown))
    world = cells * placement["scale"] + placement["translate"]
    drawn = np.stack(np.unravel_index(shown[tuple(cells.T)].astype(int), grid.shape), axis=1)
    assert np.abs(apply_affine(np.linalg.inv(grid.affine), world[:, ::-1]) - drawn).max() <= 0.5 + 1e-6
    assert min(placement["scale"]) > 0
    assert np.array_equal(display.restored(shown), numbers)
    for axis in range(3):
        assert np.isfinite(np.moveaxis(shown, axis, 0)).any(axis=(1, 2)).all(), "a blank slice"
    for cell, point in list(zip(cells, world, strict=True))[::17]:
        assert display.location(point) == shown[tuple(cell)]
    assert [display.location(display.world(each)) for each in range(0, grid.size, 7)] == list(
        range(0, grid.size, 7)
    )
    assert display.location(world.max(axis=0) + 50) is None


def test_a_tilt_from_rounding_changes_nothing():
    affine = np.diag([2.0, 2, 2, 1])
    affine[0, 1] = 1e-6
    assert display_of(Grid((9, 8, 7), affine)).shape == (7, 8, 9)


def test_a_2d_nifti_keeps_its_plane():
    sagittal = np.array([[0, 0, 1, 30], [2, 0, 0, 0], [0, 2, 0, 0], [0, 0, 0, 1.0]])
    display = display_of(Grid((5, 4), sagittal, {"sform_code": 2}))
    image = np.arange(20.0).reshape(5, 4)
    assert display.shape == (4, 5, 1)
    assert display.world(7).tolist() == [6, 2, 30]
    assert np.array_equal(display.restored(display.shown(image)), image)


def test_pictures_are_shown_as_they_are():
    for grid in (Grid((5, 4), np.eye(4)), Grid((3, 5, 4), np.eye(4), {"raster": True, "sized": False})):
        display = display_of(grid)
        assert isinstance(display, PictureDisplay)
        assert (display.shape, display.unit) == (grid.shape, "px")
    fine = display_of(Grid((5, 4), np.diag([5e-4, 5e-4, 1, 1]), {"raster": True, "sized": True}))
    assert fine.placement()["scale"] == (0.5, 0.5)
    assert fine.location((1.0, 1.5)) == 2 * 4 + 3


def two_sheets():
    triangle = np.array([[0, 0, 0], [0, 10, 0], [0, 0, 10.0]])
    vertices = np.concatenate([triangle - (5, 0, 0), triangle + np.array([5, 0, 0])])
    return Surface(vertices, np.array([[0, 1, 2], [3, 4, 5]]), (("left", 3), ("right", 3)))


def test_a_click_on_a_mesh_finds_the_near_side():
    display, near_anterior_corner = MeshDisplay(two_sheets()), (1, 8, 0)
    assert display.location(near_anterior_corner, (0, 0, 1)) == 1
    assert display.location(near_anterior_corner, (0, 0, -1)) == 4
    assert MeshDisplay(two_sheets(), part=1).location(near_anterior_corner, (0, 0, 1)) == 4
    assert display.location((20, 20, 0), (0, 0, 1)) is None


def test_another_mesh_must_have_the_same_vertices():
    mesh = two_sheets()
    with pytest.raises(InputError, match="has 3 vertices, and the result has 6"):
        MeshDisplay(mesh).drawn_on(Surface(mesh.vertices[:3], mesh.faces[:1], (("left", 3),)))
    overlapping = Surface(mesh.vertices * (-1, 1, 1), mesh.faces, mesh.parts)
    drawn = MeshDisplay(mesh).drawn_on(overlapping)
    assert drawn.positions[:3, 0].max() <= drawn.positions[3:, 0].min()

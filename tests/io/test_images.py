import gzip
import shutil
import threading
import time
import tracemalloc

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import scipy.io
import tifffile
from cohort_files import AFFINE, SHAPE, covariates, restored, save_nifti, stack, volumes, write_cohort
from PIL import Image

import napari_svcm as svcm
from napari_svcm.io.images import open_image, read_image, write_image


def saver(kind, **header):
    def save(path, array):
        nib.save(kind(array, AFFINE, kind.header_class(**header) if header else None, dtype=np.float32), path)

    return save


def renamed(ending):
    def save(path, array):
        save_nifti(path.with_name(f"new{ending}"), array).rename(path)

    return save


STORAGE = {
    "nii": (".nii", save_nifti),
    "bz2": (".nii.bz2", save_nifti),
    "nifti-2": (".nii.gz", saver(nib.Nifti2Image)),
    "pair by img": (".img", saver(nib.Nifti1Pair)),
    "pair by hdr": (".hdr", saver(nib.Nifti1Pair)),
    "compressed pair": (".img.gz", saver(nib.Nifti1Pair)),
    "upper-case pair": (".IMG", saver(nib.Nifti1Pair)),
    "big-endian": (".nii", saver(nib.Nifti1Image, endianness=">")),
    "big-endian nifti-2": (".nii", saver(nib.Nifti2Image, endianness=">")),
    "mgh": (".mgh", lambda path, array: nib.save(nib.MGHImage(array, AFFINE), path)),
    "mgz": (".mgz", lambda path, array: nib.save(nib.MGHImage(array, AFFINE), path)),
    "upper case": (".NII.GZ", renamed(".nii.gz")),
    "compressed under a plain name": (".nii", renamed(".nii.gz")),
    "plain under a compressed name": (".nii.gz", renamed(".nii")),
    "float64": (".nii", lambda path, array: save_nifti(path, array.astype(float))),
    "fourth axis of 1": (".nii", lambda path, array: save_nifti(path, array[..., None])),
}


@pytest.mark.parametrize("storage", STORAGE)
def test_every_storage_gives_the_same_numbers(tmp_path, storage):
    ending, save = STORAGE[storage]
    cohort = svcm.read_cohort(write_cohort(tmp_path, save=save, ending=ending))
    np.testing.assert_array_equal(stack(cohort), volumes())
    np.testing.assert_allclose(cohort.space.affine, AFFINE, atol=1e-5)
    assert cohort.warnings == ()
    assert cohort.values.dtype == np.float32


def test_header_extensions_and_several_gzip_members_are_passed(tmp_path):
    image = nib.Nifti1Image(volumes()[0], AFFINE)
    image.header.extensions.append(nib.nifti1.Nifti1Extension("comment", b"x" * 100))
    content = image.to_bytes()
    (tmp_path / "a.nii.gz").write_bytes(gzip.compress(content[:700]) + gzip.compress(content[700:]))
    np.testing.assert_array_equal(read_image(tmp_path / "a.nii.gz")[0], volumes()[0])


@pytest.mark.parametrize("mat", [False, True])
def test_analyze_has_nibabels_geometry_and_warns(tmp_path, mat):
    def save(path, array):
        nib.save(nib.Spm2AnalyzeImage(array, AFFINE), path)
        if mat:
            scipy.io.savemat(path.with_suffix(".mat"), {"M": AFFINE})
        else:
            path.with_suffix(".mat").unlink()

    cohort = svcm.read_cohort(write_cohort(tmp_path, save=save, ending=".img"))
    np.testing.assert_allclose(cohort.space.affine, nib.load(tmp_path / "images/sub-01.img").affine)
    np.testing.assert_array_equal(stack(cohort), volumes())
    assert ["left and right" in warning for warning in cohort.warnings] == [True]


@pytest.mark.parametrize(("slope", "intercept"), [(0.01, -3), (1e-4, 1e4), (0, 7), (np.nan, np.nan)])
def test_scaled_integers_agree_with_nibabel_and_keep_their_noise(tmp_path, slope, intercept):
    def save(path, array):
        header = nib.Nifti1Image(array, AFFINE).header
        header["scl_slope"], header["scl_inter"], header["vox_offset"] = slope, intercept, 352
        path.write_bytes(header.binaryblock + bytes(4) + array.tobytes("F"))

    cohort = svcm.read_cohort(write_cohort(tmp_path, (volumes() * 100).astype(np.int16), save, ".nii"))
    expected = np.stack([nib.load(tmp_path / name).get_fdata() for name in cohort.table["image"]])
    np.testing.assert_allclose(stack(cohort), expected, rtol=0, atol=1e-5 * expected.std())


@pytest.mark.parametrize("ending", [".nii", ".nii.gz", ".mgz"])
def test_one_4d_file(tmp_path, ending):
    path = tmp_path / f"all{ending}"
    nib.save(nib.Nifti1Image(np.moveaxis(volumes(), 0, -1), AFFINE), path)
    cohort = svcm.read_cohort(covariates(), path)
    np.testing.assert_array_equal(stack(cohort), volumes())
    for row in (5, 2, 7, 0):
        np.testing.assert_array_equal(cohort.image(row), volumes()[row])
    stages = []
    with pytest.raises(svcm.InputError, match="8 images, but the table has 6 rows"):
        svcm.read_cohort(covariates(6), path, progress=lambda stage, _: stages.append(stage))
    assert "Reading images" not in stages


@pytest.mark.parametrize("masked", [False, True])
def test_a_4d_file_past_the_memory_limit_is_never_held_whole(tmp_path, masked):
    images = volumes(100, (30, 30, 30))
    save_nifti(tmp_path / "all.nii", np.moveaxis(images, 0, -1))
    (tmp_path / "all.nii.gz").write_bytes(gzip.compress((tmp_path / "all.nii").read_bytes(), 0))
    mask = np.ones(images.shape[1:]) if masked else None
    svcm.read_cohort(covariates(100), tmp_path / "all.nii")  # imports are not counted
    tracemalloc.start()
    cohort = svcm.read_cohort(covariates(100), tmp_path / "all.nii.gz", mask, memory=0.001, scratch=tmp_path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < images.nbytes / 3
    np.testing.assert_array_equal(stack(cohort), images)


@pytest.mark.parametrize(
    ("order", "flips"), [((0, 1, 2), (-1, 1, 1)), ((2, 0, 1), (1, 1, 1)), ((1, 2, 0), (-1, 1, -1))]
)
def test_an_image_or_mask_stored_another_way_is_reoriented(tmp_path, order, flips):
    table = write_cohort(tmp_path)
    nib.save(restored(nib.Nifti1Image(volumes()[3], AFFINE), order, flips), tmp_path / "images/sub-04.nii.gz")
    mask = volumes()[0] > -0.5
    nib.save(restored(nib.Nifti1Image(mask.astype(np.uint8), AFFINE), order, flips), tmp_path / "mask.nii")
    cohort = svcm.read_cohort(table, mask=tmp_path / "mask.nii")
    np.testing.assert_array_equal(cohort.values, volumes()[:, mask])
    assert cohort.warnings == ()


def test_tiny_differences_of_affine_and_a_fourth_axis_of_1_are_accepted(tmp_path):
    table = write_cohort(tmp_path)
    nudged = AFFINE + 1e-5 * (np.arange(4) < 3)[:, None]
    save_nifti(tmp_path / "images/sub-03.nii.gz", volumes()[2][..., None], nudged)
    np.testing.assert_array_equal(stack(svcm.read_cohort(table)), volumes())


@pytest.mark.parametrize("subject", ["sub-01", "sub-05"])
def test_a_shifted_or_reshaped_image_is_the_one_refused(tmp_path, subject):
    table, path = write_cohort(tmp_path), tmp_path / f"images/{subject}.nii.gz"
    save_nifti(path, volumes()[0], nib.affines.from_matvec(np.eye(3), [0, 3, 0]) @ AFFINE)
    with pytest.raises(svcm.InputError, match=rf"^\S+{subject}.nii.gz is not on the grid.* 3 mm"):
        svcm.read_cohort(table)
    save_nifti(path, volumes()[0][1:])
    with pytest.raises(svcm.InputError, match=rf"^\S+{subject}.nii.gz .*6 x 6 x 5, not 7 x 6 x 5"):
        svcm.read_cohort(table)


def test_a_mask_at_another_resolution_is_resampled(tmp_path):
    mask = volumes()[0] > 0
    fine = np.kron(mask, np.ones((3, 3, 3), np.float32))
    fine[fine == 0] = np.nan
    affine = AFFINE @ nib.affines.from_matvec(np.eye(3) / 3, [-1 / 3] * 3)
    nib.save(restored(nib.Nifti1Image(fine, affine), (1, 0, 2), (-1, 1, 1)), tmp_path / "mask.nii")
    cohort = svcm.read_cohort(write_cohort(tmp_path), mask=tmp_path / "mask.nii")
    np.testing.assert_array_equal(cohort.mask, mask)
    assert "nearest neighbour" in cohort.warnings[0]


def test_a_mask_that_is_elsewhere_or_not_binary(tmp_path):
    table = write_cohort(tmp_path)
    far = nib.affines.from_matvec(np.eye(3), [500, 0, 0]) @ AFFINE
    with pytest.raises(svcm.InputError, match=r"far\.nii is empty"):
        svcm.read_cohort(table, mask=save_nifti(tmp_path / "far.nii", np.ones(SHAPE), far))
    cohort = svcm.read_cohort(table, mask=save_nifti(tmp_path / "grey.nii", np.abs(volumes()[0]) / 9))
    assert "not binary" in cohort.warnings[0]


def test_sform_wins_and_both_forms_are_written_back(tmp_path):
    qform = nib.affines.from_matvec(nib.eulerangles.euler2mat(0.3), [5, 0, 0]) @ AFFINE
    image = nib.Nifti1Image(volumes()[0], AFFINE)
    image.set_qform(qform, "scanner")
    image.set_sform(AFFINE, "mni")
    nib.save(image, tmp_path / "in.nii")
    array, grid, warnings = read_image(tmp_path / "in.nii")
    assert "qform and the sform differ" in warnings[0]
    write_image(tmp_path / "out.nii.gz", array, grid)
    header = nib.load(tmp_path / "out.nii.gz").header
    np.testing.assert_allclose(header.get_qform(), qform, atol=1e-4)
    np.testing.assert_array_equal(header.get_sform(), AFFINE)
    assert (header["qform_code"], header["sform_code"]) == (1, 4)


@pytest.mark.parametrize("codes", [(2, 0), (0, 1), (0, 0)])
@pytest.mark.parametrize(("unit", "mm"), [("mm", 1), ("micron", 1e-3)])
def test_oblique_geometry_is_saved_unchanged_and_unscaled(tmp_path, codes, unit, mm):
    affine = nib.affines.from_matvec(nib.eulerangles.euler2mat(0.3, 0.2, 0.1)) @ AFFINE
    image = nib.Nifti1Image(volumes()[0], None, dtype=np.int16)
    image.header.set_qform(affine, codes[1])
    image.header.set_sform(affine, codes[0])
    image.header.set_xyzt_units(unit)
    nib.save(image, tmp_path / "in.nii")
    array, grid, warnings = read_image(tmp_path / "in.nii")
    np.testing.assert_allclose(grid.edges, np.array([2, 2.5, 3]) * mm, rtol=1e-5)
    assert bool(warnings) == (codes == (0, 0))
    write_image(tmp_path / "out.nii", array, grid)
    before, after = nib.load(tmp_path / "in.nii"), nib.load(tmp_path / "out.nii")
    np.testing.assert_allclose(after.affine, before.affine, atol=1e-5)
    np.testing.assert_allclose(after.get_fdata(), before.get_fdata(), atol=1e-6)
    assert (after.get_data_dtype(), after.dataobj.slope, after.dataobj.inter) == (np.float32, 1, 0)
    assert after.header.get_xyzt_units()[0] == unit


@pytest.mark.parametrize("slow_disk", [False, True])
def test_all_bad_files_are_listed_at_once(tmp_path, monkeypatch, slow_disk):
    monkeypatch.setattr("napari_svcm.io.sources._SLOW_SECONDS", 0 if slow_disk else np.inf)
    table, folder = write_cohort(tmp_path), tmp_path / "images"
    (folder / "sub-01.nii.gz").unlink()
    (folder / "sub-03.nii.gz").write_bytes((folder / "sub-03.nii.gz").read_bytes()[:-200])
    (folder / "sub-04.nii.gz").write_text("no image")
    (folder / "sub-06.nii.gz").write_bytes(gzip.decompress((folder / "sub-06.nii.gz").read_bytes())[:-4])
    save_nifti(folder / "sub-07.nii.gz", np.zeros((*SHAPE, 2)))
    with pytest.raises(svcm.InputError, match="5 images cannot be used") as refusal:
        svcm.read_cohort(table)
    assert [f"sub-0{row}" in str(refusal.value) for row in range(1, 9)] == [1, 0, 1, 1, 0, 1, 1, 0]


def test_threads_take_over_the_headers_of_a_slow_disk_and_keep_their_order(tmp_path, monkeypatch):
    table, openers = write_cohort(tmp_path), set()
    expected = svcm.read_cohort(table).values

    def slowly(path, **options):
        openers.add(threading.current_thread())
        time.sleep(0.01)
        return open_image(path, **options)

    monkeypatch.setattr("napari_svcm.io.sources.open_image", slowly)
    np.testing.assert_array_equal(svcm.read_cohort(table, threads=2).values, expected)
    assert openers > {threading.current_thread()}


@pytest.mark.parametrize("series", [False, True])
def test_a_flipped_bit_fails_the_checksum(tmp_path, series):
    table = write_cohort(tmp_path, volumes(8, (40, 40, 40)))
    path = tmp_path / "images/sub-02.nii.gz"
    if series:
        path = save_nifti(tmp_path / "all.nii.gz", np.moveaxis(volumes(8, (40, 40, 40)), 0, -1))
    content = bytearray(gzip.compress(gzip.decompress(path.read_bytes()), 0))  # stored, so it still inflates
    content[-100] ^= 1
    path.write_bytes(content)
    with pytest.raises(svcm.InputError, match=f"{path.name} is damaged.*CRC"):
        svcm.read_cohort(table, path if series else None)


@pytest.mark.parametrize(("side", "message"), [(30000, "limit is 300,000,000"), (600, "cut short")])
def test_a_header_that_claims_a_huge_image(tmp_path, side, message):
    header = nib.Nifti1Header()
    header.set_data_shape((side,) * 3)
    (tmp_path / "huge.nii.gz").write_bytes(gzip.compress(header.binaryblock + bytes(100)))
    with pytest.raises(svcm.InputError, match=message):
        read_image(tmp_path / "huge.nii.gz")


def test_the_same_file_twice_names_both_rows(tmp_path):
    table = pd.read_csv(write_cohort(tmp_path))
    table.loc[5, "image"] = "images/../images/sub-02.nii.gz"
    table.to_csv(tmp_path / "twice.csv", index=False)
    assert "sub-02 and sub-06" in svcm.read_cohort(tmp_path / "twice.csv").warnings[0]


PLANES = np.random.default_rng(0).integers(0, 256, (8, 9, 7)).astype(np.uint8)
FLAT = {
    "nifti": (".nii", save_nifti),
    "tiff": (".tif", tifffile.imwrite),
    "float tiff": (".TIFF", lambda path, array: tifffile.imwrite(path, array.astype(np.float32))),
    "grey as rgb tiff": (".tif", lambda path, array: tifffile.imwrite(path, np.dstack([array] * 3))),
    "png": (".png", lambda path, array: Image.fromarray(array).save(path)),
    "16-bit png": (".png", lambda path, array: Image.fromarray(array.astype(np.uint16)).save(path)),
    "grey as rgba png": (".png", lambda path, array: Image.fromarray(array).convert("RGBA").save(path)),
    "palette png": (".png", lambda path, array: Image.fromarray(array).convert("P").save(path)),
}


@pytest.mark.parametrize("storage", FLAT)
def test_2d_images(tmp_path, storage):
    ending, save = FLAT[storage]
    Image.fromarray(PLANES[0] > 50).save(tmp_path / "mask.png")
    cohort = svcm.read_cohort(write_cohort(tmp_path, PLANES, save, ending), mask=tmp_path / "mask.png")
    assert cohort.space.shape == (9, 7)
    np.testing.assert_array_equal(cohort.values, PLANES[:, PLANES[0] > 50])


def test_single_slices_keep_their_own_grid(tmp_path):
    table = write_cohort(tmp_path, PLANES[..., None])
    save_nifti(tmp_path / "images/sub-02.nii.gz", PLANES[1])
    np.testing.assert_array_equal(stack(svcm.read_cohort(table)), PLANES[..., None])


def test_colour_is_refused(tmp_path):
    Image.fromarray(np.moveaxis(PLANES[:3], 0, -1)).save(tmp_path / "colour.png")
    with pytest.raises(svcm.InputError, match="is in colour"):
        read_image(tmp_path / "colour.png")


def test_a_3d_file_is_a_stack_only_when_said_to_be(tmp_path):
    path = save_nifti(tmp_path / "stack.nii", np.moveaxis(PLANES, 0, 1))
    with pytest.raises(svcm.InputError, match="stack_axis=1"):
        svcm.read_cohort(covariates(), path)
    cohort = svcm.read_cohort(covariates(), path, stack_axis=1)
    np.testing.assert_array_equal(stack(cohort), PLANES)
    np.testing.assert_array_equal(cohort.space.edges, [2, 3])


@pytest.mark.parametrize("layout", ["plain", "imagej", "ome", "appended"])
def test_a_tiff_stack_and_its_pixel_size(tmp_path, layout):
    path, edges = tmp_path / "stack.tif", [4e-3, 2e-3]
    if layout == "imagej":
        about = {"unit": "um", "axes": "ZYX"}
        tifffile.imwrite(path, PLANES, imagej=True, resolution=(1 / 2, 1 / 4), metadata=about)
    elif layout == "ome":
        tifffile.imwrite(
            path, PLANES, ome=True, metadata={"axes": "TYX", "PhysicalSizeX": 2, "PhysicalSizeY": 4}
        )
    else:
        edges = [1, 1]
        for planes in PLANES if layout == "appended" else [PLANES]:
            tifffile.imwrite(path, planes, append=True)
    cohort = svcm.read_cohort(covariates(), path)
    np.testing.assert_array_equal(stack(cohort), PLANES)
    np.testing.assert_allclose(cohort.space.edges, edges)
    assert "taken as 2D images" in cohort.warnings[0]


def test_a_tiff_volume_a_subject(tmp_path):
    def save(path, array):
        tifffile.imwrite(path, array, photometric="minisblack")

    cohort = svcm.read_cohort(write_cohort(tmp_path, save=save, ending=".tif"))
    np.testing.assert_array_equal(stack(cohort), volumes())
    assert "planes of one subject's volume" in cohort.warnings[0]


def test_an_image_that_is_gone_later_is_named(tmp_path):
    cohort = svcm.read_cohort(write_cohort(tmp_path))
    shutil.rmtree(tmp_path / "images")
    with pytest.raises(svcm.InputError, match=r"sub-03\.nii\.gz does not exist"):
        cohort.image(2)


def test_real_volumes_agree_with_nibabel(real_data):
    emotion = svcm.read_cohort(real_data / "emotion/participants.csv")
    assert emotion.mask.sum() == 75_919
    expected = nib.load(real_data / "emotion" / emotion.table["image"][15])
    np.testing.assert_array_equal(stack(emotion)[15], expected.get_fdata()[..., 0])
    np.testing.assert_array_equal(emotion.space.affine, expected.affine)
    assert svcm.read_cohort(real_data / "pain/participants.tsv", zero_as_missing=True).mask.sum() == 192_885

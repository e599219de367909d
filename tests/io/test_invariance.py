"""From files to t maps: what must not matter does not."""

import nibabel as nib
import numpy as np
import pytest
from cohort_files import AFFINE, covariates, restored, save_nifti, volumes, write_cohort
from hypothesis import given, settings
from hypothesis import strategies as st

import napari_svcm as svcm

N = 12
IMAGES, TABLE = volumes(N).astype(float), covariates(N)
MASK = volumes(N)[0] > -1
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=8)


def t_maps(cohort, **options):
    fit = svcm.fit(cohort, "age + sex", **options)
    return np.stack([fit.test(term).statistic for term in ("age", "sex")], axis=-1)


def of_arrays(images=IMAGES, table=TABLE, **options):
    return t_maps(svcm.Cohort.from_arrays(images, table, MASK, AFFINE), **options)


def assert_unchanged(maps):
    np.testing.assert_allclose(maps, of_arrays(), rtol=1e-3, atol=1e-3)


@seeded
@given(st.permutations(range(N)))
def test_the_order_of_rows(tmp_path_factory, order):
    folder = write_cohort(tmp_path_factory.mktemp("rows"), IMAGES).parent
    mask = save_nifti(folder / "mask.nii", MASK.astype(np.uint8))
    assert_unchanged(t_maps(svcm.read_cohort(TABLE.iloc[list(order)], folder / "images", mask)))


@seeded
@given(st.permutations(range(3)), st.tuples(*[st.sampled_from([1, -1])] * 3))
def test_flips_and_permutations_of_axes(tmp_path_factory, order, flips):
    def save(path, array):
        nib.save(restored(nib.Nifti1Image(array, AFFINE), order, flips), path)

    table = write_cohort(tmp_path_factory.mktemp("axes"), IMAGES, save)
    cohort = svcm.read_cohort(table, mask=save_nifti(table.with_name("mask.nii"), MASK.astype(np.uint8)))
    assert_unchanged(
        nib.as_closest_canonical(nib.Nifti1Image(t_maps(cohort), cohort.space.affine)).get_fdata()
    )


@seeded
@given(st.integers(-9, 9), st.integers(-9, 9), st.sampled_from([0, 1e4, -1e7]))
def test_the_units_of_images_and_covariates(image_power, age_power, offset):
    table = TABLE.assign(age=(TABLE["age"] + offset) * 10.0**age_power)
    assert_unchanged(of_arrays((IMAGES + offset) * 10.0**image_power, table))


@pytest.mark.parametrize("options", [{"threads": 1}, {"threads": 5}, {"memory": 1e-6}])
def test_threads_and_memory(options):
    np.testing.assert_array_equal(of_arrays(**options), of_arrays(threads=2))


@pytest.mark.parametrize("outside", [0, np.nan, -np.inf, 1e300])
def test_values_outside_the_mask(outside):
    np.testing.assert_array_equal(of_arrays(np.where(MASK, IMAGES, outside)), of_arrays())


def test_a_constant_or_exactly_fitted_voxel_is_dropped_and_spreads_nothing():
    images, mask = IMAGES.copy(), np.ones(MASK.shape, bool)
    images[:, 1, 1, 1], images[:, 2, 2, 2], images[4, 3, 3, 3] = 5, 2 * TABLE["age"] + 1, np.inf
    fit = svcm.fit(svcm.Cohort.from_arrays(images, TABLE, mask, AFFINE), "age + sex")
    mask[[1, 2, 3], [1, 2, 3], [1, 2, 3]] = False
    expected = t_maps(svcm.Cohort.from_arrays(IMAGES, TABLE, mask, AFFINE))[..., 0]
    np.testing.assert_allclose(fit.test("age").statistic, expected, atol=1e-4)
    assert all(why in " ".join(fit.warnings) for why in ("infinite", "the same in all", "fits exactly"))


def test_a_huge_t_has_a_finite_log_p_of_either_sign():
    images = volumes(600, (4, 4)) / 100 + 10
    tests = [
        svcm.fit(svcm.Cohort.from_arrays(s * images, covariates(600)), "1").test("1", 0) for s in (1, -1)
    ]
    assert np.isfinite(tests[0].neglog10p).all()
    assert tests[0].neglog10p.min() > 400
    np.testing.assert_array_equal(tests[0].neglog10p, tests[1].neglog10p)

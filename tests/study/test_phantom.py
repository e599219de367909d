import numpy as np
import pytest
from scipy import stats

import napari_svcm as svcm
from napari_svcm.study import phantom
from napari_svcm.study.montecarlo import Case, estimators_of
from napari_svcm.study.scenarios import BEYOND, Phantom


def test_the_blocks_lie_where_the_method_says():
    maps = phantom.coefficient_maps()
    group, age = maps["group"][..., 0], maps["age"][..., 0]
    assert all((values == values[..., :1]).all() for values in maps.values())
    assert np.flatnonzero(group.any(axis=1)).tolist() == [*range(8, 26), *range(40, 58)]
    assert group[8:26:9, 8:26:9].tolist() == [[0.4, 0.8], [0.6, 0.2]]
    assert group[8:26:6, 40:58:6].tolist() == [[0.2, 0.4, 0.4], [0.2, 0, 0.8], [0.6, 0.6, 0.8]]
    assert group[40, 8:26:6].tolist() == [0.4, 0.6, 0.2]
    assert group[40:58:3, 40].tolist() == [0.2, 0.6, 0.8, 0.4, 0.6, 0.2]
    np.testing.assert_array_equal(age[40:58, 40:58], group[8:26, 40:58].T)
    np.testing.assert_array_equal(maps["Intercept"][40:58, 8:26, 0], group[8:26, 40:58])


@pytest.mark.parametrize(("noise", "skew"), [("normal", 0), ("chisq", np.sqrt(8 / 3))])
def test_the_images_are_the_truth_three_fields_and_unit_noise(noise, skew):
    cohort, truth = svcm.simulate(200, noise)
    covariates = cohort.table[["group", "age"]].to_numpy()
    np.testing.assert_allclose(
        [covariates.mean(axis=0), covariates.std(axis=0)], [[0, 0], [1, 1]], atol=1e-12
    )
    left = (
        cohort.values
        - truth["Intercept"].ravel()
        - covariates @ [truth["group"].ravel(), truth["age"].ravel()]
    )
    functions = phantom.eigenfunctions().reshape(3, -1)
    np.testing.assert_allclose(functions @ functions.T / 4096, np.eye(3), atol=1e-12)
    scores = left @ functions.T / 4096
    errors = (left - scores @ functions).ravel()
    np.testing.assert_allclose(scores.var(axis=0), [0.6, 0.3, 0.1], rtol=0.35)  # 3.5 standard errors
    np.testing.assert_allclose([errors.mean(), errors.var(), stats.skew(errors)], [0, 1, skew], atol=0.01)


def test_the_seed_decides_the_cohort():
    one, same, other = (svcm.simulate(4, seed=seed)[0].values for seed in (1, 1, 2))
    assert np.array_equal(one, same)
    assert not np.array_equal(one, other)


@pytest.mark.parametrize("bad", [{"n": 3}, {"n": 6.5}, {"n": 10**9}, {"noise": "pink"}, {"seed": -1}])
def test_bad_arguments_are_refused(bad):
    with pytest.raises(svcm.InputError):
        svcm.simulate(**bad)


@pytest.mark.parametrize(
    "case", [case for case in BEYOND if case.pattern != "blocks"], ids=lambda case: case.name
)
def test_each_pattern_is_what_its_cohorts_hold(case):
    cohort = case.draw(np.random.default_rng(0))
    design = cohort.table.assign(one=1)[["group", "age", "one"]].to_numpy()
    estimate = np.linalg.lstsq(design, cohort.values)[0][0]
    others = [np.ones(estimate.size), *phantom.eigenfunctions().reshape(3, -1)]
    slope = np.linalg.lstsq(np.transpose([case.truth.ravel(), *others]), estimate)[0][0]
    assert slope == pytest.approx(1, abs=0.03)
    assert set(Case.of(case, estimators_of([]), 0).levels) == {0, 0.2, 0.4, 0.6, 0.8}


def test_correlated_noise_has_its_width_and_unit_variance():
    cohort = Phantom("blurred", n=40, noise_fwhm=3).draw(np.random.default_rng(0))
    design = cohort.table.assign(one=1)[["group", "age", "one"]].to_numpy()
    left, functions = (
        cohort.values - design @ np.linalg.lstsq(design, cohort.values)[0],
        phantom.eigenfunctions().reshape(3, -1),
    )
    noise = (left - left @ functions.T @ functions / 4096).reshape(40, *phantom.SHAPE)
    np.testing.assert_allclose(noise.var(axis=(0, 1, 2)) * 40 / 37, 1, atol=0.05)
    neighbours = np.mean(noise[:, 1:] * noise[:, :-1]) / noise.var()
    assert neighbours == pytest.approx(2 ** (-2 / 3**2), abs=0.01)

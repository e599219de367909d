import numpy as np
import pandas as pd
import pytest
from small_cohorts import small_cohort, small_images, small_table

import napari_svcm as svcm


@pytest.mark.parametrize(
    "settings", [{}, {"method": "paper"}, {"method": "gks"}, {"robust": True}, {"groups": "pair"}]
)
def test_each_run_is_a_fit_with_one_more_column(settings):
    table = small_table(16).assign(pair=np.arange(16) // 2)
    images = small_images(table)
    fit = svcm.fit(svcm.Cohort.from_arrays(images, table), "age", bandwidth=3, **settings)
    found = svcm.null_check(fit, runs=2, seed=5)
    units, rejected = table["pair"] if "groups" in settings else table.index, []
    for run in range(2):
        chance = np.random.default_rng([5, run]).standard_normal(units.max() + 1)[units]
        cohort = svcm.Cohort.from_arrays(images, table.assign(chance=chance))
        again = svcm.fit(cohort, "age + chance", bandwidth=3, **settings)
        expected = [
            [np.mean(again.test("chance", scale).p < alpha) for alpha in (0.05, 0.01, 0.001)]
            for scale in (0, -1)
        ]
        np.testing.assert_allclose(found.rates[run], expected, atol=1.5 / images[0].size)
        rejected.append(again.test("chance").p < 0.05)
    assert np.count_nonzero(found.rate_map != np.mean(rejected, axis=0)) <= 1


def test_it_shows_the_paper_method_to_be_liberal_and_the_default_not():
    fit = svcm.fit(small_cohort(20, field=0), "age")
    assert "too many" in svcm.null_check(fit.resmooth(method="paper"), 20).summary
    found = svcm.null_check(fit, 20)
    assert "conservative" in found.summary
    assert found.table["false_positives"][0] == pytest.approx(0.05, abs=0.008)  # least squares is exact


def test_it_shows_repeated_measures_that_were_taken_as_independent():
    table = small_table(30).assign(participant_id=[f"p{row // 3}" for row in range(30)])
    images = small_images(table) + 2 * np.repeat(small_images(table[:10], seed=1), 3, axis=0)
    cohort = svcm.Cohort.from_arrays(images, table)
    assert "too many" in svcm.null_check(svcm.fit(cohort, "1", steps=0), 30).summary
    assert (
        "too many" not in svcm.null_check(svcm.fit(cohort, "1", steps=0, groups="participant_id"), 30).summary
    )


def test_a_covariate_simulated_with_the_same_seed_is_no_obstacle():
    random = np.random.default_rng(0)
    table = pd.DataFrame({"age": 50 + 10 * random.normal(size=30)})
    fit = svcm.fit(svcm.Cohort.from_arrays(random.normal(size=(30, 20, 20)), table), "age", steps=0)
    assert svcm.null_check(fit, runs=10, seed=0).rates[:, 0, 0].mean() == pytest.approx(0.05, abs=0.012)


def test_refusals_and_cancelling():
    def cancel(_stage, fraction):
        if fraction > 0.3:
            raise svcm.Cancelled

    full, roomy = (svcm.fit(small_cohort(n), "age", steps=1) for n in (3, 9))
    for run in (svcm.null_check, svcm.leave_one_out):
        for arguments in ((full,), (roomy, 1), (roomy, 5, -1), ("result",)):
            with pytest.raises(svcm.InputError):
                run(*arguments)
        with pytest.raises(svcm.Cancelled):
            run(roomy, progress=cancel)

"""Do the corrected tests hold their level, and what do they find?

    python benchmarks/calibration.py --emotion FOLDER [--only alarms power sandwich nilearn tails]

FOLDER holds the Wager et al. (2008) cohort and its participants.csv. Without it those rows are left out.
"""

import argparse
from collections.abc import Callable
from functools import cache, partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import napari_svcm as svcm

ALPHA = 0.05
LARGEST = "95% point of the largest |t|"
PHANTOM_SLAB = np.s_[:, 4:28, 4:28, 2:6]
EMOTION_SLAB = np.s_[:, 8:38, 12:44, 16:19]
Case = Callable[[int], tuple[np.ndarray, pd.DataFrame, str, dict[str, Any]]]


@cache
def noise_pool(batches: int = 50) -> np.ndarray:
    """Slabs of 5,000 subjects: the phantom's smooth fields and white noise, with its effects taken out."""
    slabs = []
    for seed in range(batches):
        cohort, truth = svcm.simulate(n=100, seed=seed)
        images = np.stack([cohort.image(row) for row in range(len(cohort))]) - truth["Intercept"]
        for name in ("group", "age"):
            images -= np.multiply.outer(cohort.table[name].to_numpy(), truth[name])
        slabs.append(images[PHANTOM_SLAB].astype(np.float32))
    return np.concatenate(slabs)


def phantom_noise(subjects: int, seed: int) -> np.ndarray:
    return np.random.default_rng([0, seed]).choice(noise_pool(), subjects, replace=False)


def plain(images: np.ndarray | None, seed: int) -> tuple:
    images = phantom_noise(60, seed) if images is None else images
    return images, pd.DataFrame({"x": np.random.default_rng([1, seed]).normal(size=len(images))}), "x", {}


def confounded(images: np.ndarray, seed: int) -> tuple:
    """z correlates 0.7 with x, and moves half of the slab by three SDs of the images."""
    z, other = np.random.default_rng([2, seed]).normal(size=(2, len(images)))
    effect = (
        3 * np.nanstd(images, axis=0) * (np.arange(images.shape[1]) < images.shape[1] // 2)[:, None, None]
    )
    table = pd.DataFrame({"x": 0.7 * z + np.sqrt(0.51) * other, "z": z})
    return images + np.multiply.outer(z, effect), table, "x + z", {}


def unequal(seed: int, *, robust: bool) -> tuple:
    """15 subjects are twice as noisy as 45 others."""
    noisy = (np.arange(60) < 15).astype(float)
    images = phantom_noise(60, seed) * (1 + noisy)[:, None, None, None]
    return images, pd.DataFrame({"x": noisy}), "x", {"robust": robust}


def repeated(seed: int, *, grouped: bool, within: bool = False) -> tuple:
    """30 people have 2 to 4 visits, which correlate by 0.5. x is the person's, or the visit's number."""
    random = np.random.default_rng([3, seed])
    person = np.repeat(np.arange(30), random.integers(2, 5, size=30))
    noise = phantom_noise(30 + len(person), seed)
    table = pd.DataFrame({"person": person, "x": random.permutation(30)[person] % 2})
    if within:
        table["x"] = table.groupby("person").cumcount()
    return (noise[person] + noise[30:]) / np.sqrt(2), table, "x", {"groups": "person"} if grouped else {}


def null_test(case: Case, seed: int, affine: np.ndarray | None = None) -> Any:
    images, table, formula, options = case(seed)
    cohort = svcm.Cohort.from_arrays(images, table, affine=affine)
    # The calibrated tests do not use the bandwidth, so its search is skipped.
    return svcm.fit(cohort, formula, bandwidth=2, threads=1, **options).test("x")


def alarms(cases: dict[str, tuple[Case, Any]], runs: int) -> pd.DataFrame:
    """With 19 permutations, p <= 0.05 means that the observed data beat them all: an exact 5% test."""
    rows = {}
    for name, (case, affine) in cases.items():
        raised = []
        for seed in range(runs):
            test = null_test(case, seed, affine)
            corrections = svcm.correct(test, "fwe", 19, seed), svcm.correct(test, "fwe-fast", 199, seed)
            raised.append([np.nanmin(corrected.p) <= ALPHA for corrected in corrections])
        rows[name] = dict(zip(("fwe", "fwe-fast"), np.mean(raised, axis=0), strict=True), runs=runs)
    return pd.DataFrame(rows).T


def power(data_sets: int) -> pd.DataFrame:
    rows = []
    for seed in range(data_sets):
        cohort, truth = svcm.simulate(n=60, seed=seed)
        fit = svcm.fit(cohort, "group + age", bandwidth=2)
        blurred = fit.resmooth(method="gks").test("group")
        for name, test, method in (
            ("SVCM, fwe", fit.test("group"), "fwe"),
            ("SVCM, fwe-fast", fit.test("group"), "fwe-fast"),
            ("least squares, fwe", fit.test("group", scale=0), "fwe"),
            ("Gaussian (FWHM 3), tfce", blurred, "tfce"),
        ):
            found, real = svcm.correct(test, method, 99, seed).p <= ALPHA, truth["group"] != 0
            rows.append({"method": name, "found": found[real].mean(), "false": found[~real].sum()})
    summaries = {
        "found": ("found", "mean"),
        "median false": ("false", "median"),
        "mean false": ("false", "mean"),
    }
    return pd.DataFrame(rows).groupby("method", sort=False).agg(**summaries)


def sandwich(runs: int) -> pd.DataFrame:
    cases = {
        "unequal variances, ignored": partial(unequal, robust=False),
        "unequal variances, robust": partial(unequal, robust=True),
        "visits, ignored": partial(repeated, grouped=False),
        "visits, groups": partial(repeated, grouped=True),
        "visits, groups, x within person": partial(repeated, grouped=True, within=True),
    }
    rates = pd.DataFrame(
        {
            name: [np.mean(null_test(case, seed).p <= ALPHA) for seed in range(runs)]
            for name, case in cases.items()
        }
    )
    return pd.DataFrame({"false positives": rates.mean(), "standard error": rates.sem()})


def tails(images: np.ndarray, affine: np.ndarray, runs: int) -> pd.DataFrame:
    """Whole images against a random covariate, with and without their quietest voxels."""
    rows, spread = [], images.std(axis=0)
    masks = {"automatic": None, "SD over a quarter of the median": spread > np.median(spread[spread > 0]) / 4}
    for seed, (mask_name, mask) in product(range(runs), masks.items()):
        cohort = svcm.Cohort.from_arrays(images, plain(images, seed)[1], mask, affine)
        fit = svcm.fit(cohort, "x", bandwidth=2)
        for name, scale in (("least squares", 0), ("SVCM", -1)):
            test = fit.test("x", scale=scale)
            row = {"mask": mask_name, "method": name, LARGEST: np.nanmax(np.abs(test.statistic))}
            for method in ("bonferroni", "fdr", "fwe-fast"):
                row[f"{method} alarms"] = np.nanmin(svcm.correct(test, method, 99, seed).p) <= ALPHA
            rows.append(row)
    cases = pd.DataFrame(rows).groupby(["mask", "method"], sort=False)
    return cases.mean().assign(**cases[[LARGEST]].quantile(1 - ALPHA))


def against_peers(cohort: Any, images: np.ndarray, permutations: int = 5000) -> pd.Series:
    import statsmodels.api as sm
    from nilearn.mass_univariate import permuted_ols

    fit = svcm.fit(cohort, "success", steps=0, bandwidth=2)
    values, design = images[:, fit.mask].astype(float), fit.design.matrix
    ours = svcm.correct(fit.test("success"), "fwe", permutations).p[fit.mask]
    theirs = permuted_ols(design[:, 1:], values, n_perm=permutations, random_state=0)["logp_max_t"][0]
    robust = fit.resmooth(robust=True).sd("success")[fit.mask][::100]
    expected = [sm.OLS(column, design).fit(cov_type="HC2").bse[1] for column in values.T[::100]]
    return pd.Series(
        {
            "largest gap from nilearn's corrected p": np.abs(ours - 10**-theirs).max(),
            "Monte Carlo bound on it (Kolmogorov-Smirnov, 95%)": 1.36 * np.sqrt(2 / permutations),
            "largest relative gap from statsmodels' HC2 SD": np.abs(robust / expected - 1).max(),
        }
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--emotion", type=Path)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--only", nargs="+", default=["sandwich", "alarms", "power", "nilearn", "tails"])
    arguments = parser.parse_args()
    cases: dict[str, tuple[Case, Any]] = {"phantom noise": (partial(plain, None), None)}
    parts = {
        "sandwich": lambda: sandwich(2 * arguments.runs),
        "alarms": lambda: alarms(cases, arguments.runs),
        "power": lambda: power(24),
    }
    if arguments.emotion:
        cohort = svcm.read_cohort(arguments.emotion / "participants.csv")
        images = np.stack([cohort.image(row) for row in range(len(cohort))])
        cases["emotion"] = partial(plain, images[EMOTION_SLAB]), cohort.space.affine
        cases["emotion, confounder"] = partial(confounded, images[EMOTION_SLAB]), cohort.space.affine
        parts["nilearn"] = lambda: against_peers(cohort, images)
        parts["tails"] = lambda: tails(images, cohort.space.affine, arguments.runs)
    cases["unequal variances, robust"] = partial(unequal, robust=True), None
    cases["visits, groups"] = partial(repeated, grouped=True), None
    for name in filter(parts.__contains__, arguments.only):
        print(f"\n{name}\n{parts[name]().to_string(float_format='{:.4g}'.format)}", flush=True)


if __name__ == "__main__":
    main()

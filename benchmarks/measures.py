"""One measurement a process, so that peak memory and compilation are each its own. `speed.py` calls this.

    python benchmarks/measures.py NAME [JSON OF ITS ARGUMENTS]

Imports and the loading of compiled code are outside every timing, for the peers too.
"""

import json
import os
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from importlib import import_module
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd
from formulaic import model_matrix
from scipy import ndimage
from workload import FORMULA, cut_short, surface_cohort, volume_cohort, with_second_measure

import napari_svcm as svcm

THREADS, REACH = 2, 10


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def warm_up(*, mesh: bool = False, reach: float | None = REACH, local: bool = False) -> None:
    values = np.random.default_rng(0).normal(size=(2, 8, 4) if mesh else (2, 8, 4, 4, 4))
    surface = (np.eye(4, 3), np.array([[0, 1, 2], [1, 0, 3]])) if mesh else None
    cohort = svcm.Cohort.from_arrays(
        dict(zip("ab", values, strict=True)), pd.DataFrame({"x": range(8)}), mesh=surface
    )
    for reader in ("cohort", "formats.volumes.nifti", "formats.gifti"):
        import_module(f"napari_svcm.io.{reader}")
    svcm.fit(cohort, "x + b" if local else "x", reach=reach).test("x").p.min()


def peak_gb() -> float:
    return (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    )


def whole_fit(
    subjects: int = 174,
    resolution: float = 2,
    threads: int = THREADS,
    memory: float | None = None,
    mesh: bool = False,
    reach: float | None = REACH,
    more: str = "",
    rest: float = 0,
) -> dict[str, Any]:
    """From the files to p-values, after `rest` seconds. `more` is "measure", "covariate" or "gaps"."""
    warm_up(mesh=mesh, reach=reach, local=more in ("covariate", "gaps"))
    if mesh:
        table, images, meshes = surface_cohort(subjects)
        inputs: dict[str, Any] = {"images": images, "mesh": meshes}
    else:
        table, mask = volume_cohort(subjects, resolution)
        inputs = {"mask": mask}
    if more == "gaps":
        table, inputs = cut_short(), inputs | {"min_coverage": 0.7}
    elif more:
        table, inputs = with_second_measure(), inputs | {"images": {"first": "image", "second": "other"}}
    formula = FORMULA.replace("motion", "second") if more == "covariate" else FORMULA
    starts: dict[str, float] = {}

    def note(stage: str, _: float) -> None:
        starts.setdefault(stage, time.perf_counter())

    options = {"threads": threads, "memory": memory, "progress": note}
    time.sleep(rest)
    start, computed = time.perf_counter(), os.times().user
    fit = svcm.fit(svcm.read_cohort(table, **inputs, **options), formula, reach=reach, **options)
    note("Stage III", 0)
    largest = np.nanmax(fit.test("age").neglog10p)
    end = time.perf_counter()
    return {
        "seconds": end - start,
        "computing": os.times().user - computed,
        "stages": dict(zip(starts, np.diff([*starts.values(), end]), strict=True)),
        "locations": int(fit.mask.sum()),
        "largest": float(largest),
        "peak_gb": peak_gb(),
    }


def peer_inputs() -> tuple[list[str], pd.DataFrame, Any]:
    table_path, mask_path = volume_cohort()
    table = pd.read_csv(table_path)
    design = pd.DataFrame(model_matrix(FORMULA, table)).astype(float)
    design["volume"] /= 1e6
    return [str(table_path.parent / name) for name in table.image], design, nib.load(mask_path)


def nilearn_fit() -> float:
    from nilearn.glm.second_level import SecondLevelModel

    files, design, mask = peer_inputs()
    model = SecondLevelModel(mask_img=mask, smoothing_fwhm=6, n_jobs=THREADS)
    return seconds(lambda: model.fit(files, design_matrix=design).compute_contrast("age"))


def by_hand() -> float:
    """Threaded nibabel, a SciPy Gaussian and NumPy least squares."""
    files, frame, mask_image = peer_inputs()
    design, mask = frame.to_numpy(), np.asarray(mask_image.dataobj) > 0

    def read(path: str) -> np.ndarray:
        return ndimage.gaussian_filter(nib.load(path).get_fdata(dtype=np.float32), 6 / 2 / 2.3548)[mask]

    def work() -> np.ndarray:
        with ThreadPoolExecutor(THREADS) as pool:
            images = np.array(list(pool.map(read, files)))
        estimator = np.linalg.pinv(design)
        beta = estimator @ images
        variance = np.square(images - design @ beta).sum(axis=0) / (len(design) - len(beta))
        return beta[1] / np.sqrt(variance * (estimator[1] @ estimator[1]))

    return seconds(work)


def each_further(run: Callable[[int], float], few: int, further: int) -> float:
    """The time of one permutation in a long run: a short run's time, with the setting up, is taken off."""
    return (run(few + further) - run(few)) / further


def our_corrections(exact: bool, reach: float | None = REACH, threads: int = THREADS) -> dict[str, float]:
    table, mask = volume_cohort()
    test = svcm.fit(svcm.read_cohort(table, mask=mask), FORMULA, reach=reach, bandwidth=2).test("age")

    def run(count: int) -> float:  # a seed of its own, or the permutations made so far would be used again
        return seconds(
            lambda: svcm.correct(test, "fwe" if exact else "fwe-fast", count, seed=count, threads=threads)
        )

    run(THREADS)
    taken = each_further(run, 2 * THREADS, 60 if reach else 12) if exact else run(1000)
    return {"seconds": taken, "peak_gb": peak_gb()}


def nilearn_corrections(tfce: bool) -> float:
    from nilearn.maskers import NiftiMasker
    from nilearn.mass_univariate import permuted_ols

    files, design, mask = peer_inputs()
    inside = np.asarray(mask.dataobj) > 0
    images = np.array([nib.load(path).get_fdata(dtype=np.float32)[inside] for path in files])
    arrays = design[["age"]].to_numpy(), images, design.drop(columns=["age", "Intercept"]).to_numpy()

    def run(count: int, **options: Any) -> float:
        return seconds(lambda: permuted_ols(*arrays, n_perm=count, n_jobs=THREADS, random_state=0, **options))

    if not tfce:
        return run(1000)
    run(2 * THREADS)  # starts the worker processes
    return each_further(partial(run, tfce=True, masker=NiftiMasker(mask).fit()), 2 * THREADS, 20)


def first_compilation() -> float:
    """Needs an empty NUMBA_CACHE_DIR."""
    return seconds(warm_up)


def fresh_gigabyte(rest: float) -> list[float]:
    """The seconds that it takes to fill new memory after a rest, and then again at once."""
    time.sleep(rest)
    return [seconds(lambda: np.ones(10**9, np.uint8)) for _ in range(2)]


def machine_limit() -> dict[str, float]:
    """The least seconds that a permutation could take, by the machine's arithmetic and by its memory.

    Its three whole steps each need 27 multiply-adds a value. They and the relabelling each read and write
    the array once, and the variance of least squares reads it once more.
    """
    from threadpoolctl import threadpool_limits

    values = 174 * int(np.count_nonzero(nib.load(volume_cohort()[1]).dataobj))
    square, halves = np.ones((3000, 3000), np.float32), np.ones((THREADS, 2, values // THREADS), np.float32)
    with threadpool_limits(THREADS):
        product = min(seconds(lambda: square @ square) for _ in range(5))
    with ThreadPoolExecutor(THREADS) as pool:
        copy = min(seconds(lambda: list(pool.map(lambda pair: np.copyto(*pair), halves))) for _ in range(9))
    return {"arithmetic": 3 * 27 * values * product / len(square) ** 3, "memory": 4.5 * copy}


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](**json.loads(sys.argv[2] if sys.argv[2:] else "{}"))))

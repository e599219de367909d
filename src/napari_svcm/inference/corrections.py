"""p-values corrected for the number of locations."""

import os
from collections.abc import Generator
from contextlib import closing
from numbers import Integral, Real
from typing import Any

import numpy as np

from napari_svcm.core.job import Job, Progress, chunks
from napari_svcm.core.panels import PanelPool
from napari_svcm.errors import InputError
from napari_svcm.inference import influence
from napari_svcm.inference.checkpoint import Checkpoint
from napari_svcm.inference.permutation import NullProblem, score_batch
from napari_svcm.inference.relabelling import Relabellings
from napari_svcm.inference.scheduling import run_tasks
from napari_svcm.inference.spatial import Evidence
from napari_svcm.model import limits
from napari_svcm.model.testing import CORRECTIONS, Corrected, CorrectionRecord, Test
from napari_svcm.model.wald import Contrast

METHODS = tuple(CORRECTIONS)
STAGE = "Permutations"
_TIE = 1e-4  # scores this close are equal but for rounding, as a labelling and its mirror image are
_SMALL = 4_000_000  # values: below this, threads take whole draws in place of parts of one
_BATCH_VALUES = {"threads": 4_000_000, "cluster": 100_000_000}


def check_correction(method: str, permutations: int = 1000, seed: int = 0, cluster_p: float = 0.001) -> None:
    if method not in METHODS:
        raise InputError(f"Unknown correction {method!r}. Choose from {', '.join(METHODS)}.")
    if not isinstance(permutations, Integral) or permutations < 1:
        raise InputError(f"permutations must be a whole number of at least 1, not {permutations!r}.")
    limits.refuse_past(permutations, limits.MAX_PERMUTATIONS, "The number of permutations")
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"The seed must be a whole number from 0 up, not {seed!r}.")
    if not isinstance(cluster_p, Real) or not 1e-12 <= cluster_p < 0.5:
        raise InputError(f"cluster_p must be a p-value from 1e-12 to below 0.5, not {cluster_p!r}.")


def correct(
    test: Test,
    method: str,
    permutations: int = 1000,
    seed: int = 0,
    *,
    cluster_p: float = 0.001,
    threads: int | None = None,
    progress: Progress | None = None,
    client: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Corrected:
    """Correct a test by "bonferroni", "fdr", "fwe", "fwe-fast", "cluster-mass" or "tfce".

    The observed data count beside the `permutations`, so the least p is 1 / (permutations + 1).
    Where no more than that exist, all are used. `cluster_p` forms the clusters of "cluster-mass".
    `client` is a dask client or scheduler address. `checkpoint` is a file from which an interrupted
    run goes on; it is removed when the run ends.
    """
    if not isinstance(test, Test):
        raise InputError("correct takes a test, from fit.test(...).")
    check_correction(method, permutations, seed, cluster_p)
    uncorrected = test.neglog10p[test.fit.mask]
    if method in ("bonferroni", "fdr"):
        neglog10p = _bonferroni(uncorrected) if method == "bonferroni" else _fdr(uncorrected)
        record = CorrectionRecord(method, np.maximum(10**-neglog10p, np.finfo(float).tiny), neglog10p)
    else:
        regression = test.fit.needs_residuals(f"The {method} correction")
        contrast = Contrast.of(test.hypothesis, regression)
        draws = Relabellings.of(
            test.fit.design.matrix, regression.model, contrast, int(permutations), int(seed)
        )
        with test.fit.job(progress, threads=threads) as job, job.stage(STAGE):
            if method == "fwe-fast":
                observed, null = uncorrected, influence.largest_neglog10p(test, contrast, draws, job)
            else:
                problem = NullProblem.of(test, contrast, draws, Evidence.of(test, method, cluster_p))
                observed = problem.evidence(test.record.statistics[test.scale].astype(float))
                null = _null_scores(problem, job, client, checkpoint)
        record = _counted(method, observed, null, draws)
        record.cluster_p = float(cluster_p) if method == "cluster-mass" else None
    test.record.corrections[method] = record
    if test.record not in test.fit.records:  # made by `Test.at`, and now worth saving
        test.fit.records.append(test.record)
    return Corrected(test, record)


def _bonferroni(neglog10p: np.ndarray) -> np.ndarray:
    return np.maximum(neglog10p - np.log10(len(neglog10p)), 0)


def _fdr(neglog10p: np.ndarray) -> np.ndarray:
    """Benjamini and Hochberg (1995), in logarithms so that tiny p-values keep their order."""
    weakest_first = np.argsort(neglog10p)
    shares = np.arange(len(neglog10p), 0, -1) / len(neglog10p)
    adjusted = np.empty_like(neglog10p)
    adjusted[weakest_first] = np.maximum.accumulate(neglog10p[weakest_first] + np.log10(shares))
    return adjusted


def _counted(method: str, observed: np.ndarray, null: np.ndarray, draws: Relabellings) -> CorrectionRecord:
    if np.isnan(null).any():
        raise FloatingPointError("A permutation gave no statistic, so the p-values would be wrong.")
    as_large = len(null) - np.searchsorted(np.sort(null), observed - _TIE * np.abs(observed))
    total = len(null) + (not draws.exhaustive)
    p = (np.maximum(as_large, 1) if draws.exhaustive else as_large + 1) / total
    return CorrectionRecord(method, p, np.abs(np.log10(p)), total, draws.seed, draws.exhaustive, draws.scheme)


def _null_scores(
    problem: NullProblem, job: Job, client: Any, path: str | os.PathLike[str] | None
) -> np.ndarray:
    count = problem.relabellings.count
    checkpoint = Checkpoint(path, problem.fingerprint()) if path else None
    scores = dict(checkpoint.scores) if checkpoint else {}
    wanted = [index for index in range(count) if index not in scores]
    with (
        job.part(count - len(wanted), count, len(wanted)),
        closing(_score(problem, wanted, job, client)) as batches,
    ):
        for batch in batches:
            scores.update(batch)
            if checkpoint:
                checkpoint.add(batch)
    if checkpoint:
        checkpoint.remove()
    return np.array([scores[index] for index in range(count)])


def _score(
    problem: NullProblem, wanted: list[int], job: Job, client: Any
) -> Generator[dict[int, float], None, None]:
    if client is None and problem.values > _SMALL:
        pool = PanelPool(job.memory)
        for position, index in enumerate(wanted):
            with job.part(position, len(wanted)):
                yield {index: problem.largest_score(index, job, pool)}
        return
    size = min(_BATCH_VALUES["threads" if client is None else "cluster"] // problem.values, 8)
    batches = [wanted[chunk] for chunk in chunks(len(wanted), size)]
    with closing(run_tasks(score_batch, problem, batches, job, client)) as finished:
        for indices, scores in finished:
            yield dict(zip(indices, scores, strict=True))

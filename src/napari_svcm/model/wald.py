"""Stage III: the Wald statistic of a linear hypothesis, as a signed t or as F."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from napari_svcm.core.least_squares import Regression
from napari_svcm.core.linear_model import LinearModel
from napari_svcm.core.machine.job import Job, chunks
from napari_svcm.core.mass import CHUNK, Estimate
from napari_svcm.core.mass_kernels import LEAST_VARIANCE
from napari_svcm.design.hypothesis import Hypothesis
from napari_svcm.errors import InputError
from napari_svcm.model.smoother import Smoother


def degrees_of_freedom(hypothesis: Hypothesis, model: LinearModel, measures: int = 1) -> tuple[float, float]:
    """The denominator degrees of freedom, and the factor that takes W to F. Refuses what has neither."""
    rows = len(hypothesis.matrix)
    wishart = model.degrees_of_freedom(hypothesis.matrix * model.units, measures)
    kind = "subject" if model.groups is None else "group"
    if wishart == 0:
        raise InputError(
            f"'{hypothesis.text}' rests on a {kind} that the design fits exactly, such as the only one of "
            "its level, so the residuals cannot give its variance. Merge or leave out such levels."
        )
    df, to_f = f_law(np.array(wishart), rows, measures, sandwich=model.loadings is not None)
    if df == 0:
        what = (
            f"the {rows} rows of '{hypothesis.text}'"
            if measures == 1
            else f"'{hypothesis.text}' in {measures} measures"
        )
        raise InputError(f"There are too few {kind}s to test {what} together.")
    return float(df), float(to_f)


def f_law(wishart: np.ndarray, rows: int, measures: int, *, sandwich: bool) -> tuple[np.ndarray, np.ndarray]:
    """`degrees_of_freedom`, from those of the covariance. Both are 0 where there are too few.

    One row or one measure has an exact law, Hotelling's or Fisher's. For several of both W is the
    Lawley-Hotelling trace, with McKeon's (1974) approximation, or Pillai and Samson's where that has none.
    """
    count = rows * measures
    with np.errstate(divide="ignore", invalid="ignore"):
        if sandwich or rows == 1:
            df = wishart - count + 1
            to_f = df / (wishart * count)
        elif measures == 1:
            df, to_f = wishart, np.full(wishart.shape, 1 / rows)
        else:
            spare, fewer = wishart - measures - 1, min(rows, measures)
            ratio = (measures + spare) * (rows + spare) / ((spare + 1) * (spare - 2))
            df = np.where(spare > 2, 4 + (count + 2) / (ratio - 1), fewer * spare + 2)
            to_f = df / (wishart * count) * np.where(spare > 2, spare / (df - 2), 1 / fewer)
    enough = df > 1 - 1e-6
    return np.where(enough, df, 0.0), np.where(enough, to_f, 0.0)


def local_law(
    hypothesis: Hypothesis, model: LinearModel, measures: int, job: Job
) -> tuple[np.ndarray, np.ndarray]:
    """`degrees_of_freedom` at each location: single values, where all share the design."""
    degrees_of_freedom(hypothesis, model, measures)
    wishart = model.local_df(hypothesis.matrix * model.units, measures, job)
    return f_law(wishart, len(hypothesis.matrix), measures, sandwich=model.loadings is not None)


@dataclass(frozen=True, eq=False)
class Contrast:
    """A hypothesis on the standardised coefficients, with rows that are orthonormal under least squares."""

    rows: np.ndarray  # (r, p)
    rhs: np.ndarray  # (measures x r,)
    terms: tuple[int, ...]  # those that it involves
    unit: float  # takes the first row back to the images' units

    @classmethod
    def of(cls, hypothesis: Hypothesis, regression: Regression, *others: Regression) -> Self:
        """`others` are further measures, tested jointly."""
        model = regression.model
        rows = hypothesis.matrix * model.units
        whitening = model.whitening(rows)
        whitening *= np.sign(whitening[0, 0])
        return cls(
            rows=whitening @ rows,
            rhs=np.concatenate([whitening @ hypothesis.rhs / each.scale for each in (regression, *others)]),
            terms=tuple(np.flatnonzero(hypothesis.matrix.any(axis=0)).tolist()),
            unit=regression.scale / whitening[0, 0],
        )

    @property
    def mixing(self) -> np.ndarray:
        """Takes the estimates of every measure's `terms` to the contrasts of every measure."""
        return np.kron(np.eye(len(self.rhs) // len(self.rows)), self.rows[:, self.terms])

    def covariance(self, smoother: Smoother, estimates: Sequence[Estimate], chunk: slice) -> np.ndarray:
        """(locations, r, r), kept invertible."""
        rows = self.mixing
        between_terms = smoother.covariance(self.terms, estimates, chunk)
        if len(rows) == 1:
            covariance = np.einsum("j,djk,k->d", rows[0], between_terms, rows[0])[:, None, None]
            return np.maximum(covariance, 0) + LEAST_VARIANCE
        covariance = rows @ between_terms @ rows.T
        ridge = LEAST_VARIANCE + 1e-13 * np.abs(np.einsum("djj->d", covariance))
        return covariance + ridge[:, None, None] * np.eye(len(rows))

    def t_of_one_term(self, beta: np.ndarray, variance: np.ndarray) -> np.ndarray:
        (factor,) = self.rows[0, self.terms]
        return (beta - self.rhs[0] / factor) / np.copysign(np.sqrt(variance + LEAST_VARIANCE), factor)

    def evaluate(
        self, smoother: Smoother, estimates: Sequence[Estimate], to_f: np.ndarray, job: Job
    ) -> np.ndarray:
        """(3, N): t, the contrast and its SD in the images' units; or for several rows (1, N): F.

        The statistic is 0 where `to_f`, from `local_law`, is.
        """
        mixing, factors = self.mixing, np.broadcast_to(to_f, len(estimates[0].beta))

        def work(chunk: slice) -> np.ndarray:
            effect = mixing @ np.stack([estimate.beta[chunk] for estimate in estimates])
            gap, covariance = effect.T - self.rhs, self.covariance(smoother, estimates, chunk)
            if len(mixing) == 1:
                sd = np.sqrt(covariance[:, 0, 0])
                return np.stack(
                    [gap[:, 0] / sd * (factors[chunk] > 0), effect[0] * self.unit, sd * self.unit]
                )
            wald = np.einsum("dj,dj->d", gap, np.linalg.solve(covariance, gap[..., None])[..., 0])
            return np.clip(wald * factors[chunk], 0, np.finfo(np.float32).max)[None]

        size = 16 * CHUNK if len(estimates) == 1 else CHUNK // 4
        return np.hstack(job.map(work, chunks(len(estimates[0].beta), size)))

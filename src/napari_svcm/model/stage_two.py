"""Stage II for every method: the estimates of some terms at each scale, and their covariance."""

from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from napari_svcm.core import mass
from napari_svcm.core.domain import Domain, FixedKernel
from napari_svcm.core.job import Job
from napari_svcm.core.least_squares import Regression
from napari_svcm.core.mass import Estimate, Mass
from napari_svcm.core.mass_kernels import LEAST_VARIANCE, Step
from napari_svcm.core.panels import PanelPool, Panels
from napari_svcm.core.rows import weighted_products
from napari_svcm.errors import InputError
from napari_svcm.model import limits
from napari_svcm.model.settings import Settings
from napari_svcm.model.stage_one import noise_variance

FWHM_PER_SD = float(np.sqrt(8 * np.log(2)))
_DEFAULT_FWHM = 3.0  # voxels


@dataclass(frozen=True, eq=False)
class Estimates:
    """Every term at every scale, in the images' own units."""

    beta: np.ndarray  # (p, scales, N) float32
    sd: np.ndarray
    last_step: np.ndarray  # (p, N) int8


def steps_of(settings: Settings, subjects: int) -> list[Step]:
    return mass.schedule(
        settings.steps,
        settings.growth,
        settings.similarity_scale(subjects),
        plateau=settings.kernel == "plateau",
        stop=settings.stops,
        carry=settings.method == "calibrated",
    )


def fixed_kernel(settings: Settings, unit: float) -> FixedKernel:
    """The kernel of `lce` or `gks`, on a domain whose unit of distance is `unit` mm."""
    if settings.method == "lce":
        return FixedKernel("epanechnikov", settings.radius)
    fwhm = settings.fwhm / unit if settings.fwhm else _DEFAULT_FWHM
    limits.refuse_past(round(fwhm, 1), limits.MAX_BANDWIDTH, "The FWHM in voxels")
    return FixedKernel("gaussian", fwhm / FWHM_PER_SD)


def radii_of(settings: Settings, unit: float) -> np.ndarray:
    """Each scale's radius in mm, from 0 for least squares. For `gks` it is the FWHM."""
    if settings.adaptive:
        return unit * np.append(0, settings.growth ** np.arange(1, settings.steps + 1))
    width = fixed_kernel(settings, unit).width
    return unit * np.array([0, width * FWHM_PER_SD if settings.method == "gks" else width])


class Smoother:
    """Smooths the terms of one regression, in its standardised units."""

    def __init__(
        self,
        regression: Regression,
        domain: Domain,
        settings: Settings,
        bandwidth: float,
        job: Job,
        pool: PanelPool | None = None,
    ) -> None:
        self.regression, self._domain, self._settings, self._job = regression, domain, settings, job
        self._pool = pool or PanelPool(job.memory)
        self._images, self._noise = regression.residuals, mass.NO_NOISE
        if settings.method in ("paper", "lce"):
            with job.part(0, 1, width=0):
                self._images = domain.local_linear(regression.residuals, bandwidth, job)
                self._noise = noise_variance(regression.residuals, self._images, job)
        self._averaged_images: Panels | None = None
        self._present_noise = self._noise
        self._walks: list[Mass] = []

    def scales(
        self, terms: Sequence[int], last: int, finish: Callable[[Mass, Step], Step] | None = None
    ) -> Generator[list[Estimate], None, None]:
        """The terms' estimates at scales 0 to `last`. Each list is valid until the next is asked for.

        `finish` may give the last adaptive step a floor, below which variances are not worked out.
        """
        model, job = self.regression.model, self._job
        self._walks, self._present_noise = [], self._noise
        starts = [
            mass.unsmoothed(
                self.regression.coefficients[term],
                model.sources(self._images, term, job),
                model.weights(term, term),
                self._noise,
                job,
            )
            for term in terms
        ]
        yield starts
        if last and self._settings.adaptive:
            yield from self._adapt(terms, starts, last, finish)
        elif last:
            yield self._average(terms, starts)

    def covariance(self, terms: Sequence[int], estimates: Sequence[Estimate], chunk: slice) -> np.ndarray:
        """(locations, k, k) between the terms, at the scale that `scales` last gave."""
        if len(terms) == 1:
            return estimates[0].variance[chunk, None, None]
        model = self.regression.model
        covariance = np.empty((chunk.stop - chunk.start, len(terms), len(terms)))
        for j, k in combinations_with_replacement(range(len(terms)), 2):
            weights = model.weights(terms[j], terms[k])
            entry = weighted_products(estimates[j].influence, estimates[k].influence, weights, chunk)
            if self._noise.size:
                entry += model.correlation(terms[j], terms[k]) * self._shared_noise(j, k, chunk)
            covariance[:, j, k] = covariance[:, k, j] = entry
        return covariance

    def _shared_noise(self, j: int, k: int, chunk: slice) -> np.ndarray:
        """sum_m w^j_m w^k_m Sigma_eps(m)"""
        if not self._walks:
            return self._present_noise[chunk]
        one, other = self._walks[j], self._walks[k]
        return np.einsum(
            "dm,dm,dm->d", one.weights[chunk], other.weights[chunk], self._noise[one.members[chunk]]
        )

    def _adapt(
        self,
        terms: Sequence[int],
        starts: list[Estimate],
        last: int,
        finish: Callable[[Mass, Step], Step] | None,
    ) -> Iterator[list[Estimate]]:
        model, job = self.regression.model, self._job
        steps = steps_of(self._settings, model.subjects)
        with job.part(0, 1, width=0):
            near = self._domain.neighbourhood(steps[-1].radius, job)
        keep = len(terms) > 1 and self._noise.size > 0
        self._walks = walks = [
            Mass(
                start,
                model.weights(term, term),
                self._noise,
                self._domain,
                near,
                self._pool,
                job,
                keep_weights=keep,
            )
            for term, start in zip(terms, starts, strict=True)
        ]
        costs = np.array([step.radius**self._domain.dimensions for step in steps[:last]])
        for step, cost, before in zip(steps[:last], costs, np.cumsum(costs) - costs, strict=True):
            for index, walk in enumerate(walks):
                with job.part(before, costs.sum(), width=cost), job.part(index, len(walks)):
                    walk.advance(finish(walk, step) if finish and step.number == last else step)
            with job.part(before + cost, costs.sum(), width=0):
                yield [walk.estimate for walk in walks]
        for walk in walks:
            walk.release()

    def _average(self, terms: Sequence[int], starts: list[Estimate]) -> list[Estimate]:
        """Blurring the images and then fitting is the same as blurring the estimates and the residuals."""
        domain, job, model = self._domain, self._job, self.regression.model
        kernel = fixed_kernel(self._settings, domain.unit)
        estimates = []
        with job.part(0, 1, width=0):
            if self._averaged_images is None:
                self._averaged_images = domain.average(self._images, kernel, job)
            if self._noise.size:
                self._present_noise = domain.average_map(self._noise, kernel, job, power=2)
            for term, start in zip(terms, starts, strict=True):
                beta = domain.average_map(start.beta, kernel, job)
                source = model.sources(self._averaged_images, term, job)
                estimates.append(
                    mass.unsmoothed(beta, source, model.weights(term, term), self._present_noise, job)
                )
                estimates[-1].last_step[:] = 1
        return estimates


def _record(estimate: Estimate, unit: float, beta: np.ndarray, sd: np.ndarray, job: Job) -> None:
    """A thread for each map: the time goes to fresh pages, and a map has too few to share."""
    writes = (
        lambda: np.multiply(estimate.beta, unit, out=beta),
        lambda: np.multiply(np.sqrt(estimate.variance + LEAST_VARIANCE), unit, out=sd),
    )
    with job.part(0, 1, width=0):
        job.map(lambda write: write(), writes)


def run_stage_two(
    regression: Regression, domain: Domain, settings: Settings, bandwidth: float, job: Job
) -> Estimates:
    terms, scales = len(regression.coefficients), len(radii_of(settings, domain.unit))
    beta, sd = job.memory.zeros((2, terms, scales, domain.size))
    last_step = np.zeros((terms, domain.size), np.int8)
    with job.stage("Stage II: smoothing"):
        smoother = Smoother(regression, domain, settings, bandwidth, job)
        for term in range(terms):
            with job.part(term, terms):
                for scale, (estimate,) in enumerate(smoother.scales([term], scales - 1)):
                    _record(estimate, regression.unit(term), beta[term, scale], sd[term, scale], job)
            last_step[term] = estimate.last_step
            if not (np.isfinite(beta[term, -1]).all() and np.isfinite(sd[term, -1]).all()):
                raise InputError(
                    "The values span too many orders of magnitude to be fitted together. "
                    "Look for a missing-value code such as 1e30 in the images, and mask it out."
                )
    return Estimates(beta, sd, last_step)

"""The Gaussian posterior, held as the prior with a low-rank change."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from oedfenics.bayes.variance import Variances, variances
from oedfenics.bayes.whitened import Subspace, WhitenedMap
from oedfenics.checks import whole_number
from oedfenics.errors import ComputationError, InputError
from oedfenics.linalg.basis import Basis
from oedfenics.linalg.parallel import Array, Indices, global_sum, on_root, runs
from oedfenics.models.sensors import Sensors

_MEAN_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Evidence:
    """What some `sensors` read.

    Attributes:
        whiteners: For each of them, (sensors, readings, readings); zero for a blank reading.
        misfit: Their whitened readings less those of the prior's mean; None without readings.
    """

    sensors: Indices
    whiteners: Array
    misfit: Array | None

    def whiten(self, images: Array) -> Array:
        """Return these sensors' images, whitened by the noise, as one matrix."""
        count, readings, columns = images.shape
        return (self.whiteners @ images).reshape(count * readings, columns)


@dataclass(frozen=True)
class Probes:
    """The unknown's exact mean and deviations at some places, one entry for each channel."""

    mean: Array | None
    prior_std: Array
    posterior_std: Array


class Posterior:
    """What `InverseProblem.posterior` returns. Its fields and methods are collective.

    Attributes:
        eigenvalues: Of H for these sensors, descending.
        logdet: `log det(I + H)`.
        rank: The number of eigenvalues.
        error_estimate: Of `logdet`, erring high, if H is approximate; otherwise None.
    """

    def __init__(
        self,
        whitened: WhitenedMap,
        subspace: Subspace,
        evidence: Evidence,
        error_estimate: float | None,
    ) -> None:
        self._whitened, self._prior, self._evidence = whitened, whitened.prior, evidence
        self._basis, self._rows = subspace.basis, evidence.whiten(subspace.images)
        rows = self._rows
        _, singular, right = on_root(
            self._prior.comm, lambda: np.linalg.svd(rows, full_matrices=len(rows) < rows.shape[1])
        )
        self._directions, self.eigenvalues = right.T, singular**2
        self._shrinkage = 1 / (1 + np.pad(self.eigenvalues, (0, len(right) - len(singular))))
        self.logdet = float(np.log1p(self.eigenvalues).sum())
        self.rank, self.error_estimate = len(singular), error_estimate
        self._variances: dict[int | None, Variances] = {}

    @property
    def mean(self) -> Any:
        """The mean, which is also the MAP point. It is solved to 1e-9 with any estimator."""
        return self._prior.field(self._mean[0])

    @property
    def kl_divergence(self) -> float:
        """`(logdet - trace(H (I + H)^-1) + |mean - prior mean|^2) / 2`, in the prior's norm."""
        explained = float((self.eigenvalues / (1 + self.eigenvalues)).sum())
        return (self.logdet - explained + self._mean[1]) / 2

    def std(self, samples: int | None = None) -> Any:
        """Return the pointwise standard deviation.

        It is exact up to 12,000 unknowns. Beyond that, or if `samples` is given, the part that
        no sensor sees is estimated from that many random probes (256 by default).
        """
        return self._prior.field(np.sqrt(self._spread(samples).posterior))

    def prior_std(self, samples: int | None = None) -> Any:
        """Return the prior's pointwise standard deviation, found as in `std`."""
        return self._prior.field(np.sqrt(self._spread(samples).prior))

    @property
    def trace(self) -> float:
        """The trace of the covariance operator: the integral of the variance."""
        return self._spread().posterior_trace

    @property
    def prior_trace(self) -> float:
        """The same for the prior."""
        return self._spread().prior_trace

    @property
    def trace_error(self) -> float:
        """The standard error of both traces; zero if exact. Their difference is always exact."""
        return self._spread().trace_error

    @property
    def variance_error(self) -> float:
        """The largest relative standard error of a value in `std()`; zero if exact."""
        return self._spread().relative_error

    def sample(self, seed: int = 0) -> Any:
        """Return a sample. One seed gives the same one on any number of ranks."""
        prior, directions = self._prior, self._directions
        noise = prior.white_noise(whole_number(seed, "seed", 0), range(1))
        removed = (1 - np.sqrt(self._shrinkage))[:, None] * (directions.T @ self._basis.dot(noise))
        noise -= prior.inner @ self._basis.combine(directions @ removed)
        return prior.field(self._mean[0] + prior.smooth(noise)[:, 0])

    def probe(self, places: Sensors) -> Probes:
        """Return the unknown's mean and deviations where `places` read it, with no sampling."""
        prior = self._prior
        if prior.space is None or not isinstance(places, Sensors):
            raise InputError("probe takes Sensors, and needs an unknown that is a Function")
        functionals = places.functionals(prior.space).tocsc()
        before, after = np.empty((2, functionals.shape[1]))
        for run in runs(functionals.shape[1], 64):
            coordinates = self._basis.copy().extend(prior.smooth(functionals[:, run].toarray()))
            inside, outside = np.split(coordinates, [self._basis.size])
            before[run] = (coordinates**2).sum(axis=0)
            after[run] = self._shrinkage @ (self._directions.T @ inside) ** 2
            after[run] += (outside**2).sum(axis=0)
        has_mean = self._evidence.misfit is not None
        mean = global_sum(prior.comm, functionals.T @ self._mean[0]) if has_mean else None
        return Probes(mean, np.sqrt(before), np.sqrt(after))

    def _spread(self, samples: int | None = None) -> Variances:
        if samples not in self._variances:
            count = None if samples is None else whole_number(samples, "samples", 2)
            shape = (self._basis, self._directions, self._shrinkage)
            self._variances[samples] = variances(self._prior, *shape, count)
        return self._variances[samples]

    @cached_property
    def _mean(self) -> tuple[Array, float]:
        """The mean's values, and its squared distance from the prior's mean."""
        if (misfit := self._evidence.misfit) is None:
            raise InputError("this posterior was made without readings, so it has no mean")
        basis, coordinates = self._basis, self._fit(self._rows, misfit)
        if self.error_estimate:
            basis, coordinates = self._refined(misfit, coordinates)
        change = self._prior.smooth(self._prior.inner @ basis.combine(coordinates))
        return self._prior.mean_values + change[:, 0], float((coordinates**2).sum())

    def _fit(self, rows: Array, misfit: Array) -> Array:
        """Return the column c that minimises `|rows c - misfit|^2 + |c|^2`."""

        def fit() -> Array:
            left, singular, right = np.linalg.svd(rows, full_matrices=False)
            return np.asarray(right.T @ (singular / (1 + singular**2) * (misfit.ravel() @ left)))

        return on_root(self._prior.comm, fit)[:, None]

    def _refined(self, misfit: Array, coordinates: Array) -> tuple[Basis, Array]:
        """Add the gradient's part outside the basis to it, until that part is small.

        No eigenvalue of `I + H` is below one, so the gradient's length bounds the error.
        """
        whitened, evidence = self._whitened, self._evidence
        basis, rows = self._basis.copy(), self._rows
        data = np.zeros((whitened.forward.candidates, whitened.forward.readings, 1))
        for _ in range(misfit.size + 10):
            residual = misfit[..., None] - (rows @ coordinates).reshape(*misfit.shape, 1)
            data[evidence.sensors] = evidence.whiteners.mT @ residual
            known = basis.size
            outside = np.linalg.norm(basis.extend(whitened.adjoint(data))[known:])
            if self._prior.comm.bcast(outside <= _MEAN_TOLERANCE * np.linalg.norm(coordinates)):
                return basis, np.pad(coordinates, ((0, basis.size - known), (0, 0)))
            images = whitened.apply(basis.columns(slice(known, None)))
            rows = np.hstack([rows, evidence.whiten(images[evidence.sensors])])
            coordinates = self._fit(rows, misfit)
        raise ComputationError("the posterior's mean did not converge; use the exact estimator")

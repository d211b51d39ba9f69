"""Gaussian noise that is independent between sensors, and may be correlated in time."""

import numpy as np
from numpy.typing import ArrayLike

from oedfenics.checks import finite_array
from oedfenics.errors import InputError
from oedfenics.linalg.parallel import Array, Mask

# Beyond these, squares of whitened readings overflow or vanish.
_SMALLEST, _LARGEST = 1e-100, 1e100


class Noise:
    """The noise of `candidates` sensors with `readings` each, at `times` times. Not collective.

    Attributes:
        whiteners: `N_j^-1/2` for each sensor's covariance N_j, (candidates, readings, readings).
    """

    def __init__(
        self,
        std: ArrayLike,
        correlation: ArrayLike | None,
        candidates: int,
        readings: int,
        times: int,
    ) -> None:
        given = finite_array(std, "noise_std")
        if given.shape not in ((), (candidates,), (candidates, readings)):
            raise InputError(
                f"noise_std must be one number, one for each of the {candidates} sensors, or of "
                f"shape {(candidates, readings)}, not of shape {given.shape}"
            )
        if (wrong := (given < _SMALLEST) | (given > _LARGEST)).any():
            raise InputError(
                f"noise_std must be positive, from {_SMALLEST:g} to {_LARGEST:g}, "
                f"not {given[wrong][0]:g}"
            )
        self._std = np.broadcast_to(given.T, (readings, candidates)).T
        channels = np.eye(readings // times)
        self._correlation: Array = np.kron(_checked(correlation, times), channels).astype(float)
        self.whiteners: Array = _inverse_root(self._correlation) / self._std[:, None, :]

    def whiteners_without(self, missing: Mask) -> Array:
        """Return the whiteners for the readings that are not `missing`, padded with zeros."""
        whiteners = self.whiteners.copy()
        for sensor in np.flatnonzero(missing.any(axis=1)):
            present = np.ix_(~missing[sensor], ~missing[sensor])
            whiteners[sensor] = 0.0
            root = _inverse_root(self._correlation[present])
            whiteners[sensor][present] = root / self._std[sensor, ~missing[sensor]]
        return whiteners


def _inverse_root(correlation: Array) -> Array:
    return np.asarray(np.linalg.inv(np.linalg.cholesky(correlation)))


def _checked(correlation: ArrayLike | None, times: int) -> Array:
    if correlation is None:
        return np.eye(times)
    matrix = finite_array(correlation, "noise_correlation")
    if matrix.shape != (times, times):
        raise InputError(
            f"noise_correlation must have a row and a column for each of the {times} reading "
            f"times, not the shape {matrix.shape}"
        )
    if not (np.allclose(matrix, matrix.T) and np.allclose(matrix.diagonal(), 1.0)):
        raise InputError("noise_correlation must be symmetric, with ones on its diagonal")
    if np.linalg.eigvalsh(matrix)[0] < 1e-12:
        raise InputError("noise_correlation must be positive definite, and is singular or worse")
    return matrix

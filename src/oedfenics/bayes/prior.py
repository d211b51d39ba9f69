"""What an inverse problem asks of a Gaussian prior, and a prior given by a dense matrix."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike
from petsc4py import PETSc

from oedfenics.checks import finite_array, whole_number
from oedfenics.errors import InputError
from oedfenics.linalg import hashing
from oedfenics.linalg.hashing import Keys
from oedfenics.linalg.parallel import (
    Array,
    Comm,
    agreed,
    column_dots,
    even_shares,
    failing_together,
    global_sum,
    on_root,
    owned_range,
    runs,
)
from oedfenics.linalg.solver import panel_columns
from oedfenics.linalg.sparse import DistributedMatrix

type Draw = Callable[[Keys, int, range], Array]


class Prior(ABC):
    """A Gaussian with the covariance matrix `K M K`, for a symmetric K and an inner product M.

    The unknown is `mean + K M x`, where the *whitened* x is white noise in the inner product M.
    Blocks are distributed, and every method is collective.

    Attributes:
        inner: M.
        mean_values: This rank's entries of the mean.
        precision_root: `K^-1`, where that is a sparse matrix.
        space: The FunctionSpace of the unknown, if it has one.
    """

    inner: DistributedMatrix
    mean_values: Array
    precision_root: DistributedMatrix | None = None
    space: Any = None

    @property
    def comm(self) -> Comm:
        """The ranks that share the unknown."""
        return self.inner.comm

    @property
    def size(self) -> int:
        """The number of unknowns on all ranks together."""
        return int(self.inner.rows.shape[1])

    @property
    def mean(self) -> Any:
        """The mean, as a Function; for a `MatrixPrior`, as an array."""
        return self.field(self.mean_values)

    def sample(self, seed: int = 0) -> Any:
        """Return a sample. One seed gives the same one on any number of ranks."""
        noise = self.white_noise(whole_number(seed, "seed", 0), range(1))
        return self.field(self.mean_values + self.smooth(noise)[:, 0])

    def mass_matrix(self) -> PETSc.Mat:
        """Return M as a new PETSc Mat."""
        return self.inner.to_petsc()

    @abstractmethod
    def smooth(self, block: Array) -> Array:
        """Return `K block`."""

    @abstractmethod
    def white_noise(self, seed: int, columns: range, draw: Draw = hashing.normals) -> Array:
        """Return these columns of an endless random block whose covariance is M."""

    @abstractmethod
    def field(self, values: Array) -> Any:
        """Return this rank's values in the form that users see."""

    @abstractmethod
    def values(self, field: object, name: str) -> Array:
        """Return this rank's values of a field that a user gave as `name`."""

    def identity(self) -> tuple[Keys, Array] | None:
        """Return the unknowns' keys and the covariance's fingerprint, if they can be stored."""
        return None

    def close(self) -> None:  # noqa: B027
        """Free the factors and any PETSc objects; later use makes them again."""

    @cached_property
    def exact_variances(self) -> tuple[Array, float]:
        """The diagonal of the covariance matrix, and `trace(K M K M)`, from 2 n solves with K."""
        owned, size = owned_range(self.comm, self.inner.local_rows)
        variances, trace = np.empty(size), 0.0
        for run in runs(size, 2 * panel_columns(self.comm)):
            units = np.eye(owned.stop - owned.start, run.stop - run.start, owned.start - run.start)
            smoothed = self.smooth(units)
            weighted = self.inner @ smoothed
            variances[run] = column_dots(self.comm, smoothed, weighted)
            trace += float(np.vdot(weighted, self.smooth(self.inner @ units)))
        return variances[owned], float(global_sum(self.comm, trace))


class MatrixPrior(Prior):
    """A prior from a dense `covariance`, (n, n), the same on every rank. Collective.

    It is for unknowns that are no finite-element field. They go in and come out as whole arrays.
    """

    def __init__(
        self, covariance: ArrayLike, mean: ArrayLike | None = None, *, comm: Comm = MPI.COMM_WORLD
    ) -> None:
        matrix = agreed(comm, finite_array(covariance, "covariance"), "covariance")
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.size == 0:
            raise InputError(f"covariance must be a square matrix, not of shape {matrix.shape}")
        if np.abs(matrix - matrix.T).max() > 1e-10 * np.abs(matrix).max():
            raise InputError("covariance must be symmetric")
        values, vectors = on_root(comm, lambda: np.linalg.eigh(matrix))
        if not values[0] >= -1e-10 * values[-1] or values[-1] == 0:
            raise InputError(f"covariance must be positive, and has the eigenvalue {values[0]:.3g}")
        self._owned, _ = owned_range(comm, int(even_shares(len(matrix), comm.size)[comm.rank]))
        self._root = (vectors[self._owned] * np.sqrt(np.maximum(values, 0.0))) @ vectors.T
        self.inner = DistributedMatrix.diagonal(comm, np.ones(len(self._root)))
        self.mean_values = self.values(0.0 if mean is None else mean, "mean")

    def smooth(self, block: Array) -> Array:
        """Return the covariance's symmetric root times `block`."""
        return self._root @ self.field(block)

    def white_noise(self, seed: int, columns: range, draw: Draw = hashing.normals) -> Array:
        """Return these columns of an endless block of independent numbers."""
        return draw(hashing.mix(np.arange(self._owned.start, self._owned.stop)), seed, columns)

    def field(self, values: Array) -> Array:
        """Return the whole array on every rank."""
        return np.concatenate(self.comm.allgather(values))

    def values(self, field: object, name: str) -> Array:
        """Return this rank's part of a whole array, or of one number for all."""
        with failing_together(self.comm):
            whole = finite_array(field, name)
            if whole.shape not in ((), (self.size,)):
                raise InputError(f"{name} must have {self.size} values, not shape {whole.shape}")
        return agreed(self.comm, np.full(self.size, whole), name)[self._owned]

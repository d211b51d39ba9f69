"""One interface to both block solvers: choosing between them, and refusing a singular matrix."""

import logging
import math
from functools import cached_property
from typing import Protocol

import numpy as np
from petsc4py import PETSc

from oedfenics.errors import ComputationError, InputError
from oedfenics.linalg.compiler import load_kernel
from oedfenics.linalg.distributed import DistributedSolver
from oedfenics.linalg.factors import WIDTHS
from oedfenics.linalg.memory import memory_per_rank
from oedfenics.linalg.parallel import Array, Comm, global_sum
from oedfenics.linalg.replicated import ReplicatedSolver
from oedfenics.linalg.sparse import DistributedMatrix

logger = logging.getLogger(__name__)

MODES = ("auto", "replicated", "distributed")
BYTES_PER_FACTOR_ENTRY = 36  # 12 to keep, and twice that while SuperLU's own copy lives

# By dimension. Beyond this, SuperLU's factorization takes longer than the kernel saves.
_MOST_REPLICATED_ENTRIES = {1: 4e8, 2: 3e8, 3: 5e7}
_P1_ROW_ENTRIES = {1: 3, 2: 7, 3: 15}
_SINGULAR_CONDITION = 1e14
_BACKWARD_ERROR = 1e-9


class BlockSolver(Protocol):
    """Implicit steps with a matrix S and an optional explicit matrix R, on distributed blocks."""

    mode: str

    def advance(
        self,
        start: Array | None,
        load: Array | None,
        steps: int = 1,
        *,
        sustained: bool = False,
        transposed: bool = False,
    ) -> Array:
        """Return x after `steps` >= 1 times `x <- S^-1 (R x + load)`. Collective.

        None stands for zero. The load acts in the first step only, unless `sustained`.
        With `transposed`, the matrices are `S^T` and `R^T`.
        """

    def close(self) -> None:
        """Free what must be freed collectively."""


def panel_columns(comm: Comm) -> int:
    """Return how many columns keep every rank's kernel full."""
    return WIDTHS[-1] * comm.size


def factor_entries(size: float, dimension: int, row_entries: float | None = None) -> float:
    """Return about how many entries the LU factors of a finite-element matrix have."""
    density = max(1.0, (row_entries or 0) / _P1_ROW_ENTRIES[dimension])
    nodes = max(size / density, 2.0)
    per_row = {1: 3.0, 2: max(20.0, 6 * math.log2(nodes) - 33), 3: 18 * nodes ** (1 / 3)}
    return size * density * per_row[dimension]


def fitting_mode(comm: Comm, entries: float, dimension: int) -> str:
    """Return the mode that suits factors with so many `entries`. Collective."""
    fits = entries * BYTES_PER_FACTOR_ENTRY <= 0.4 * memory_per_rank(comm)
    return (
        "replicated" if fits and entries <= _MOST_REPLICATED_ENTRIES[dimension] else "distributed"
    )


class LinearSystem:
    """The matrices of `BlockSolver.advance`, which are factored when first needed. Collective.

    `name` is what messages call S, and with an underscore the prefix of its PETSc options.
    `symmetric` promises that S is symmetric positive definite.
    """

    def __init__(
        self,
        implicit: DistributedMatrix,
        explicit: DistributedMatrix | None,
        *,
        name: str,
        mode: str,
        dimension: int,
        symmetric: bool = False,
    ) -> None:
        if mode not in MODES:
            raise InputError(f"solver must be one of {', '.join(MODES)}, not {mode!r}")
        self.implicit, self.explicit, self._comm = implicit, explicit, implicit.comm
        self._name, self._symmetric = name, symmetric
        size, nonzeros = global_sum(self._comm, [implicit.local_rows, implicit.rows.nnz])
        self.entries = factor_entries(size, dimension, nonzeros / max(size, 1))
        if mode == "auto":
            options = PETSc.Options(f"{name}_")
            chosen_by_user = options.hasName("ksp_type") or options.hasName("pc_type")
            mode = fitting_mode(self._comm, self.entries, dimension)
            mode = "distributed" if chosen_by_user else mode
        self.mode = mode if mode == "distributed" or self._has_kernel() else "distributed"

    @cached_property
    def solver(self) -> BlockSolver:
        """The solver, once it has passed a trial solve."""
        logger.debug("Factoring the %s's matrix in %s mode", self._name, self.mode)
        kernel = None if self.mode == "distributed" else load_kernel()
        solver: BlockSolver
        if kernel is None or isinstance(kernel, str):
            prefix = f"{self._name}_"
            solver = DistributedSolver(
                self.implicit, self.explicit, prefix, symmetric=self._symmetric
            )
            try:
                self._backward_error(solver)
            except ComputationError:
                if PETSc.Options(prefix).hasName("pc_type"):
                    raise
                raise self._singular(f" If it is not, see -{prefix}ksp_converged_reason") from None
            return solver
        for careful in (False, True):
            try:
                solver = ReplicatedSolver(kernel, self.implicit, self.explicit, careful=careful)
            except RuntimeError as error:
                if "singular" not in str(error):
                    raise ComputationError(f"SuperLU failed: {error}") from error
                raise self._singular() from None
            if self._backward_error(solver) <= _BACKWARD_ERROR:
                return solver
        raise ComputationError(f"the LU factors of the {self._name}'s matrix are not accurate")

    def close(self) -> None:
        """Free the factors; a later solve makes them again. Collective."""
        if (solver := self.__dict__.pop("solver", None)) is not None:
            solver.close()

    def _has_kernel(self) -> bool:
        kernel = load_kernel()
        reasons = [r for r in self._comm.allgather(isinstance(kernel, str) and kernel) if r]
        if reasons:
            logger.warning(
                "the block kernel is not available (%s), so the %s uses PETSc's solver, which is "
                "several times slower",
                reasons[0],
                self._name,
            )
        return not reasons

    def _backward_error(self, solver: BlockSolver) -> float:
        """Return a trial solve's backward error, or refuse a singular matrix.

        Two steps of inverse iteration estimate the spectral radius of `|S^-1| |S|`, a condition
        number that no scaling of rows or columns changes.
        """
        magnitudes = abs(self.implicit)
        rng = np.random.default_rng(self._comm.rank)
        load = magnitudes.transposed_times(rng.uniform(0.5, 1.5, (self.implicit.local_rows, 1)))
        with np.errstate(all="ignore"):
            first = solver.advance(None, load, transposed=True)
            scale = magnitudes.transposed_times(np.abs(first))
            second = solver.advance(None, np.sign(first) * scale, transposed=True)
            residual = self.implicit.transposed_times(first) - load
            parts = (first, second, residual, scale)
            norms = np.sqrt(global_sum(self._comm, [np.sum(part**2) for part in parts]))
        if not norms[1] < _SINGULAR_CONDITION * norms[0]:
            raise self._singular()
        return float(norms[2] / norms[3])

    def _singular(self, advice: str = "") -> InputError:
        return InputError(
            f"the {self._name}'s matrix is singular to working precision. A missing Dirichlet "
            f"condition, or a coefficient that is zero, is the usual cause.{advice}"
        )

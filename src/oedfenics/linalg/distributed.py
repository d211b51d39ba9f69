"""The distributed solver: a PETSc KSP, by default MUMPS, for factors too large to replicate."""

import numpy as np
from petsc4py import PETSc

from oedfenics.errors import ComputationError
from oedfenics.linalg.parallel import Array, runs
from oedfenics.linalg.sparse import DistributedMatrix

_PANEL_COLUMNS = 64


class DistributedSolver:
    """The `BlockSolver` on a KSP, which PETSc options that begin with `prefix` can change."""

    mode = "distributed"

    def __init__(
        self,
        implicit: DistributedMatrix,
        explicit: DistributedMatrix | None,
        prefix: str,
        *,
        symmetric: bool,
    ) -> None:
        # Solvers that were dropped without `close` wait in PETSc's bin for a collective call.
        PETSc.garbage_cleanup(implicit.comm)
        self._explicit, self._prefix, self._symmetric = explicit, prefix, symmetric
        self._matrix = implicit.to_petsc()
        self._matrix.setOption(PETSc.Mat.Option.SPD, symmetric)
        self._ksp = self._new_ksp(self._matrix)
        self._transposed_ksp: PETSc.KSP | None = None

    def advance(
        self,
        start: Array | None,
        load: Array | None,
        steps: int = 1,
        *,
        sustained: bool = False,
        transposed: bool = False,
    ) -> Array:
        """See `BlockSolver.advance`."""
        state, explicit = start, self._explicit
        for step in range(steps):
            terms = [load] if load is not None and (step == 0 or sustained) else []
            if state is not None and explicit is not None:
                terms.append(explicit.transposed_times(state) if transposed else explicit @ state)
            right = np.asarray(sum(terms[1:], terms[0]))
            state = np.empty(right.shape)
            for panel in runs(right.shape[1], _PANEL_COLUMNS):
                state[:, panel] = self._solve(right[:, panel], transposed and not self._symmetric)
        return np.asarray(state)

    def close(self) -> None:
        """Free the PETSc objects. Collective."""
        for held in (self._ksp, self._transposed_ksp, self._matrix):
            if held is not None:
                held.destroy()

    def _new_ksp(self, matrix: PETSc.Mat) -> PETSc.KSP:
        ksp = PETSc.KSP().create(matrix.comm)
        ksp.setOptionsPrefix(self._prefix)
        ksp.setOperators(matrix)
        ksp.setTolerances(rtol=1e-12, atol=0.0)
        options = PETSc.Options(self._prefix)
        # A user who names only a preconditioner wants a Krylov method round it.
        if options.getString("pc_type", "lu") in ("lu", "cholesky"):
            ksp.setType("preonly")
            ksp.pc.setType("cholesky" if self._symmetric else "lu")
            if PETSc.Sys.hasExternalPackage("mumps"):
                ksp.pc.setFactorSolverType("mumps")
        ksp.setFromOptions()
        return ksp

    def _solve(self, right: Array, transposed: bool) -> Array:
        ksp = self._ksp
        if transposed and ksp.pc.getType() != "lu":
            # Many preconditioners cannot be applied transposed.
            if self._transposed_ksp is None:
                transpose = self._matrix.transpose(PETSc.Mat())
                self._transposed_ksp = self._new_ksp(transpose)
                transpose.destroy()
            ksp, transposed = self._transposed_ksp, False
        ksp.setUp()
        self._require_success(ksp, ksp.pc.getFailedReason() == 0)
        size = (self._matrix.getSizes()[0], (None, right.shape[1]))
        loads = PETSc.Mat().createDense(size, comm=self._matrix.comm).setUp()
        loads.getDenseArray()[...] = right
        loads.assemble()
        solutions = loads.duplicate()
        (ksp.matSolveTranspose if transposed else ksp.matSolve)(loads, solutions)
        solved = np.array(solutions.getDenseArray())
        loads.destroy()
        solutions.destroy()
        self._require_success(ksp, ksp.getConvergedReason() > 0)
        return solved

    def _require_success(self, ksp: PETSc.KSP, succeeded: bool) -> None:
        if not succeeded:
            raise ComputationError(
                f"PETSc's solver ({ksp.getType()} with {ksp.pc.getType()}) failed; see why with "
                f"-{self._prefix}ksp_converged_reason, or change -{self._prefix}pc_type"
            )

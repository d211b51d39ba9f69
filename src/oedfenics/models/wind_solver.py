"""Newton's method by SNES, with continuation in the Reynolds number."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

from oedfenics.errors import ComputationError
from oedfenics.progress import report_progress

logger = logging.getLogger(__name__)

_PREFIX = "wind_"
_OPTIONS = {
    "snes_linesearch_type": "basic",
    "snes_rtol": 0.0,
    "snes_atol": 0.0,
    "snes_max_it": 15,
    "snes_divergence_tolerance": 1e3,
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "snes_stol": 1e-9,
}
_MOST_FAILURES = 6


def solve_by_continuation(
    residual: ufl.Form,
    state: fem.Function,
    bcs: list[fem.DirichletBC],
    viscosity: fem.Constant,
    reynolds: float,
) -> None:
    """Leave in `state` the zero of `residual` at `viscosity` = 1 / `reynolds`. Collective."""
    with _newton(residual, state, bcs) as (snes, x):
        viscosity.value = 1 / reynolds
        snes.solve(None, x)
        if snes.getConvergedReason() <= 0:
            raise ComputationError("the wind did not converge")
        petsc.assign(x, state)
        state.x.scatter_forward()
        report_progress("wind", 1, 1)


@contextmanager
def _newton(
    residual: ufl.Form, state: fem.Function, bcs: list[fem.DirichletBC]
) -> Iterator[tuple[Any, Any]]:
    """Yield a SNES and its solution vector, and free them afterwards."""
    F, J = fem.form(residual), fem.form(ufl.derivative(residual, state))
    with ExitStack() as stack:
        matrix = petsc.create_matrix(J)
        x, b = (petsc.create_vector(state.function_space) for _ in range(2))
        snes = PETSc.SNES().create(matrix.comm)
        for owned in (matrix, x, b, snes):
            stack.callback(owned.destroy)
        shared = {"u": state, "jacobian": J, "bcs": bcs}
        snes.setFunction(petsc.assemble_residual, b, kargs=shared | {"residual": F})
        snes.setJacobian(petsc.assemble_jacobian, matrix, kargs=shared | {"preconditioner": None})
        snes.setOptionsPrefix(_PREFIX)
        options = PETSc.Options(_PREFIX)
        for name, value in _OPTIONS.items():
            if not options.hasName(name):
                options[name] = value
                stack.callback(options.delValue, name)
        snes.setFromOptions()
        yield snes, x

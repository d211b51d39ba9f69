"""The linearisation of a nonlinear steady PDE about one value of its parameter."""

import logging
from collections.abc import Sequence

import ufl
from dolfinx import fem
from dolfinx.fem.petsc import NonlinearProblem
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives

from oedfenics.errors import ComputationError, InputError
from oedfenics.fem.assembly import compiled, same_space
from oedfenics.models.forms import spaces_of
from oedfenics.models.steady import SteadyModel

logger = logging.getLogger(__name__)

_PREFIX = "linearize_"
_DEFAULTS = {
    "snes_rtol": 1e-12,
    "snes_stol": 1e-11,
    "snes_atol": 0.0,
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
}


def linearize(
    residual: ufl.Form,
    state: fem.Function,
    parameter: fem.Function,
    bcs: Sequence[fem.DirichletBC] = (),
    *,
    solver: str = "auto",
) -> SteadyModel:
    """Return the tangent model of `residual(state, parameter; v) = 0`. Collective.

    With m0 the present value of `parameter` and u0 the solution there, the model is
    `u = u0 + (du/dm) (m - m0)`. So `model.solve(parameter)` is u0. Newton's method starts from
    `state`, which is left as it is, and takes PETSc options with the prefix `linearize_`.

    A design from this model is only locally optimal: it and its bound hold for the tangent at
    m0, and not for the nonlinear PDE. The prior's mean should be m0.
    """
    (V,) = spaces_of(residual, 1, "the residual")
    for name, function in (("state", state), ("parameter", parameter)):
        if not isinstance(function, fem.Function) or function not in residual.coefficients():
            raise InputError(f"{name} must be a Function that appears in the residual")
    if not same_space(V, state.function_space):
        raise InputError("the residual's test function must be in the state's space")
    solution = state.copy()
    residual = ufl.replace(residual, {state: solution})
    jacobian = expand_derivatives(ufl.derivative(residual, solution))
    _solve(residual, jacobian, solution, bcs)
    source = expand_derivatives(-ufl.derivative(residual, parameter))
    forcing = ufl.action(jacobian, solution) - ufl.action(source, parameter)
    if V.mesh.comm.rank == 0:
        logger.warning(
            "the model is linearised, so designs, bounds and posteriors from it are local: "
            "they hold near this value of the parameter"
        )
    return SteadyModel(jacobian, source, bcs, forcing=forcing, solver=solver)


def _solve(
    residual: ufl.Form, jacobian: ufl.Form, state: fem.Function, bcs: Sequence[fem.DirichletBC]
) -> None:
    given = PETSc.Options(_PREFIX)
    problem = NonlinearProblem(
        compiled(residual),
        state,
        J=compiled(jacobian),
        bcs=list(bcs),
        petsc_options_prefix=_PREFIX,
        petsc_options={name: v for name, v in _DEFAULTS.items() if not given.hasName(name)},
    )
    problem.solve()
    if (reason := problem.solver.getConvergedReason()) <= 0:
        names = {code: name for name, code in vars(PETSc.SNES.ConvergedReason).items()}
        raise ComputationError(
            f"Newton's method did not converge ({names.get(reason, reason)}). Start the state "
            f"nearer the solution, check the boundary conditions, or watch -{_PREFIX}snes_monitor"
        )

"""A linear PDE in time whose initial state, source or boundary values are unknown."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from oedfenics.checks import finite_array, positive_number
from oedfenics.errors import InputError
from oedfenics.fem.assembly import owned_values
from oedfenics.models.evolution import Evolution, VaryingEvolution
from oedfenics.models.forms import Equation, Step, spaces_of
from oedfenics.models.linear_model import LinearModel
from oedfenics.models.observation import Schedule

MOST_STEPS = 10_000_000

_THETAS = {"implicit-euler": 1.0, "crank-nicolson": 0.5}
_ON_THE_GRID = 1e-9


class TransientModel(LinearModel):
    """`mass(u_t, v) + a(u, v) = source(m, v) + forcing(v)` for all v. Collective.

    The unknown is u at t = 0, unless there is a `source` or an `unknown_bc`. Then it is m, which
    is steady in time. Between steps the state is interpolated linearly.

    Args:
        mass, a: Bilinear forms.
        scheme: "implicit-euler" or "crank-nicolson".
        initial_state: u at t = 0 where that is known: a Function, a function of x or a number.
        update: For a model that changes in time: a function of t that sets the Constants and
            Functions in the forms and conditions. Each step is then assembled and factored, and
            a sensor costs one solve for each reading. Without it the forms are assembled once.
        bcs, source, forcing, unknown_bc, entity_maps, solver: As for `SteadyModel`.
    """

    def __init__(
        self,
        mass: ufl.Form,
        a: ufl.Form,
        time_step: float,
        bcs: Sequence[fem.DirichletBC] = (),
        *,
        scheme: str = "implicit-euler",
        source: ufl.Form | None = None,
        forcing: ufl.Form | None = None,
        unknown_bc: fem.DirichletBC | None = None,
        initial_state: object = None,
        update: Callable[[float], object] | None = None,
        entity_maps: Sequence[Any] | None = None,
        solver: str = "auto",
    ) -> None:
        self.time_step = step = positive_number(time_step, "time_step")
        if scheme not in _THETAS:
            raise InputError(f"scheme must be one of {', '.join(_THETAS)}, not {scheme!r}")
        if mass is None:
            spaces_of(mass, 2, "mass")
        theta = _THETAS[scheme]
        equation = Equation(mass, a, source, forcing, bcs, unknown_bc, entity_maps)
        start = None
        if initial_state is not None:
            if not equation.has_source:
                raise InputError(
                    "initial_state is for a model whose unknown is a source or boundary values; "
                    "here the initial state is the unknown, so give a guess as the prior's mean"
                )
            start = owned_values(equation.state_space, initial_state, "initial_state")[:, None]

        def assemble(number: int) -> Step:
            # Dirichlet values belong to the step's end, and all else to the scheme's own point.
            if update is not None:
                update(number * step)
            boundary = equation.boundary_values()
            if update is not None and theta < 1:
                update((number - 1 + theta) * step)
            return equation.step(boundary, solver, step, theta)

        varying = update is not None
        evolution = VaryingEvolution(assemble, start) if varying else Evolution(assemble(1), start)
        super().__init__(equation, evolution)

    def solve(self, unknown: object, times: Sequence[float]) -> list[fem.Function]:
        """Return u at `times`, for the unknown as a Function, a function of x or a number."""
        return self._states(unknown, times)

    def _schedule(self, times: Sequence[float] | None) -> Schedule:
        if times is None:
            raise InputError("a transient model needs times: give them to Sensors and Goal")
        steps = np.atleast_1d(finite_array(times, "times")) / self.time_step
        if steps.ndim != 1 or len(steps) == 0 or steps.min() < 0:
            raise InputError("times must be a flat list of at least one time, none negative")
        if steps.max() > MOST_STEPS:
            raise InputError(
                f"time_step = {self.time_step:g} needs {steps.max():.3g} steps, and the limit is "
                f"{MOST_STEPS:,}; use a longer step"
            )
        steps = np.where(np.abs(steps - np.rint(steps)) <= _ON_THE_GRID, np.rint(steps), steps)
        stops = np.unique([np.floor(steps), np.ceil(steps)])
        weights = np.maximum(1.0 - np.abs(stops[:, None] - steps), 0.0)
        return Schedule([int(stop) for stop in stops], weights)

"""A steady linear PDE whose right-hand side or boundary values are unknown."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from oedfenics.errors import InputError
from oedfenics.models.evolution import Evolution
from oedfenics.models.forms import Equation
from oedfenics.models.linear_model import LinearModel
from oedfenics.models.observation import Schedule


class SteadyModel(LinearModel):
    """`a(u, v) = source(m, v) + forcing(v)` for all v, with the unknown m. Collective.

    Args:
        a, source: Bilinear forms. The trial space of `source` is the space of m; with `ds` in
            place of `dx`, m is a flux or a load on the boundary.
        bcs: Dirichlet conditions, zero or not.
        forcing: A known linear form.
        unknown_bc: In place of `source`: u = m on the dofs of this condition.
        entity_maps: DOLFINx's maps, for a form with a function on a submesh.
        solver: "replicated" (the block kernel), "distributed" (a KSP with the options prefix
            `model_`), or "auto" to choose by size.

    The forms are assembled at once; later changes to their coefficients have no effect.
    """

    def __init__(
        self,
        a: ufl.Form,
        source: ufl.Form | None = None,
        bcs: Sequence[fem.DirichletBC] = (),
        *,
        forcing: ufl.Form | None = None,
        unknown_bc: fem.DirichletBC | None = None,
        entity_maps: Sequence[Any] | None = None,
        solver: str = "auto",
    ) -> None:
        equation = Equation(None, a, source, forcing, bcs, unknown_bc, entity_maps)
        if not equation.has_source:
            raise InputError("a steady model needs an unknown: give source or unknown_bc")
        super().__init__(equation, Evolution(equation.step(equation.boundary_values(), solver)))

    def solve(self, unknown: object) -> fem.Function:
        """Return u for m given as a Function, a function of x or a number. Collective."""
        return self._states(unknown, None)[0]

    def _schedule(self, times: Sequence[float] | None) -> Schedule:
        if times is not None:
            raise InputError("a steady model has no times; leave them out of Sensors and Goal")
        return Schedule([1], np.ones((1, 1)))

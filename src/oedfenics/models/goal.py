"""The few linear predictions that a goal-oriented design is to learn about."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from oedfenics.checks import finite_array
from oedfenics.errors import InputError
from oedfenics.fem.assembly import assemble_vector, compiled, same_space
from oedfenics.linalg.parallel import Array
from oedfenics.models.forms import spaces_of


class Goal:
    """Linear predictions: each of `forms`, at each of `times`. Collective.

    Args:
        forms: One or more linear UFL forms, such as `indicator * v * dx`, whose test function
            stands for the field. Or a matrix, (predictions, unknowns), that acts on the unknown.
        times: For the state of a transient model; they may be later than any reading.
        of: "state", or "unknown" for forms that act on the unknown itself.
    """

    def __init__(
        self,
        forms: ufl.Form | Sequence[ufl.Form] | ArrayLike,
        times: ArrayLike | None = None,
        *,
        of: str = "state",
    ) -> None:
        if of not in ("state", "unknown"):
            raise InputError(f"of must be 'state' or 'unknown', not {of!r}")
        listed = list(forms) if isinstance(forms, list | tuple) else [forms]
        self.times = None if times is None else np.atleast_1d(finite_array(times, "times")).tolist()
        self.matrix: Array | None = None
        self._vectors: list[tuple[fem.FunctionSpace, Array]] = []
        if any(isinstance(form, ufl.Form | ufl.core.expr.Expr) for form in listed):
            for form in listed:
                (V,) = spaces_of(form, 1, "a goal's form")
                self._vectors.append((V, assemble_vector(V.mesh.comm, compiled(form), "the goal")))
        else:
            self.matrix, of = np.atleast_2d(finite_array(forms, "the goal's matrix")), "unknown"
        self.of = of
        if of == "unknown" and times is not None:
            raise InputError("a goal on the unknown has no times")

    def functionals(self, V: fem.FunctionSpace | None) -> Array:
        """Return the forms as columns, (owned dofs, forms), if they are in `V`. Collective."""
        if V is None or not all(same_space(V, space) for space, _ in self._vectors):
            raise InputError(f"the goal's test function must be in the space of the {self.of}")
        return np.column_stack([vector for _, vector in self._vectors])

"""A criterion of an inverse problem as a function of the sensors' weights."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from oedfenics.bayes.approximation import Approximation
from oedfenics.bayes.arguments import checked_sensors, checked_weights, indicator
from oedfenics.criteria.aims import aim_of
from oedfenics.criteria.criterion import Criterion
from oedfenics.criteria.estimate import Estimate
from oedfenics.criteria.estimator import Estimator
from oedfenics.criteria.low_rank import LowRank
from oedfenics.criteria.square_root import weighted_rows
from oedfenics.errors import InputError
from oedfenics.linalg.parallel import Array, on_root

if TYPE_CHECKING:
    from oedfenics.bayes.problem import InverseProblem
    from oedfenics.models.goal import Goal


class Objective:
    """`objective(weights)` gives a criterion's value and gradient. Every method is collective.

    Args:
        criterion: "D" for `J = log det(I + H)`, "A" for the posterior's trace, or a `Goal` for
            twice the expected information about its predictions.
        estimator: An `Estimator`, or the name of its method; by default "auto".

    Attributes:
        name: "D", "A" or "goal".
        method: The estimator's method, with "auto" resolved to "exact" where that is affordable.
    """

    def __init__(
        self,
        problem: "InverseProblem",
        criterion: "str | Goal" = "D",
        estimator: Estimator | str | None = None,
    ) -> None:
        if not hasattr(problem, "subspaces"):
            raise InputError(f"expected an InverseProblem, not {type(problem).__name__}")
        if not isinstance(estimator, Estimator):
            estimator = Estimator("auto" if estimator is None else estimator)
        self._problem, self._aim = problem, aim_of(problem, criterion)
        self.name, self.sign = self._aim.name, self._aim.sign
        self.comm, self.candidates = problem.comm, problem.candidates
        self.method = estimator.method_for(problem)
        self.is_dense = self.method in ("auto", "exact", "frozen")
        self._low_rank: LowRank | None = None
        if self.method not in ("auto", "exact"):
            shared = (problem.subspaces, problem.noise.whiteners, estimator, self.method)
            self._low_rank = LowRank(*shared, strict=self.name != "D")
        self._latest: tuple[Approximation, Criterion] | None = None

    def __call__(self, weights: ArrayLike | None = None) -> Estimate:
        """Return the criterion at `weights` or for a Design; by default for all sensors."""
        checked = checked_weights(weights, self.candidates)
        found = self._approximation(checked)
        dense = self._dense_on(found)
        score, gradient = dense.score_and_gradient(checked)
        if not self.is_dense:
            gradient = gradient + self._aim.outside_gradient(found, dense, checked)
        if self.method == "exact":
            return Estimate(self.sign * score, self.sign * gradient)
        rank = found.rank if self._low_rank is None else self._low_rank.rank_of(found)
        error = found.error(checked) + (dense.rounding_error(score) if self.name == "D" else 0.0)
        return Estimate(self.sign * score, self.sign * gradient, rank, error)

    def eigenvalues(self, weights: ArrayLike | None = None) -> Array:
        """Return the eigenvalues of H as the estimator finds them, descending."""
        checked = checked_weights(weights, self.candidates)
        rows = weighted_rows(self._approximation(checked).rows, checked)
        return np.asarray(on_root(self.comm, lambda: np.linalg.svd(rows, compute_uv=False)) ** 2)

    @property
    def dense(self) -> Criterion:
        """The criterion on the estimator's factor for all sensors. For the package's own use."""
        return self._dense_on(self._approximation(np.ones(self.candidates)))

    @cached_property
    def certified(self) -> Criterion:
        """The criterion on the best factor that is affordable. For the package's own use."""
        if self._low_rank is None:
            return self.dense
        return self._aim.dense(self._problem.approximation())

    def exact_value(self, design: object) -> float:
        """Return the criterion of a Design or of sensor indices, whatever the estimator."""
        problem, sensors = self._problem, checked_sensors(design, self.candidates)
        if self.method == "exact" or problem.plan().exact:
            weights = indicator(sensors, self.candidates)
            return self.sign * self.certified.score(weights)
        own = Approximation.exact(
            problem.subspaces.exact(sensors), problem.noise.whiteners[sensors]
        )
        return self.sign * self._aim.dense(own).score(np.ones(len(sensors)))

    def _approximation(self, weights: Array) -> Approximation:
        return self._factor if self._low_rank is None else self._low_rank.at(weights)

    @cached_property
    def _factor(self) -> Approximation:
        problem = self._problem
        if self.method == "exact" and not problem.plan().exact:
            return Approximation.exact(problem.subspaces.exact(), problem.noise.whiteners)
        return problem.approximation()

    def _dense_on(self, found: Approximation) -> Criterion:
        if self._latest is None or self._latest[0] is not found:
            self._latest = (found, self._aim.dense(found))
        return self._latest[1]

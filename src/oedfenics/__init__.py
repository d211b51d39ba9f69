"""PDE-constrained optimal experimental design on DOLFINx.

Names load on first use, so that the command's help needs neither MPI nor DOLFINx.
"""

import importlib
from typing import TYPE_CHECKING, Any

from oedfenics import stack
from oedfenics.errors import ComputationError, DoubtfulResultWarning, InputError

if TYPE_CHECKING:
    from oedfenics.bayes.posterior import Posterior

__version__ = "0.1.0"

_HOMES = {
    "BiLaplacianPrior": "bayes.bilaplacian",
    "Design": "placement.design",
    "Estimate": "criteria.estimate",
    "Estimator": "criteria.estimator",
    "Goal": "models.goal",
    "InverseProblem": "bayes.problem",
    "MatrixPrior": "bayes.prior",
    "Objective": "criteria.objective",
    "Posterior": "bayes.posterior",
    "Sensors": "models.sensors",
    "SteadyModel": "models.steady",
    "TransientModel": "models.transient",
    "advection_diffusion": "models.transport",
    "check_adjoint": "bayes.adjoint_check",
    "city_mesh": "fem.city",
    "error_bounds": "criteria.theorems",
    "information_curve": "placement.curve",
    "linearize": "models.nonlinear",
    "navier_stokes_wind": "models.wind",
    "place_sensors": "placement.place",
    "read_mesh": "fem.reading",
}

__all__ = ["ComputationError", "DoubtfulResultWarning", "InputError", "Posterior"]

stack.end_all_ranks_on_uncaught_exception()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'oedfenics' has no attribute {name!r}")
    stack.require_stack()
    return getattr(importlib.import_module(f"oedfenics.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

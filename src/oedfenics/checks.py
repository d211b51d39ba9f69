"""Checks of arguments that refuse with a message which names the argument."""

import math
import numbers

import numpy as np
from numpy.typing import NDArray

from oedfenics.errors import InputError


def positive_number(value: object, name: str) -> float:
    """Return `value` as a float, if it is a finite number above zero."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < value < math.inf:  # type: ignore[operator]
        raise InputError(f"{name} must be a positive number, not {value!r}")
    return float(value)


def whole_number(value: object, name: str, least: int) -> int:
    """Return `value` as an int, if it is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def real_array(values: object, name: str) -> NDArray[np.float64]:
    """Return `values` as a new array of doubles, if they are real numbers."""
    try:
        array = np.asarray(values)
        if array.dtype.kind in "biuf" or (array.dtype.kind == "O" and values is not None):
            return array.astype(np.float64)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} must be real numbers, in rows of equal length")


def finite_array(values: object, name: str) -> NDArray[np.float64]:
    """Return `values` as a new array of doubles, if they are real and finite."""
    array = real_array(values, name)
    if not np.isfinite(array).all():
        raise InputError(f"{name} must be finite, without NaN or infinity")
    return array

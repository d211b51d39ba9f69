"""What an inverse problem asks of the map F from the unknown to the sensors' readings."""

from typing import Protocol

import numpy as np

from oedfenics.linalg.parallel import Array, Indices


class ForwardMap(Protocol):
    """F on blocks. Every method is collective.

    Blocks of unknowns are distributed. Blocks of readings, (candidates * readings, columns), are
    the same on every rank, and list all of one sensor's readings before the next sensor's.

    Attributes:
        readings: How many readings one sensor gives: its channels at each time in turn.
        times: How many reading times there are; 1 for a steady model.
        solves_per_sensor: What `rows` costs.
        is_affine: Whether the readings may be other than zero when the unknown is zero.
    """

    candidates: int
    readings: int
    times: int
    solves_per_sensor: int
    is_affine: bool

    def apply(self, unknowns: Array, *, affine: bool = False) -> Array:
        """Return `F unknowns`, with the offset if `affine`."""

    def adjoint(self, data: Array) -> Array:
        """Return `F^T data`."""

    def rows(self, sensors: Indices) -> Array:
        """Return these sensors' rows of F as columns, (local unknowns, sensors * readings)."""

    def fingerprint(self) -> tuple[Array, Array] | None:
        """Return numbers that identify the model, and a row of them for each sensor.

        They cost no solve, and differ between rank counts by rounding alone. None if unknown.
        """


def rows_by_adjoint(forward: ForwardMap, sensors: Indices) -> Array:
    """Return `forward.rows(sensors)` from one adjoint solve for each reading."""
    wanted = (sensors[:, None] * forward.readings + np.arange(forward.readings)).ravel()
    units = np.zeros((forward.candidates * forward.readings, len(wanted)))
    units[wanted, np.arange(len(wanted))] = 1.0
    return forward.adjoint(units)

"""A PDE model read by linear functionals at given times: its `ForwardMap`."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse
from dolfinx import fem

from oedfenics.fem.keys import dof_keys
from oedfenics.linalg.fingerprints import matrix_fingerprint, probes
from oedfenics.linalg.parallel import Array, Indices, global_sum
from oedfenics.models.evolution import Evolution
from oedfenics.models.forward_map import rows_by_adjoint


@dataclass(frozen=True)
class Schedule:
    """The state at time t is the sum of `weights[i, t]` times the state after `stops[i]`."""

    stops: list[int]
    weights: Array


class Observation:
    """The `ForwardMap` of `functionals`, (owned state dofs, candidates * channels)."""

    def __init__(
        self,
        evolution: Evolution,
        spaces: tuple[fem.FunctionSpace, fem.FunctionSpace],
        functionals: scipy.sparse.csr_array,
        candidates: int,
        schedule: Schedule,
    ) -> None:
        self._evolution, self._spaces, self._schedule = evolution, spaces, schedule
        self._functionals, self._comm = functionals.tocsc(), spaces[0].mesh.comm
        self._channels = functionals.shape[1] // candidates
        self.candidates, self.times = candidates, schedule.weights.shape[1]
        self.readings = self.times * self._channels
        self.solves_per_sensor = self.readings if evolution.varies else self._channels
        self.is_affine = evolution.is_affine

    def apply(self, unknowns: Array, *, affine: bool = False) -> Array:
        """Return `F unknowns`, with the offset if `affine`."""
        columns = unknowns.shape[1]
        data = np.zeros((self.candidates, self.times, self._channels, columns))
        states = self._evolution.states(unknowns, self._schedule.stops, affine=affine)
        for weights, state in zip(self._schedule.weights, states, strict=True):
            read = (self._functionals.T @ state).reshape(self.candidates, self._channels, columns)
            for time in np.flatnonzero(weights):
                data[:, time] += weights[time] * read
        return global_sum(self._comm, data).reshape(-1, columns)

    def adjoint(self, data: Array) -> Array:
        """Return `F^T data`."""
        by_time = data.reshape(self.candidates, self.times, -1)
        weights = dict(zip(self._schedule.stops, self._schedule.weights, strict=True))

        def loads(stop: int) -> Array:
            return np.asarray(self._functionals @ (weights[stop] @ by_time).reshape(-1, columns))

        columns = data.shape[1]
        return self._evolution.adjoint(loads, self._schedule.stops)

    def rows(self, sensors: Indices) -> Array:
        """Return these sensors' rows. With like steps, one sweep serves all reading times."""
        if self._evolution.varies:
            return rows_by_adjoint(self, sensors)
        columns = (sensors[:, None] * self._channels + np.arange(self._channels)).ravel()
        load = self._functionals[:, columns].toarray(order="C")
        first = self._evolution.first
        size = len(load) if first.source is None else first.source.local_columns
        rows = np.zeros((size, len(sensors), self.times, self._channels))
        responses = self._evolution.responses(load, self._schedule.stops)
        for weights, response in zip(self._schedule.weights, responses, strict=True):
            for time in np.flatnonzero(weights):
                rows[:, :, time] += weights[time] * response.reshape(rows[:, :, time].shape)
        return rows.reshape(size, len(sensors) * self.readings)

    def fingerprint(self) -> tuple[Array, Array]:
        """Return numbers that identify the steps and the times, and those of each sensor."""
        V, parameter_space = self._spaces
        state_keys = dof_keys(V)
        parameter_keys = state_keys if parameter_space is V else dof_keys(parameter_space)
        parts = [np.array(self._schedule.stops), self._schedule.weights.ravel()]
        for number in range(1, self._schedule.stops[-1] + 1 if self._evolution.varies else 2):
            step = self._evolution.step(number)
            operators = (step.system.implicit, step.system.explicit, step.source)
            keys = (state_keys, state_keys, parameter_keys)
            for matrix, column_keys in zip(operators, keys, strict=True):
                if matrix is not None:
                    parts.append(matrix_fingerprint(matrix, state_keys, column_keys))
        read = global_sum(self._comm, self._functionals.T @ probes(state_keys))
        sizes = global_sum(self._comm, abs(self._functionals).sum(axis=0))[:, None]
        sizes[sizes == 0] = 1.0
        by_sensor = np.hstack([read / sizes, np.log(sizes)]).reshape(self.candidates, -1)
        return np.concatenate(parts), by_sensor

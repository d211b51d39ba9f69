"""A transient problem as dense matrices, from forward solves alone: no adjoint and no factor."""

from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix


@dataclass(frozen=True)
class DenseProblem:
    """`forward` is (sensors, times, dofs); the others are the prior's, (dofs, dofs)."""

    forward: np.ndarray
    covariance: np.ndarray
    mass: np.ndarray

    def rows(self, weights, noise):
        return (np.sqrt(weights)[:, None, None] * self.forward).reshape(-1, len(self.mass)) / noise

    def eigenvalues(self, weights, noise):
        whitened = self.rows(weights, noise) @ np.linalg.cholesky(self.covariance)
        return np.linalg.svd(whitened, compute_uv=False) ** 2

    def logdet(self, weights, noise):
        return np.log1p(self.eigenvalues(weights, noise)).sum()

    def posterior_covariance(self, weights, noise):
        rows = self.rows(weights, noise)
        return self.covariance - self._gain(rows) @ rows @ self.covariance

    def gradient(self, weights, noise):
        posterior = self.posterior_covariance(weights, noise)
        return np.einsum("jta,jta->j", self.forward @ posterior, self.forward) / noise**2

    def mean(self, weights, noise, readings):
        data = np.sqrt(weights)[:, None] * readings / noise
        return self._gain(self.rows(weights, noise)) @ data.ravel()

    def kl_divergence(self, weights, noise, readings):
        """The textbook formula for two Gaussians."""
        ratio = np.linalg.solve(self.covariance, self.posterior_covariance(weights, noise))
        mean = self.mean(weights, noise, readings)
        distance = mean @ np.linalg.solve(self.covariance, mean)
        return (np.trace(ratio) - len(mean) - np.linalg.slogdet(ratio)[1] + distance) / 2

    def weights(self, selected):
        return np.bincount(selected, minlength=len(self.forward)) * 1.0

    def _gain(self, rows):
        cross = rows @ self.covariance
        return np.linalg.solve(np.eye(len(rows)) + cross @ rows.T, cross).T


def whole(function):
    """All of a scalar Function's values, in global order."""
    V = function.function_space
    return np.concatenate(V.mesh.comm.allgather(function.x.array[: V.dofmap.index_map.size_local]))


def propagators(model, times):
    """The matrices that take the initial state to the states at `times`."""
    start = fem.Function(model.parameter_space)
    index_map = start.function_space.dofmap.index_map
    numbers = index_map.local_to_global(np.arange(len(start.x.array), dtype=np.int32))
    columns = []
    for dof in range(index_map.size_global):
        start.x.array[:] = numbers == dof
        (state,) = model.solve(start, [model.time_step])
        columns.append(state.x.array[: index_map.size_local])
    step = np.vstack(index_map.comm.allgather(np.transpose(columns)))
    return np.array([np.linalg.matrix_power(step, round(t / model.time_step)) for t in times])


def dense_problem(problem, *, robin=False):
    V, prior = problem.model.parameter_space, problem.prior
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    mass = _dense(u * v * ufl.dx)
    root = prior.alpha * _dense(ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx) + prior.beta * mass
    if robin:
        root += np.sqrt(prior.alpha * prior.beta) / 1.42 * _dense(u * v * ufl.ds)
    readers = np.vstack(V.mesh.comm.allgather(problem.sensors.functionals(V).toarray())).T
    forward = (readers @ propagators(problem.model, problem.sensors.times)).swapaxes(0, 1)
    return DenseProblem(forward, np.linalg.solve(root, np.linalg.solve(root, mass).T), mass)


def _dense(form):
    compiled = fem.form(form)
    matrix = assemble_matrix(compiled)
    matrix.assemble()
    own = matrix.getValues(range(*matrix.getOwnershipRange()), range(matrix.getSize()[1]))
    matrix.destroy()
    return np.vstack(compiled.mesh.comm.allgather(own))

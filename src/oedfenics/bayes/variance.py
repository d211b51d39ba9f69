"""Pointwise variances and traces, split into a subspace's part and the part outside it.

The subspace's part is always exact. The rest is the same before and after the readings. It is
exact on a small mesh, and on a large one it comes from random probes. All is collective.
"""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from oedfenics.bayes.prior import Prior
from oedfenics.linalg import hashing
from oedfenics.linalg.basis import Basis
from oedfenics.linalg.parallel import Array, column_dots, global_sum, runs
from oedfenics.linalg.solver import panel_columns
from oedfenics.progress import report_progress

EXACT_UP_TO = 12_000
DEFAULT_SAMPLES = 256

# A seed that users are unlikely to pick for their own samples.
_SEED = 0x5EED_0F_DE71A7E


@dataclass(frozen=True)
class Variances:
    """This rank's variances, and the traces of the covariance operators.

    Attributes:
        relative_error: The largest standard error of a posterior deviation, relative to it.
        trace_error: The standard error of both traces.
    """

    prior: Array
    posterior: Array
    prior_trace: float
    posterior_trace: float
    relative_error: float
    trace_error: float


def variances(
    prior: Prior, basis: Basis, directions: Array, shrinkage: Array, samples: int | None
) -> Variances:
    """Return the variances if readings scale that along `Q directions[:, i]` by `shrinkage[i]`.

    `directions` is square and orthogonal. Without `samples`, a small mesh is done exactly.
    """
    fields, traces = np.zeros((prior.inner.local_rows, 2)), np.zeros(2)
    for run in runs(basis.size, panel_columns(prior.comm)):
        modes = prior.smooth(prior.inner @ basis.combine(directions[:, run]))
        shares = np.column_stack([np.ones(modes.shape[1]), shrinkage[run]])
        fields += modes**2 @ shares
        traces += column_dots(prior.comm, modes, prior.inner @ modes) @ shares
    if samples is None and prior.size <= EXACT_UP_TO:
        whole, whole_trace = prior.exact_variances
        rest, rest_trace = np.maximum(whole - fields[:, 0], 0.0), max(whole_trace - traces[0], 0.0)
        error = trace_error = 0.0
    else:
        samples = samples or DEFAULT_SAMPLES
        rest, rest_trace, trace_error = _sampled_rest(prior, basis, samples)
        share = (rest / np.maximum(rest + fields[:, 1], np.finfo(float).tiny)).max(initial=0.0)
        error = prior.comm.allreduce(share, op=MPI.MAX) / np.sqrt(2 * samples)
    before, after = (fields + rest[:, None]).T
    prior_trace, posterior_trace = (traces + rest_trace).tolist()
    return Variances(before, after, prior_trace, posterior_trace, float(error), trace_error)


def covariance_in(prior: Prior, basis: Basis) -> Array:
    """Return `Q* (K M)^2 Q`, the prior's covariance operator between the basis vectors."""
    gram = np.empty((basis.size, basis.size))
    for run in runs(basis.size, panel_columns(prior.comm)):
        gram[:, run] = basis.dot(prior.inner @ covariance_times(prior, basis.columns(run)))
    return (gram + gram.T) / 2


def covariance_times(prior: Prior, block: Array) -> Array:
    """Return `(K M)^2 block`."""
    return prior.smooth(prior.inner @ prior.smooth(prior.inner @ block))


def trace_outside(prior: Prior, basis: Basis, trace_inside: float) -> float:
    """Return the part of the prior's trace that is outside the subspace."""
    if prior.size <= EXACT_UP_TO:
        return max(prior.exact_variances[1] - trace_inside, 0.0)
    return _sampled_rest(prior, basis, DEFAULT_SAMPLES)[1]


def _sampled_rest(prior: Prior, basis: Basis, samples: int) -> tuple[Array, float, float]:
    """Return the variances and the trace outside the subspace, and that trace's standard error."""
    field, traces = np.zeros(prior.inner.local_rows), np.empty(samples)
    for run in runs(samples, panel_columns(prior.comm)):
        report_progress("Sampling the variance", run.start, samples)
        noise = prior.white_noise(_SEED, range(samples)[run], hashing.signs)
        noise -= prior.inner @ basis.combine(basis.dot(noise))
        drawn = prior.smooth(noise)
        field += np.einsum("ik,ik->i", drawn, drawn)
        traces[run] = np.einsum("ik,ik->k", drawn, prior.inner @ drawn)
    report_progress("Sampling the variance", samples, samples)
    traces = global_sum(prior.comm, traces)
    return field / samples, float(traces.mean()), float(traces.std(ddof=1) / np.sqrt(samples))

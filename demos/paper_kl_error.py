"""The error in the KL divergence against the rank, with all 35 sensors on."""

from types import SimpleNamespace

import numpy as np

import common
import oedfenics as oed
from plotting import BLUE, STYLES


def run(figure, noise, size=0.036, grid=6):
    common.allow_low_ranks()
    with common.model_problem(noise, size, grid) as problem:
        readings = common.noisy_readings(problem, common.true_source(noise), noise)
        exact = problem.posterior(readings).kl_divergence
        common.report(f"{problem.parameter_dofs} dofs; the exact KL divergence is {exact:.4f}")
        common.report("vectors  error: Eig-k  randomized  Eig-k's bound")
        vectors, errors = common.vector_counts(problem), []
        for count in vectors:
            eig, randomized = (
                abs(problem.posterior(readings, estimator=estimator).kl_divergence - exact)
                for estimator in common.low_rank_estimators(count)
            )
            bound = oed.error_bounds(problem, count).eig_kl
            errors.append((eig, randomized, bound))
            common.report(f"{count:7} {eig:13.2e} {randomized:11.2e} {bound:14.2e}")

    eig, randomized, bound = np.transpose(errors)
    axes = figure.subplots()
    below = slice(-1)  # At full rank only rounding is left.
    axes.semilogy(vectors[below], eig[below], label="Eig-k", **STYLES["eig"])
    axes.semilogy(vectors[below], randomized[below], label="randomized", **STYLES["randomized"])
    axes.semilogy(vectors[below], bound[below], "--", color=BLUE, label="Eig-k's bound")
    axes.set(xlabel="vectors (k for Eig-k, k + 5 for randomized)", ylabel="error in KL (nats)")
    axes.legend()
    return SimpleNamespace(exact=exact, vectors=vectors, eig=eig, randomized=randomized)


if __name__ == "__main__":
    common.main(run, noise=common.PAPER_NOISE, height=2.8)

"""The errors in J and its gradient against the rank, and under mesh refinement."""

from types import SimpleNamespace

import numpy as np

import common
import oedfenics as oed
from plotting import STYLES


def errors_at(problem, estimator):
    exact = oed.Objective(problem, estimator="exact")()
    return common.relative_errors(oed.Objective(problem, estimator=estimator)(), exact)


def run(figure, noise, size=0.036, grid=6, scales=(1, 2 / 3, 1 / 2, 1 / 3)):
    common.allow_low_ranks()
    with common.model_problem(noise, size, grid) as problem:
        vectors = common.vector_counts(problem)
        by_rank = np.array(
            [[errors_at(problem, e) for e in common.low_rank_estimators(n)] for n in vectors]
        )
    common.report("vectors  Eig-k: J  gradient  randomized: J  gradient")
    for count, row in zip(vectors, by_rank, strict=True):
        common.report("{:7} {:9.1e} {:9.1e} {:14.1e} {:9.1e}".format(count, *row.flat))

    rank, dofs, by_mesh = 2 * problem.candidates, [], []
    common.report(f"   dofs  randomized, k = {rank}: J  gradient")
    for factor in scales:
        with common.model_problem(noise, factor * size, grid) as problem:
            dofs.append(problem.parameter_dofs)
            by_mesh.append(errors_at(problem, oed.Estimator("randomized", rank=rank)))
        common.report("{:7} {:22.1e} {:9.1e}".format(dofs[-1], *by_mesh[-1]))

    *panels, refined = figure.subplots(1, 3)
    below = by_rank[:-1].T  # At full rank only rounding is left.
    for axes, (eig, randomized), name in zip(panels, below, ["J", "gradient"], strict=True):
        axes.semilogy(vectors[:-1], eig, label="Eig-k", **STYLES["eig"])
        axes.semilogy(vectors[:-1], randomized, label="randomized", **STYLES["randomized"])
        axes.set(xlabel="vectors", ylabel=f"relative error in {name}")
        axes.legend()
    refined.semilogy(dofs, np.array(by_mesh)[:, 0], **STYLES["randomized"])
    refined.set(xlabel="dofs", ylabel=f"relative error in J at k = {rank}", ylim=(1e-6, 1))
    return SimpleNamespace(vectors=vectors, by_rank=by_rank, rank=rank, by_mesh=by_mesh)


if __name__ == "__main__":
    common.main(run, noise=common.PAPER_NOISE, height=2.9)

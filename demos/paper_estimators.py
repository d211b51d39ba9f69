"""The l1 weights from the three estimators at k = 70 and p = 5, beside the exact ones."""

import numpy as np

import common
import oedfenics as oed
from plotting import STYLES


def run(figure, noise, size=0.036, grid=6, gamma=9):
    axes, found = figure.subplots(), {}
    common.report("estimator  its objective  exact objective  sensors  PDE solves")
    for method, style in STYLES.items():
        # A problem of its own for each, so that no estimator gains from another's solves.
        with common.model_problem(noise, size, grid) as problem:
            rank = None if method == "exact" else 2 * problem.candidates
            estimator = oed.Estimator(method, rank=rank, oversampling=5)
            design = oed.place_sensors(problem, method="l1", gamma=gamma, estimator=estimator)
            found[method] = relaxed = design.relaxed
            true = gamma * relaxed.weights.sum() - problem.logdet(relaxed.weights)
        common.report(
            f"{method:10} {relaxed.objective:13.4f} {true:16.4f} {len(design.selected):8} "
            f"{problem.solves.total:11}"
        )
        weights = np.ma.masked_less(np.sort(relaxed.weights)[::-1], 1e-9)
        axes.semilogy(np.arange(len(weights)) + 1, weights, label=method, linestyle="", **style)
    axes.set(xlabel="sensor, by descending weight (zeros left out)", ylabel="weight")
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    return found


if __name__ == "__main__":
    common.main(run, noise=common.PAPER_NOISE, height=2.8)

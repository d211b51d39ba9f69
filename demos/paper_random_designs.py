"""Optimised layouts of 31 sensors against 500 random ones, by J and by KL divergence."""

from types import SimpleNamespace

import numpy as np

import common
import oedfenics as oed
from plotting import BLUE, GREY, VERMILION


def run(figure, noise, size=0.0213, grid=11, budget=31, count=500):
    rng, axes = np.random.default_rng(1), figure.subplots()
    with common.model_problem(noise, size, grid) as problem:
        readings = common.noisy_readings(problem, common.true_source(noise), noise)

        def scores(layout):
            posterior = problem.posterior(readings, layout)
            return posterior.kl_divergence, -posterior.logdet

        designs = {
            method: oed.place_sensors(problem, budget, method=method)
            for method in ("continuation", "exchange")
        }
        layouts = [rng.permutation(problem.candidates)[:budget] for _ in range(count)]
        cloud = np.array([scores(layout) for layout in layouts])
        axes.plot(*cloud.T, ".", color=GREY, markersize=3, label=f"{count} random layouts")
        common.report(
            f"random: J from {-cloud[:, 1].max():.2f} to {-cloud[:, 1].min():.2f}, "
            f"KL from {cloud[:, 0].min():.2f} to {cloud[:, 0].max():.2f}"
        )
        for (name, design), marker, color in zip(
            designs.items(), "so", [BLUE, VERMILION], strict=True
        ):
            kl, objective = scores(design)
            axes.plot(kl, objective, marker, color=color, label=name)
            common.report(
                f"{name}: {len(design.selected)} sensors, J {-objective:.2f}, KL {kl:.2f}"
            )

    bound = designs["exchange"].bound
    common.report(f"No layout of {budget} beats J = {bound:.2f}")
    axes.axhline(-bound, color="black", linestyle="--", label="proved bound")
    axes.set(xlabel="KL divergence from the prior (nats)", ylabel="-J")
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    return SimpleNamespace(designs=designs, layouts=layouts, cloud=cloud)


if __name__ == "__main__":
    common.main(run, noise=common.PAPER_NOISE, height=2.9)

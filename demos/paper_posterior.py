"""The MAP point, the deviation fields and posterior samples, from 31 of 109 sensors."""

from types import SimpleNamespace

import numpy as np

import common
import oedfenics as oed
from plotting import cell_values, draw_field, draw_sensors


def run(figure, noise, size=0.0213, grid=11, budget=31):
    with common.model_problem(noise, size, grid) as problem:
        design = oed.place_sensors(problem, budget)
        readings = common.noisy_readings(problem, common.true_source, noise)
        posterior = problem.posterior(readings, design)
        truth = posterior.mean.copy()
        truth.interpolate(common.true_source)

        top, bottom = figure.subplots(2, 4)
        draw_field(top[0], truth, "true source", signed=True)
        draw_field(top[1], posterior.mean, "MAP point", signed=True)
        levels = np.linspace(0, 5 * np.ceil(cell_values(posterior.prior_std())[1].max() / 5), 11)
        draw_field(top[2], posterior.prior_std(), "prior deviation", levels=levels)
        draw_field(top[3], posterior.std(), "posterior deviation", levels=levels)
        draw_sensors(top[3], problem, design)
        for seed, axes in enumerate(bottom[:3]):
            draw_field(axes, posterior.sample(seed), f"sample {seed + 1}", signed=True, levels=6)
        bottom[3].semilogy(np.arange(posterior.rank) + 1, posterior.eigenvalues, color="black")
        bottom[3].set(xlabel="number", ylabel="eigenvalue of H")
        common.report(
            f"The trace falls from {posterior.prior_trace:.2f} to {posterior.trace:.2f}; "
            f"the MAP point peaks at {cell_values(posterior.mean)[1].max():.2f}"
        )
    return SimpleNamespace(design=design, posterior=posterior)


if __name__ == "__main__":
    common.main(run, noise=common.PAPER_NOISE, height=4.4)

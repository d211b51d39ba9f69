"""The MAP point, the deviation fields and posterior samples, from 31 of 109 sensors."""

from types import SimpleNamespace

import common
import oedfenics as oed
from plotting import cell_values, draw_city, draw_field, draw_sensors


def run(figure, noise, size=0.0213, grid=11, budget=31):
    with common.model_problem(noise, size, grid) as problem:
        design = oed.place_sensors(problem, budget)
        readings = common.noisy_readings(problem, common.true_source(noise), noise)
        posterior = problem.posterior(readings, design)
        truth = posterior.mean.copy()
        truth.interpolate(common.true_source(noise))

        top, bottom = figure.subplots(2, 4)
        draw_field(top[0], truth, "true source", signed=True)
        draw_field(top[1], posterior.mean, "MAP point", signed=True)
        draw_field(top[2], posterior.prior_std(), "prior deviation")
        draw_field(top[3], posterior.std(), "posterior deviation")
        for seed, axes in enumerate(bottom[:3]):
            draw_field(axes, posterior.sample(seed), f"sample {seed + 1}", signed=True, levels=6)
        draw_city(bottom[3], common.city_wind(size))
        draw_sensors(bottom[3], problem, design)
        bottom[3].set_title("sensors", fontsize="medium")
        for axes in (*top, *bottom):
            axes.set(xticks=[0, 1], yticks=[0, 1])
            axes.xaxis.labelpad = axes.yaxis.labelpad = -8
        common.report(
            f"The trace falls from {posterior.prior_trace:.2f} to {posterior.trace:.2f}; "
            f"the MAP point peaks at {cell_values(posterior.mean)[1].max():.2f}"
        )
    return SimpleNamespace(design=design, posterior=posterior)


if __name__ == "__main__":
    common.main(run, noise=common.PAPER_NOISE, height=4.4)

"""Continuation to binary weights on 109 candidates at gamma = 1.8."""

from types import SimpleNamespace

import numpy as np
from matplotlib import colormaps

import common
import oedfenics as oed
from plotting import draw_city, draw_sensors


def run(figure, noise, size=0.0213, grid=11, gamma=1.8):
    with common.model_problem(noise, size, grid) as problem:
        design = oed.place_sensors(problem, method="continuation", gamma=gamma)
        searched = oed.place_sensors(problem, budget=len(design.selected))
    steps = design.relaxed.steps
    common.report(
        f"{problem.parameter_dofs} dofs; {len(design.selected)} of {problem.candidates} sensors "
        f"after {len(steps) - 1} steps, with J = {design.value:.2f}\n"
        f"The default search gives as many sensors J = {searched.value:.2f}, and no layout of "
        f"that size beats {searched.bound:.2f}"
    )

    city, weights = figure.subplots(1, 2, width_ratios=(1, 2))
    draw_city(city, common.city_wind(size))
    draw_sensors(city, problem, design)
    city.set_title(f"{len(design.selected)} sensors")
    colors = colormaps["viridis"](np.linspace(0.9, 0, len(steps)))
    for step, color in zip(steps, colors, strict=True):
        label = "l1" if step.epsilon is None else f"ε = 1/{1 / step.epsilon:.0f}"
        ordered = np.sort(step.weights)[::-1]
        weights.plot(np.arange(len(ordered)) + 1, ordered, color=color, label=label)
    weights.set(xlabel="sensor, by descending weight", ylabel="weight", ylim=(-0.05, 1.05))
    weights.legend(fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))
    return SimpleNamespace(design=design, searched=searched)


if __name__ == "__main__":
    common.main(run, noise=common.PAPER_NOISE)

"""Where to put 16 thermometers on a plate, to find what heats it: a steady A-optimal design."""

from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import common
import oedfenics as oed
from plotting import draw_field, draw_sensors

CONDUCTANCE = 0.5  # conductivity times thickness, in W/K
COOLING = 20.0  # through both faces, in W/(m^2 K); the edges are insulated


def heaters(x):
    def spot(a, b):
        return np.exp(-((x[0] - a) ** 2 + (x[1] - b) ** 2) / 0.18**2)

    return 500 * spot(0.3, 0.65) + 300 * spot(0.72, 0.3)


def run(figure, noise=0.05, size=0.02, grid=12, budget=16):
    plate = mesh.create_unit_square(MPI.COMM_WORLD, round(1 / size), round(1 / size))
    V = fem.functionspace(plate, ("Lagrange", 1))
    u, m, v = ufl.TrialFunction(V), ufl.TrialFunction(V), ufl.TestFunction(V)
    a = (CONDUCTANCE * ufl.dot(ufl.grad(u), ufl.grad(v)) + COOLING * u * v) * ufl.dx
    model = oed.SteadyModel(a, source=m * v * ufl.dx)
    prior = oed.BiLaplacianPrior(V, std=150, correlation_length=0.4, robin=False)
    sensors = oed.Sensors(oed.grid_points(plate, grid))

    with oed.InverseProblem(model, sensors, prior, noise_std=noise) as problem:
        design = oed.place_sensors(problem, budget, criterion="A")
        posterior = problem.posterior(common.noisy_readings(problem, heaters, noise), design)
        common.report(
            f"The trace falls from {posterior.prior_trace:.0f} to {design.value:.0f}, and no "
            f"layout of {budget} gets below {design.bound:.0f}"
        )
        truth = fem.Function(V)
        truth.interpolate(heaters)
        panels, levels = figure.subplots(1, 3), np.arange(-100, 601, 50)
        draw_field(panels[0], truth, "true source (W/m²)", levels=levels)
        draw_field(panels[1], posterior.mean, "posterior mean (W/m²)", levels=levels)
        draw_field(panels[2], posterior.std(), "posterior deviation (W/m²)")
    draw_sensors(panels[2], problem, design)
    for axes in panels:
        axes.set(xlabel="x (m)", ylabel="y (m)")
    return SimpleNamespace(problem=problem, design=design)


if __name__ == "__main__":
    common.main(run, height=2.9)

"""Five sensors to forecast the concentration in one district: goal-oriented beside D-optimal."""

from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from matplotlib.patches import Rectangle

import common
import oedfenics as oed
from plotting import BLUE, draw_city, draw_sensors

WEST, SOUTH, SIDE = 0.65, 0.1, 0.2
FORECAST_TIME = 3.0


def run(figure, noise=0.01, size=0.0213, grid=11, budget=5):
    mesh = oed.city_mesh(size, comm=MPI.COMM_WORLD).mesh
    wind = oed.navier_stokes_wind(mesh, reynolds=100)
    V = fem.functionspace(mesh, ("Lagrange", 1))
    model = oed.advection_diffusion(V, wind, diffusivity=1e-3, time_step=0.05)
    sensors = oed.Sensors(oed.grid_points(mesh, grid), times=[0.5, 1, 1.5])
    prior = oed.BiLaplacianPrior(V, std=0.2, correlation_length=0.4)

    x, y = ufl.SpatialCoordinate(mesh)
    distance = ufl.max_value(abs(x - WEST - SIDE / 2), abs(y - SOUTH - SIDE / 2))
    inside = ufl.conditional(distance < SIDE / 2, 1 / SIDE**2, 0)
    mean_in_district = inside * ufl.TestFunction(V) * ufl.dx(degree=4)
    goal = oed.Goal(mean_in_district, times=[FORECAST_TIME])

    designs, left = {}, {}
    with oed.InverseProblem(model, sensors, prior, noise_std=noise) as problem:
        criteria = {"D-optimal": "D", "goal-oriented": goal}
        for (name, criterion), axes in zip(criteria.items(), figure.subplots(1, 2), strict=True):
            designs[name] = design = oed.place_sensors(problem, budget, criterion=criterion)
            # For one prediction, the criterion is log(prior variance / posterior variance).
            left[name] = np.exp(-oed.Objective(problem, goal)(design).value / 2)
            summary = f"J = {problem.logdet(design):.1f}; the forecast keeps {left[name]:.0%}"
            common.report(f"{name}: {summary} of its deviation")
            draw_city(axes, wind)
            axes.add_patch(Rectangle((WEST, SOUTH), SIDE, SIDE, color=BLUE, alpha=0.3))
            axes.text(WEST + SIDE / 2, SOUTH + SIDE / 2, "district", ha="center", va="center")
            draw_sensors(axes, problem, design)
            axes.set_title(f"{name}\n{summary} of its deviation", fontsize="medium")
    return SimpleNamespace(problem=problem, form=mean_in_district, designs=designs, left=left)


if __name__ == "__main__":
    common.main(run, height=4.4)

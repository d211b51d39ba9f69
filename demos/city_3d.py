"""Twelve sensors to find a release among three buildings, in a 3D Navier-Stokes wind."""

from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

import common
import oedfenics as oed
from plotting import BLUE, VERMILION, draw_field, draw_sensors, facet_vertices, point_values


def shear(x):
    """A west wind that grows from 0 at the ground to 1 at the top."""
    return np.array([2 * x[2], 0 * x[0], 0 * x[0]])


def run(figure, noise=0.01, size=0.08, grid=7, budget=12):
    domain = oed.city_mesh(size, dimension=3, comm=MPI.COMM_WORLD)
    boundaries = dict.fromkeys(["west", "south", "north", "sky"], shear) | {"east": "open"}
    wind = oed.navier_stokes_wind(domain, reynolds=100, boundaries=boundaries)
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    model = oed.advection_diffusion(V, wind, diffusivity=3e-3, time_step=0.05)
    points = oed.grid_points(domain.mesh, grid)
    sensors = oed.Sensors(points[points[:, 2] < 0.2], times=[0.5, 1, 1.5])  # on low masts
    prior = oed.BiLaplacianPrior(V, std=0.2, correlation_length=0.5)

    with oed.InverseProblem(model, sensors, prior, noise_std=noise) as problem:
        design = oed.place_sensors(problem, budget)
        posterior = problem.posterior(None, design)
        share = posterior.std()
        share.x.array[:] /= posterior.prior_std().x.array
    common.report(
        f"{problem.parameter_dofs} dofs; {budget} of {problem.candidates} sensors give "
        f"J = {design.value:.2f}, with a gap of {design.gap:.1%}"
    )

    left, right = figure.subfigures(1, 2, width_ratios=(4, 3))
    scene, plan = left.add_subplot(projection="3d", computed_zorder=False), right.subplots()
    walls = facet_vertices(domain, "buildings")
    normals = np.cross(walls[:, 1] - walls[:, 0], walls[:, 2] - walls[:, 0])
    greys = np.outer(np.abs(normals) @ [0.6, 0.72, 0.85] / np.abs(normals).sum(axis=1), [1, 1, 1])
    scene.add_collection3d(Poly3DCollection(walls, facecolors=greys, edgecolors=greys))
    arrows = oed.grid_points(domain.mesh, 4)
    scene.quiver(*arrows.T, *point_values(wind, arrows).T, length=0.12, color=BLUE, linewidth=0.7)
    chosen = sensors.points[design.selected]
    for x, y, z in chosen:
        scene.plot([x, x], [y, y], [0, z], "o-", color=VERMILION, markevery=[1])
    scene.set(xlim=(0, 1), ylim=(0, 1), zlim=(0, 0.5), xlabel="x", ylabel="y", zlabel="z")
    scene.set(aspect="equal", zticks=[0, 0.25, 0.5])
    scene.set_title("wind and chosen sensors", fontsize="medium")
    draw_field(plan, share, "posterior / prior deviation on the ground")
    draw_sensors(plan, problem, design)
    return SimpleNamespace(problem=problem, design=design, wind=wind)


if __name__ == "__main__":
    common.main(run, height=4.4)

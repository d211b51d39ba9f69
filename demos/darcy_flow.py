"""Where to measure pressure to learn a log-permeability: a local design for a nonlinear map.

The design and its bound hold for the tangent model at the prior's mean. The last panel shows how
far from that mean the tangent can be trusted.
"""

from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import common
import oedfenics as oed
from plotting import BLUE, VERMILION, draw_field, draw_sensors, point_values

STD = 0.5


def channel(x):
    return 1.5 * np.exp(-(((x[1] - 0.6) / 0.15) ** 2))


def run(figure, noise=0.002, size=0.02, grid=11, budget=12):
    ground = mesh.create_unit_square(MPI.COMM_WORLD, round(1 / size), round(1 / size))
    V = fem.functionspace(ground, ("Lagrange", 1))
    pressure, m, drop = fem.Function(V), fem.Function(V), fem.Function(V)
    drop.interpolate(lambda x: 1 - x[0])
    sides = fem.locate_dofs_geometrical(V, lambda x: np.isclose(abs(x[0] - 0.5), 0.5))
    bcs = [fem.dirichletbc(drop, sides)]
    flux = ufl.exp(m) * ufl.grad(pressure)
    residual = ufl.dot(flux, ufl.grad(ufl.TestFunction(V))) * ufl.dx

    m.interpolate(channel)
    model = oed.linearize(residual, pressure, m, bcs)
    prior = oed.BiLaplacianPrior(V, std=STD, correlation_length=0.4, mean=m)
    sensors = oed.Sensors(oed.grid_points(ground, grid))
    guess, deviation, trust = figure.subplots(1, 3)
    with oed.InverseProblem(model, sensors, prior, noise_std=noise) as problem:
        design = oed.place_sensors(problem, budget)
        draw_field(guess, m, "log-permeability, prior mean")
        draw_field(deviation, problem.posterior(None, design).std(), "posterior deviation")
        draw_sensors(deviation, problem, design)
        common.report(f"Locally, J = {design.value:.2f} with a gap of {design.gap:.1%}")

        # A model linearised at m gives the nonlinear solution at m.
        points, at_mean = sensors.points[design.selected], problem.predict(m)[design.selected]
        steps, changes, misses = STD * np.array([0.125, 0.25, 0.5, 1, 2]), [], []
        for step in steps:
            m.interpolate(lambda x, step=step: channel(x) + step * np.cos(np.pi * x[0]))
            nonlinear = oed.linearize(residual, pressure, m, bcs)
            true = point_values(nonlinear.solve(m), points)
            nonlinear.close()
            changes.append(np.abs(true - at_mean).max())
            misses.append(np.abs(true - problem.predict(m)[design.selected]).max())
    common.report(
        f"One deviation away, the tangent errs by {misses[3] / noise:.1f} times the noise"
    )
    trust.loglog(steps, changes, "o-", color=BLUE, label="change")
    trust.loglog(steps, misses, "s-", color=VERMILION, label="tangent's error")
    trust.axhline(noise, color="black", linestyle="--", label="noise")
    trust.set(xlabel="s, in m = mean + s cos(πx)", ylabel="pressure at the sensors")
    trust.legend(fontsize="small")
    return SimpleNamespace(problem=problem, design=design, steps=steps, misses=np.array(misses))


if __name__ == "__main__":
    common.main(run, height=2.9)

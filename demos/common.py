"""What the demos share: their command line, and the paper's model problem."""

import argparse
import inspect
import warnings
from functools import cache
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from matplotlib.figure import Figure

import oedfenics as oed
from plotting import save

COMM = MPI.COMM_WORLD
PAPER_NOISE = (1.0, 0.008)


def main(run, *, noise=None, height=3.2):
    """Call `run(figure, noise, size=...)` for each noise level, and save one picture of all."""
    defaults = {name: p.default for name, p in inspect.signature(run).parameters.items()}
    parser = argparse.ArgumentParser(
        description=inspect.getmodule(run).__doc__,
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    levels = noise or [defaults["noise"]]
    parser.add_argument("--noise", type=float, nargs="+", default=levels, help="its deviation")
    parser.add_argument("--size", type=float, default=defaults["size"], help="of a mesh cell")
    parser.add_argument("--out", type=Path, default="output/demos", help="the picture's folder")
    options = parser.parse_args()
    # Every rank raises the same warnings, and one copy is enough.
    warnings.showwarning = lambda message, *_: report(f"Warning: {message}")

    figure = Figure(figsize=(10, height * len(options.noise)), layout="constrained")
    rows = figure.subfigures(len(options.noise), squeeze=False)[:, 0]
    for row, level in zip(rows, options.noise, strict=True):
        if len(rows) > 1:
            report(f"\nNoise {level:g}")
            row.suptitle(f"Noise {level:g}", fontweight="bold")
        run(row, level, size=options.size)
    path = options.out / Path(inspect.getfile(run)).with_suffix(".png").name
    if COMM.rank == 0:
        save(figure, path)
    report(f"Wrote {path}")


def report(text):
    """Print once, on any number of ranks."""
    if COMM.rank == 0:
        print(text, flush=True)


def noisy_readings(problem, unknown, noise):
    """Return simulated readings of all candidates, the same on every rank."""
    readings = problem.predict(unknown)
    return readings + noise * np.random.default_rng(0).standard_normal(readings.shape)


def relative_errors(estimate, exact):
    """Return the relative errors of a value and, in the 2-norm, of its gradient."""
    gradient = np.linalg.norm(estimate.gradient - exact.gradient) / np.linalg.norm(exact.gradient)
    return abs(estimate.value / exact.value - 1), gradient


def low_rank_estimators(vectors):
    """Return Eig-k and the randomized estimator (p = 5), each with this many vectors."""
    return oed.Estimator("eig", rank=vectors), oed.Estimator("randomized", rank=vectors - 5)


def vector_counts(problem):
    """Return 25, 35, ... up to the number of readings, at which both estimators are exact."""
    return range(3 * problem.candidates, 19, -10)[::-1]


def allow_low_ranks():
    """Hide the warning about a rank that is too low, in demos that measure that very error."""
    warnings.filterwarnings("ignore", r"rank \d+ is too low", oed.DoubtfulResultWarning)


def true_source(noise):
    """Return the true initial state, scaled so that `noise` is 2% of its largest reading."""

    def source(x):
        bump = np.exp(-100 * ((x[0] - 0.35) ** 2 + (x[1] - 0.7) ** 2))
        return noise / 0.008 * np.minimum(0.5, bump)

    return source


@cache
def city_wind(size):
    """Return the wind round the two buildings."""
    return oed.navier_stokes_wind(oed.city_mesh(size), reynolds=100)


def model_problem(noise, size, grid):
    """Return the paper's problem. Grids of 6 and 11 give its 35 and 109 candidates."""
    wind = city_wind(size)
    mesh = wind.function_space.mesh
    V = fem.functionspace(mesh, ("Lagrange", 1))
    # The paper uses plain Galerkin elements, so the warning about the Peclet number is due.
    model = oed.advection_diffusion(V, wind, diffusivity=1e-3, time_step=0.05, stabilization="none")
    sensors = oed.Sensors(oed.grid_points(mesh, grid), times=[1, 2, 3.5])
    return oed.InverseProblem(model, sensors, oed.BiLaplacianPrior(V, alpha=2e-3, beta=0.1), noise)

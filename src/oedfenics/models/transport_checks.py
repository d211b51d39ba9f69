"""What a mesh, a wind and a time step say about a transport problem before it is solved."""

import math
import numbers
from dataclasses import dataclass

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem

from oedfenics.errors import InputError
from oedfenics.fem import basis
from oedfenics.fem.boundary import cells_and_sides, exterior_facets
from oedfenics.fem.cells import CellMap, inverses
from oedfenics.linalg.parallel import Indices, on_any_rank


@dataclass(frozen=True)
class TransportNumbers:
    peclet: float
    courant: float
    divergence: float
    doubts: list[str]


def transport_numbers(
    V: fem.FunctionSpace,
    wind: fem.Function,
    diffusivity: float,
    time_step: float,
    stabilization: str = "supg",
    *,
    scheme: str = "implicit-euler",
) -> TransportNumbers:
    """Return the largest cell Peclet and Courant numbers, and the relative divergence."""
    check_transport(V, wind, diffusivity, stabilization)
    mesh = V.mesh
    h = cell_sizes(V)
    dx = ufl.dx(domain=mesh, degree=2)
    speed = ufl.sqrt(ufl.dot(wind, wind))
    terms = [fem.Constant(mesh, 1.0), speed * h, speed / h, abs(ufl.div(wind)), speed]
    volume, *means = (mesh.comm.allreduce(fem.assemble_scalar(fem.form(t * dx))) for t in terms)
    peclet = means[0] / volume / (2 * diffusivity) if diffusivity else math.inf
    return TransportNumbers(peclet, means[1] / volume * time_step, means[2] / (means[3] or 1), [])


def check_transport(
    V: fem.FunctionSpace, wind: fem.Function, diffusivity: float, stabilization: str
) -> None:
    """Refuse arguments that make no transport problem. Collective."""
    if stabilization not in ("supg", "none"):
        raise InputError(f'stabilization must be "supg" or "none", not {stabilization!r}')
    if not (isinstance(diffusivity, numbers.Real) and 0 <= float(diffusivity) < math.inf):
        raise InputError(f"the diffusivity must be finite and not negative, not {diffusivity!r}")
    if V.value_shape or V.ufl_element().sobolev_space not in (ufl.H1, ufl.H2):
        raise InputError('transport needs a continuous scalar space, such as ("Lagrange", 1)')
    gdim = V.mesh.geometry.dim
    if not isinstance(wind, fem.Function) or wind.ufl_shape != (gdim,):
        raise InputError(f"the wind must be a DOLFINx Function with {gdim} components")
    if wind.function_space.mesh.ufl_domain() is not V.mesh.ufl_domain():
        raise InputError("the wind is on another mesh than the concentration; use transfer_wind")
    if on_any_rank(V.mesh.comm, not np.isfinite(wind.x.array).all()):
        raise InputError("the wind has values that are not finite")


def cell_sizes(V: fem.FunctionSpace) -> fem.Function:
    """Return h, each cell's diameter over the degree of `V`. Collective."""
    mesh = V.mesh
    cell_map = CellMap.of(mesh)
    h = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    corners = len(cell_map.shape.corners)
    vertices = cell_map.coordinates[cell_map.cell_nodes[:, :corners]]
    squares = np.zeros(len(vertices))
    for i, j in zip(*np.triu_indices(corners, 1), strict=True):
        edges = vertices[:, i] - vertices[:, j]
        squares = np.maximum(squares, np.einsum("cg,cg->c", edges, edges))
    h.x.array[h.function_space.dofmap.list[:, 0]] = np.sqrt(squares) / V.ufl_element().degree
    return h


def inflow_facets(wind: fem.Function) -> Indices:
    """Return the owned boundary facets at whose midpoint the wind blows in. Collective.

    Going by the midpoint keeps a wall closed where it ends at a sliding wall, whose velocity
    reaches the corner node.
    """
    mesh = wind.function_space.mesh
    cell_map = CellMap.of(mesh)
    shape = cell_map.shape
    facets = exterior_facets(mesh)
    cells, sides = cells_and_sides(mesh, facets)
    midpoints = shape.corners[shape.facets].mean(axis=1)[sides]
    basis.prepare(wind.function_space)
    velocities = basis.evaluate(wind, cells, midpoints)
    _, jacobians = cell_map.offsets_and_jacobians(cells, midpoints)
    reference_normals = basix.cell.facet_outward_normals(shape.cell_type)[sides]
    normals = np.einsum("ptg,pt->pg", inverses(jacobians), reference_normals)
    outward = (velocities * normals).sum(axis=1) / np.linalg.norm(normals, axis=1)
    fastest = mesh.comm.allreduce(np.abs(velocities).max(initial=0.0), op=MPI.MAX)
    return facets[outward < -1e-8 * fastest]

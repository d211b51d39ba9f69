"""Wind that was computed or measured elsewhere: on another mesh, in a file, or at points."""

import os
import warnings
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike
from scipy.spatial import KDTree, QhullError

from oedfenics.errors import DoubtfulResultWarning, InputError
from oedfenics.fem.arrays import create_domain, scatter
from oedfenics.fem.assembly import as_function
from oedfenics.fem.cleaning import clean, used_points
from oedfenics.fem.domain import bounding_box, contact_length, format_point, longest_side
from oedfenics.fem.formats.raw import RawMesh
from oedfenics.fem.points import as_points, in_mesh_coordinates
from oedfenics.fem.reading import blaming, read_raw
from oedfenics.fem.transfer import sample
from oedfenics.linalg.exchange import fetch
from oedfenics.linalg.parallel import Array, failing_together

# How far beyond a coarser mesh the wind is continued, in diameters of its cells.
_MOST_CELLS_OUTSIDE = 0.5
# How far from tabulated points it is continued, as parts of the mesh's longest side.
_DOUBTFUL_REACH, _MOST_REACH = 0.1, 0.5


def wind_space(mesh: Mesh, degree: int = 2) -> fem.FunctionSpace:
    """Return continuous vectors; by default quadratic, as a Navier-Stokes wind is. Collective."""
    return fem.functionspace(mesh, ("Lagrange", degree, (mesh.geometry.dim,)))


def constant_wind(mesh: Mesh, velocity: ArrayLike) -> fem.Function:
    """Return the wind that is `velocity` everywhere, walls included. Collective."""
    vector = checked_velocity(velocity, mesh.geometry.dim, "a constant wind")
    wind = fem.Function(wind_space(mesh, 1), name="wind")
    wind.x.array.reshape(-1, len(vector))[:] = vector
    return wind


def checked_velocity(velocity: object, dimension: int, what: str) -> Array:
    """Return `velocity` as `dimension` finite numbers, or refuse it as `what`."""
    try:
        vector = np.array(velocity, dtype=np.float64)
    except (TypeError, ValueError):
        vector = np.empty(0)
    if vector.shape != (dimension,) or not np.isfinite(vector).all():
        raise InputError(
            f"{what} must be {dimension} finite numbers on this {dimension}D mesh, not {velocity!r}"
        )
    return vector


def transfer_wind(wind: fem.Function, mesh: Mesh) -> fem.Function:
    """Interpolate a wind on another mesh of the same site into `wind_space(mesh)`. Collective.

    Where `mesh` reaches a little beyond the other, as along a curved wall, the nearest value is
    taken. Beyond half a cell it is refused.
    """
    gdim = mesh.geometry.dim
    source = wind.function_space.mesh
    if source.geometry.dim != gdim or wind.ufl_shape != (gdim,):
        raise InputError(f"the wind and its mesh must be {gdim}D, like the mesh that it is for")
    if MPI.Comm.Compare(source.comm, mesh.comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise InputError("the wind's mesh must be on the same ranks as the mesh that it is for")
    V = wind_space(mesh)
    nodes = _owned_nodes(V)
    values, outside = sample(wind, nodes)
    if uncovered := _first_of(mesh, nodes[outside > _MOST_CELLS_OUTSIDE]):
        low, high = bounding_box(source)
        raise InputError(
            f"the wind's mesh does not cover {uncovered}. It spans {format_point(low)} to "
            f"{format_point(high)}; both must show the same site in the same units"
        )
    return as_function(V, values.ravel(), "wind")


def wind_from_mesh_file(
    mesh: Mesh, path: str | os.PathLike[str], *, name: str | None = None
) -> fem.Function:
    """Read a wind from the point data of a mesh file, and transfer it to `mesh`. Collective.

    `name` chooses among several vector fields. Of a time series in XDMF, the last step is read.
    """
    comm, whole = mesh.comm, None
    values = np.empty((0, mesh.geometry.dim))
    with failing_together(comm):
        if comm.rank == 0:
            with blaming(Path(path)):
                raw = read_raw(Path(path))
                whole = clean(raw)
                values = _vector_field(raw, name, mesh.geometry.dim)
    part = scatter(comm, whole)
    source = create_domain(comm, part).mesh
    if source.geometry.dim != mesh.geometry.dim:
        raise InputError(f"mesh file {path}: it is not {mesh.geometry.dim}D, as the mesh is")
    wind = fem.Function(wind_space(source, part.shape.degree))
    at_nodes = fetch(comm, values, np.asarray(source.geometry.input_global_indices))
    by_dof = wind.x.array.reshape(-1, source.geometry.dim)
    by_dof[wind.function_space.dofmap.list] = at_nodes[source.geometry.dofmaps[0]]
    return transfer_wind(wind, mesh)


def tabulated_wind(mesh: Mesh, points: ArrayLike, velocities: ArrayLike) -> fem.Function:
    """Return the piecewise linear wind given by `velocities` at `points`. Collective.

    Both are (n, gdim) and the same on every rank. A vertex at one of the points takes its value.
    Others are interpolated on the points' Delaunay triangulation, or outside it take the nearest.
    """
    places = in_mesh_coordinates(mesh, as_points(points, "the wind's points"), "the wind's points")
    vectors = as_points(velocities, "the wind's velocities")
    vectors = in_mesh_coordinates(mesh, vectors, "the wind's velocities")
    if len(places) != len(vectors) or len(places) == 0:
        raise InputError(f"the wind has {len(vectors)} velocities for {len(places)} points")
    box = bounding_box(mesh)
    length = longest_side(box)
    contact = contact_length(box) / length
    tree = KDTree((places - box[0]) / length)
    first, second = tree.query_pairs(contact, output_type="ndarray").T
    differing = np.abs(vectors[first] - vectors[second]).max(axis=1) > 1e-6 * np.abs(vectors).max()
    if differing.any():
        place = format_point(places[first[differing].min()])
        raise InputError(f"the wind has two different velocities at {place}")

    V = wind_space(mesh, 1)
    nodes = _owned_nodes(V)
    distances, nearest = tree.query((nodes - box[0]) / length)
    values = vectors[nearest]
    between = np.flatnonzero(distances > contact)
    with failing_together(mesh.comm):
        linear = _interpolate(tree.data, vectors, (nodes[between] - box[0]) / length)
    covered = np.isfinite(linear).all(axis=1)
    values[between[covered]], distances[between[covered]] = linear[covered], 0.0

    span = f"span {format_point(places.min(axis=0))} to {format_point(places.max(axis=0))}"
    if far := _first_of(mesh, nodes[distances > _MOST_REACH]):
        raise InputError(f"the wind's points {span}, far from {far}; check their units and origin")
    if far := _first_of(mesh, nodes[distances > _DOUBTFUL_REACH]):
        message = f"the wind's points {span} and leave out {far}, where the nearest value is used"
        warnings.warn(message, DoubtfulResultWarning, stacklevel=2)
    return as_function(V, values.ravel(), "wind")


def _interpolate(points: Array, values: Array, targets: Array) -> Array:
    """Interpolate linearly; NaN outside the points' convex hull."""
    from scipy.interpolate import LinearNDInterpolator, interp1d  # slow to load

    if len(targets) == 0:
        return targets
    if points.shape[1] == 1:
        return np.asarray(interp1d(points[:, 0], values, axis=0, bounds_error=False)(targets[:, 0]))
    try:
        return np.asarray(LinearNDInterpolator(points, values)(targets))
    except QhullError:
        raise InputError(
            f"the wind's {len(points)} point(s) span no {points.shape[1]}D region to interpolate "
            "in; give points all over the site, or a constant wind"
        ) from None


def _vector_field(raw: RawMesh, name: str | None, gdim: int) -> Array:
    fields = {
        key: values
        for key, values in raw.point_data.items()
        if values.shape in ((len(raw.points), gdim), (len(raw.points), 3))
    }
    usual = [key for key in fields if key.lower() in ("wind", "velocity", "u")]
    matches = [key for key in fields if key == name] if name is not None else usual or list(fields)
    if len(matches) != 1:
        wanted = "one vector field" if name is None else f"a vector field {name!r}"
        raise InputError(
            f"the wind must be {wanted} in its point data, which has "
            f"{', '.join(map(repr, fields)) or 'no vector field'}"
        )
    values = np.asarray(fields[matches[0]][used_points(raw), :gdim], dtype=np.float64, order="C")
    if not np.isfinite(values).all():
        raise InputError(f"its field {matches[0]!r} has values that are not finite")
    return values


def _owned_nodes(V: fem.FunctionSpace) -> Array:
    return np.asarray(V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local, : V.value_size])


def _first_of(mesh: Mesh, nodes: Array) -> str:
    """Return the count and the first of all ranks' `nodes` in words, or "" for none. Collective."""
    count = mesh.comm.allreduce(len(nodes))
    # Rounded, so that a coordinate of 0 is not shown or sorted as -1e-17.
    nodes = nodes.round(7 - int(np.log10(longest_side(bounding_box(mesh))))) + 0.0
    firsts = mesh.comm.allreduce(nodes[np.lexsort(nodes.T[::-1])[:1]].tolist())
    if count == 0:
        return ""
    return f"{count} node(s) of the mesh, such as {format_point(np.array(min(firsts)))}"

"""Small meshes for tests, and ways to compare meshes and fields whatever their partition."""

from contextlib import contextmanager

import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx import mesh as dmesh

from oedfenics.fem.domain import Domain

CELLS = ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]
SIDES = ["west", "east", "south", "north", "ground", "sky"]


def unit_mesh(comm, cell, n):
    """The unit interval, square or cube with `n` divisions a side."""
    kind = dmesh.CellType[cell]
    if cell == "interval":
        return dmesh.create_unit_interval(comm, n)
    if cell in ("triangle", "quadrilateral"):
        return dmesh.create_unit_square(comm, n, n, kind)
    return dmesh.create_unit_cube(comm, n, n, n, kind)


def mesh_of(comm, cell, points, cells, degree=1):
    """The mesh of the given arrays, which are the same on every rank."""
    points, cells = np.array(points, dtype=float), np.array(cells)
    element = basix.ufl.element("Lagrange", cell, degree, shape=points.shape[1:])
    keep = slice(None if comm.rank == 0 else 0)
    return dmesh.create_mesh(comm, cells[keep], element, points[keep])


def with_sides(mesh):
    """The unit square or cube with its `SIDES` at x = 0, x = 1, y = 0, ... tagged 1, 2, 3, ..."""
    names = {name: i + 1 for i, name in enumerate(SIDES[: 2 * mesh.topology.dim])}
    dimension = mesh.topology.dim - 1
    sides = [
        dmesh.locate_entities_boundary(mesh, dimension, lambda x, i=i: np.isclose(x[i // 2], i % 2))
        for i in range(len(names))
    ]
    facets = np.concatenate(sides)
    tags = np.repeat(np.int32(list(names.values())), [len(side) for side in sides])
    order = np.argsort(facets)
    return Domain(mesh, dmesh.meshtags(mesh, dimension, facets[order], tags[order]), names)


def interpolated(mesh, element, formula):
    function = fem.Function(fem.functionspace(mesh, element))
    function.interpolate(formula)
    function.x.scatter_forward()
    return function


def read(sensors, function):
    """What `sensors` read of a function, on every rank."""
    rows = sensors.functionals(function.function_space)
    return function.function_space.mesh.comm.allreduce(rows.T @ function.x.array[: rows.shape[0]])


def gathered(comm, rows):
    return np.concatenate(comm.allgather(np.asarray(rows)))


def in_order(rows):
    return rows[np.lexsort(np.round(rows, 8).T[::-1])]


def nodal_values(function):
    """All nodes (n, 3) of a Lagrange function in order of position, and its values there."""
    V = function.function_space
    owned = V.dofmap.index_map.size_local
    values = function.x.array.reshape(-1, V.dofmap.index_map_bs)
    rows = np.hstack([V.tabulate_dof_coordinates(), values])[:owned]
    rows = in_order(gathered(V.mesh.comm, rows))
    return rows[:, :3], rows[:, 3:]


def cell_nodes(mesh):
    """The nodes of all cells, (cells, nodes, gdim), in the order of the input."""
    owned = mesh.topology.index_map(mesh.topology.dim).size_local
    nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][:owned], : mesh.geometry.dim]
    order = np.argsort(gathered(mesh.comm, mesh.topology.original_cell_index[:owned]))
    return gathered(mesh.comm, nodes)[order]


def volume(mesh):
    """The length, area or volume, by quadrature with Basix's shape functions."""
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    points, weights = basix.make_quadrature(element.cell_type, 6)
    gradients = element.tabulate(1, points)[1:, :, :, 0]
    nodes = cell_nodes(mesh)
    jacobians = np.einsum("tpn,cng->cpgt", gradients, nodes - nodes[:, :1])
    return float((np.abs(np.linalg.det(jacobians)) @ weights).sum())


def tagged_midpoints(domain):
    """Rows of (tag, x, y, z) for the middle of each tagged facet, in order."""
    mesh, tags = domain.mesh, domain.facet_tags
    mesh.topology.create_connectivity(tags.dim, mesh.topology.dim)
    owned = tags.indices < mesh.topology.index_map(tags.dim).size_local
    middles = dmesh.compute_midpoints(mesh, tags.dim, tags.indices[owned])
    return in_order(gathered(mesh.comm, np.column_stack([tags.values[owned], middles])))


@contextmanager
def gmsh_session():
    import gmsh

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    try:
        yield gmsh
    finally:
        gmsh.finalize()

"""Values of a space's basis functions at many points, for any element."""

from typing import Any

import basix
import numpy as np
import scipy.sparse
from dolfinx.fem import Function, FunctionSpace

from oedfenics.errors import InputError
from oedfenics.fem.cells import CellMap, determinants, inverses
from oedfenics.linalg.parallel import Array, Indices


def value_size(V: FunctionSpace) -> int:
    """Return the number of components of a function in `V`."""
    return int(np.prod(V.value_shape))


def prepare(V: FunctionSpace) -> None:
    """Make `basis_values` ready for `V`, or refuse a space without point values. Collective."""
    _check_element(V.ufl_element())
    if V.element.needs_dof_transformations:
        V.mesh.topology.create_entity_permutations()


def cell_dofs(V: FunctionSpace, cells: Indices) -> Indices:
    """Return the cells' local dofs, counted with the block size, (n, dofs of a cell)."""
    blocks, size = V.dofmap.list[cells].astype(np.int64), V.dofmap.bs
    return (blocks[:, :, None] * size + np.arange(size)).reshape(-1, blocks.shape[1] * size)


def basis_values(V: FunctionSpace, cells: Indices, reference: Array) -> Array:
    """Return (n, dofs of a cell, components) at one reference point in each of `cells`."""
    if len(cells) == 0:
        return np.empty((0, V.element.space_dimension, value_size(V)))
    reference = np.ascontiguousarray(reference)
    values = _mapped_values(V.ufl_element(), CellMap.of(V.mesh), cells, reference)
    if V.element.needs_dof_transformations:
        values = np.ascontiguousarray(values)
        orientations = V.mesh.topology.get_cell_permutation_info()[cells]
        V.element.T_apply(values.reshape(-1), orientations, values.shape[2])
    return values


def evaluate(function: Function, cells: Indices, reference: Array) -> Array:
    """Return (n, components) at one reference point in each of `cells`."""
    V = function.function_space
    values = np.empty((len(cells), value_size(V)))
    for run in batches(V, len(cells)):
        coefficients = function.x.array[cell_dofs(V, cells[run])]
        basis = basis_values(V, cells[run], reference[run])
        values[run] = np.einsum("pd,pdc->pc", coefficients, basis)
    return values


def batches(V: FunctionSpace, count: int) -> list[slice]:
    """Split `count` points into runs whose basis values take a few megabytes."""
    size = max(1, 500_000 // (V.element.space_dimension * value_size(V)))
    return [slice(start, start + size) for start in range(0, count, size)]


def sum_to_owners(V: FunctionSpace, local: scipy.sparse.coo_array) -> scipy.sparse.csr_array:
    """Add the rows of ghost dofs to their owners' rows; return the owned rows. Collective."""
    index_map, size = V.dofmap.index_map, V.dofmap.index_map_bs
    owned = index_map.size_local * size
    rows, columns = local.coords
    is_ghost = rows >= owned
    ghosts, within = np.divmod(rows[is_ghost] - owned, size)
    outgoing = (index_map.ghosts[ghosts] * size + within, columns[is_ghost], local.data[is_ghost])
    owners = index_map.owners[ghosts]
    comm = V.mesh.comm
    arrived = comm.alltoall([[a[owners == rank] for a in outgoing] for rank in range(comm.size)])
    start = index_map.local_range[0] * size
    kept = [rows[~is_ghost].astype(np.int64) + start, columns[~is_ghost], local.data[~is_ghost]]
    rows, columns, values = (np.concatenate(parts) for parts in zip(kept, *arrived, strict=True))
    return scipy.sparse.csr_array((values, (rows - start, columns)), (owned, local.shape[1]))


def _check_element(element: Any) -> None:
    if element.is_quadrature or (element.is_symmetric and element.block_size > 1):
        raise InputError(f"a function with the element {element} cannot be read at points")
    for part in element.sub_elements:
        _check_element(part)


def _mapped_values(element: Any, cell_map: CellMap, cells: Indices, reference: Array) -> Array:
    if element.is_mixed:
        parts = [_mapped_values(e, cell_map, cells, reference) for e in element.sub_elements]
        ends = np.cumsum([(0, 0), *(part.shape[1:] for part in parts)], axis=0)
        values = np.zeros((len(cells), *ends[-1]))
        for part, low, high in zip(parts, ends, ends[1:], strict=False):
            values[:, low[0] : high[0], low[1] : high[1]] = part
        return values

    scalar = element.basix_element
    values = scalar.tabulate(0, reference)[0]
    if scalar.map_type != basix.MapType.identity:
        _, jacobians = cell_map.offsets_and_jacobians(cells, reference)
        jacobians = np.ascontiguousarray(jacobians)
        values = scalar.push_forward(
            values, jacobians, determinants(jacobians), inverses(jacobians)
        )
    return np.kron(values, np.eye(element.block_size)) if element.block_size > 1 else values

"""Compiling and assembling UFL forms into the package's own matrices and vectors."""

import shutil
import tempfile
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, jit, la
from dolfinx.fem import petsc
from petsc4py import PETSc

from oedfenics.errors import InputError
from oedfenics.linalg.parallel import Array, Comm, on_any_rank, on_root
from oedfenics.linalg.sparse import DistributedMatrix

_STALE_LOCK_SECONDS = 600


def require_real_scalars() -> None:
    """Refuse a PETSc whose scalars are not real doubles."""
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise InputError(
            f"PETSc was built with {np.dtype(PETSc.ScalarType)} scalars, and oedfenics needs real "
            "ones in double precision; use the real build of PETSc and DOLFINx"
        )


def compiled(form: ufl.Form, entity_maps: Sequence[Any] | None = None) -> fem.Form:
    """Return `fem.form(form)`, also if FFCx's cache is locked, damaged or read-only. Collective."""
    require_real_scalars()
    with suppress(RuntimeError, OSError, ImportError):
        return fem.form(form, entity_maps=entity_maps)
    comm = form.ufl_domains()[0].ufl_cargo().comm
    on_root(comm, _remove_stale_locks)
    # Each rank compiles for itself, since a scratch folder need not be shared between nodes.
    folder = tempfile.mkdtemp(prefix="oedfenics-")
    try:
        options = {"cache_dir": folder}
        return fem.form(form, jit_options=options, jit_comm=MPI.COMM_SELF, entity_maps=entity_maps)
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def assemble_matrix(comm: Comm, form: fem.Form, name: str) -> DistributedMatrix:
    """Return the matrix of a compiled bilinear form, which messages call `name`. Collective."""
    assembled = petsc.assemble_matrix(form)
    assembled.assemble()
    matrix = DistributedMatrix.from_petsc(comm, assembled)
    assembled.destroy()
    _require_finite(comm, matrix.rows.data, name)
    return matrix


def assemble_vector(comm: Comm, form: fem.Form, name: str) -> Array:
    """Return this rank's entries of a compiled linear form. Collective."""
    vector = fem.assemble_vector(form)
    vector.scatter_reverse(la.InsertMode.add)
    entries = np.array(vector.array[: vector.index_map.size_local * vector.block_size])
    _require_finite(comm, entries, name)
    return entries


def owned_size(V: fem.FunctionSpace) -> int:
    """Return how many dofs of `V` this rank owns."""
    return int(V.dofmap.index_map.size_local * V.dofmap.index_map_bs)


def as_function(V: fem.FunctionSpace, owned: Array, name: str | None = None) -> fem.Function:
    """Return the Function with these values on this rank's dofs. Collective."""
    function = fem.Function(V, name=name)
    function.x.array[: len(owned)] = owned
    function.x.scatter_forward()
    return function


def same_space(first: fem.FunctionSpace, second: fem.FunctionSpace) -> bool:
    """Return whether two spaces have the same mesh, element and numbering. Collective."""
    same = (
        first.mesh.ufl_domain() is second.mesh.ufl_domain()
        and first.ufl_element() == second.ufl_element()
        and np.array_equal(first.dofmap.list, second.dofmap.list)
    )
    return not on_any_rank(first.mesh.comm, not same)


def owned_values(V: fem.FunctionSpace, field: object, name: str) -> Array:
    """Return this rank's dofs of a Function in `V`, a callable of x, or a number. Collective."""
    if isinstance(field, fem.Function):
        if not same_space(V, field.function_space):
            raise InputError(
                f"{name} is a Function of another mesh or element; interpolate it into the space"
            )
        values = np.array(field.x.array[: owned_size(V)])
    elif callable(field):
        function = fem.Function(V)
        function.interpolate(field)
        values = np.array(function.x.array[: owned_size(V)])
    elif isinstance(field, int | float | np.number):
        values = np.full(owned_size(V), float(field))
    else:
        raise InputError(
            f"{name} must be a Function, a function of x or a number, not {type(field).__name__}"
        )
    _require_finite(V.mesh.comm, values, name)
    return values


def _require_finite(comm: Comm, values: Array, name: str) -> None:
    if on_any_rank(comm, not np.isfinite(values).all()):
        raise InputError(f"{name} has values that are NaN or infinite")


def _remove_stale_locks() -> None:
    """FFCx takes a C file without its `.cached` mark for a compile that is still running."""
    with suppress(OSError):
        for source in Path(jit.get_options()["cache_dir"]).glob("libffcx_*.c"):
            is_old = time.time() - source.stat().st_mtime > _STALE_LOCK_SECONDS
            if is_old and not source.with_suffix(".c.cached").exists():
                source.unlink()

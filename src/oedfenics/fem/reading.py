"""Reading a mesh from a file."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

from oedfenics.checks import whole_number
from oedfenics.errors import ComputationError, InputError
from oedfenics.fem.arrays import MeshArrays, create_domain, scatter
from oedfenics.fem.cleaning import clean
from oedfenics.fem.domain import Domain
from oedfenics.fem.formats.dolfin_xml import read_dolfin_xml
from oedfenics.fem.formats.gmsh_files import read_geo, read_msh
from oedfenics.fem.formats.raw import RawMesh
from oedfenics.fem.formats.vtk import read_vtk
from oedfenics.fem.formats.xdmf import read_xdmf
from oedfenics.fem.refinement import refine_once
from oedfenics.linalg.memory import require_memory
from oedfenics.linalg.parallel import Comm, failing_together

_READERS: dict[str, Callable[[Path], RawMesh]] = {
    ".msh": read_msh,
    ".geo": read_geo,
    ".xdmf": read_xdmf,
    ".xmf": read_xdmf,
    ".vtu": read_vtk,
    ".vtk": read_vtk,
    ".xml": read_dolfin_xml,
    ".xml.gz": read_dolfin_xml,
}

# Peak memory while a mesh is refined and partitioned, for each node of each cell.
_BYTES_PER_CELL_NODE = 200


def read_mesh(
    path: str | os.PathLike[str], *, comm: Comm = MPI.COMM_WORLD, refine: int = 0
) -> Domain:
    """Read a mesh with its facet tags, and refine it uniformly `refine` times. Collective.

    The format goes by the name: gmsh's .msh or .geo, .xdmf, .vtu, .vtk, or legacy DOLFIN .xml.
    A mesh in a plane of constant z is read as 2D. Rank 0 alone opens the file.
    """
    refine = whole_number(refine, "refine", 0)
    whole = None
    with failing_together(comm):
        if comm.rank == 0:
            with blaming(Path(path)):
                whole = clean(read_raw(Path(path)))
    return distribute(comm, whole, refine)


def read_raw(path: Path) -> RawMesh:
    """Return what a mesh file holds. Call it within `blaming`."""
    if not path.is_file():
        raise InputError("it is a folder" if path.is_dir() else "there is no such file")
    if path.stat().st_size == 0:
        raise InputError("it is empty")
    for ending, reader in _READERS.items():
        if path.name.lower().endswith(ending):
            return reader(path)
    raise InputError(f"its format is unknown; the name must end in one of {', '.join(_READERS)}")


@contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Turn whatever goes wrong in reading `path` into an InputError that names it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"mesh file {path}: {error}") from None
    except OSError as error:
        raise InputError(f"mesh file {path}: it cannot be read ({error})") from error
    except (ComputationError, MemoryError):
        raise
    except Exception as error:  # parsers meet a damaged file with any kind of exception
        reason = f"{type(error).__name__}: {error}".rstrip(": ")
        raise InputError(f"mesh file {path}: it is damaged or cut short ({reason})") from error


def require_room(comm: Comm, cells: float, nodes_per_cell: int, cause: str, advice: str) -> None:
    """Refuse a mesh of so many cells if it cannot fit in memory. Collective."""
    needed = cells * nodes_per_cell * _BYTES_PER_CELL_NODE
    require_memory(comm, needed, f"{cause} gives about {cells:.3g} cells, which", advice)


def growth(dimension: int, refine: int) -> float:
    """Return the factor by which `refine` refinements multiply the number of cells."""
    return 2.0 ** (dimension * refine) if dimension * refine < 1000 else float("inf")


def distribute(comm: Comm, whole: MeshArrays | None, refine: int) -> Domain:
    """Spread the mesh that rank 0 holds over `comm`, and refine it there. Collective."""
    part = scatter(comm, whole)
    if refine:
        cells = comm.allreduce(len(part.cells)) * growth(part.shape.dimension, refine)
        require_room(comm, cells, part.cells.shape[1], f"refine = {refine}", "refine less")
    for _ in range(refine):
        part = refine_once(comm, part)
    return create_domain(comm, part)

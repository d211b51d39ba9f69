"""What a mesh file holds, before any check."""

import codecs
import re
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from dolfinx import cpp
from dolfinx.mesh import CellType

from oedfenics.fem.cells import Shape
from oedfenics.linalg.parallel import Array, Indices

UNTAGGED = -1
_TAG_ARRAYS = ("gmsh:physical", "CellEntityIds", "facet_tags", "tags")

# By the names that meshio uses, which state the number of nodes.
SHAPES = {
    "line": Shape("interval"),
    "line3": Shape("interval", 2),
    "triangle": Shape("triangle"),
    "triangle6": Shape("triangle", 2),
    "quad": Shape("quadrilateral"),
    "quad9": Shape("quadrilateral", 2),
    "tetra": Shape("tetrahedron"),
    "tetra10": Shape("tetrahedron", 2),
    "hexahedron": Shape("hexahedron"),
    "hexahedron27": Shape("hexahedron", 2),
}


@dataclass(frozen=True)
class Elements:
    """Elements of one kind: rows of indices into the points, and a tag for each row.

    If `kind` is in `SHAPES`, the nodes of a row are in DOLFINx's order, vertices first.
    """

    kind: str
    dimension: int
    nodes: Indices
    tags: Indices


@dataclass(frozen=True)
class RawMesh:
    """Points (n, 1 to 3), elements of any dimension, tag names by dimension, and point data.

    `dimension` is that of the geometry that was meshed, where the file states it.
    """

    points: Array
    elements: list[Elements]
    names: dict[int, dict[str, int]] = field(default_factory=dict)
    point_data: dict[str, Array] = field(default_factory=dict)
    dimension: int = 0


def as_utf8(content: bytes) -> bytes:
    """Return a file's bytes without a byte-order mark, and as UTF-8 if they were UTF-16.

    An XML declaration, which would still say UTF-16, is then dropped.
    """
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return re.sub(r"^\s*<\?xml[^>]*>", "", content.decode("utf-16")).encode()
    return content.removeprefix(codecs.BOM_UTF8)


@contextmanager
def temporary_copy(name: str, content: bytes) -> Iterator[Path]:
    """Yield the path of a file called `name` that holds `content`, for a reader that needs one."""
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / name
        copy.write_bytes(content)
        yield copy


def pick_tags(cell_data: Mapping[str, np.ndarray], count: int) -> Indices:
    """Return the cell data that holds tags: one of a usual name, or the only whole numbers."""
    whole = {
        name: values.ravel()
        for name, values in cell_data.items()
        if values.size == count and (values == np.round(values)).all()
        if not name.startswith(("vtk", "gmsh:geometrical"))
    }
    chosen = [name for name in _TAG_ARRAYS if name in whole][:1] or list(whole)
    return whole[chosen[0]].astype(np.int64) if len(chosen) == 1 else np.full(count, UNTAGGED)


def from_vtk_order(kind: str, nodes: Indices) -> Indices:
    """Return rows of nodes in DOLFINx's order, given them in that of VTK and XDMF."""
    if kind not in SHAPES:
        return nodes
    order = cpp.io.perm_vtk(CellType[SHAPES[kind].name], nodes.shape[1])
    return np.asarray(nodes[:, order], dtype=np.int64)

"""VTK's unstructured grids, read by meshio."""

import contextlib
import io
import re
from pathlib import Path

import numpy as np

from oedfenics.errors import InputError
from oedfenics.fem.formats.raw import (
    Elements,
    RawMesh,
    as_utf8,
    from_vtk_order,
    pick_tags,
    temporary_copy,
)

_LAGRANGE_KINDS = {
    "VTK_LAGRANGE_CURVE": {2: "line", 3: "line3"},
    "VTK_LAGRANGE_TRIANGLE": {3: "triangle", 6: "triangle6"},
    "VTK_LAGRANGE_QUADRILATERAL": {4: "quad", 9: "quad9"},
    "VTK_LAGRANGE_TETRAHEDRON": {4: "tetra", 10: "tetra10"},
    "VTK_LAGRANGE_HEXAHEDRON": {8: "hexahedron", 27: "hexahedron27"},
}


def read_vtk(path: Path) -> RawMesh:
    """Read a .vtu or legacy .vtk file, with tags from its integer cell data."""
    import meshio  # slow to load, and needed only here

    content = as_utf8(path.read_bytes()).lstrip()
    # meshio refuses version 2 of .vtu, which ParaView and DOLFINx write, and which is the same.
    content = re.sub(rb'(<VTKFile[^>]*version=")2\.\d', rb"\g<1>1.0", content, count=1)
    reader = meshio.vtk if path.suffix.lower() == ".vtk" else meshio.vtu
    complaints = io.StringIO()
    with temporary_copy(path.name, content) as copy, contextlib.redirect_stderr(complaints):
        mesh = reader.read(copy)
    if "cannot handle" in complaints.getvalue():
        raise InputError("it has cells of a type that is not read, such as voxels or strips")

    elements = []
    for index, block in enumerate(mesh.cells):
        nodes = np.asarray(block.data, dtype=np.int64)
        kind = _LAGRANGE_KINDS.get(block.type, {}).get(nodes.shape[1], block.type)
        tags = pick_tags({name: data[index] for name, data in mesh.cell_data.items()}, len(nodes))
        elements.append(Elements(kind, block.dim, from_vtk_order(kind, nodes), tags))
    return RawMesh(mesh.points, elements, point_data=dict(mesh.point_data))

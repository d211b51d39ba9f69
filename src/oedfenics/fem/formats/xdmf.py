"""XDMF files. meshio reads one grid only, and DOLFINx writes tags and fields as further grids."""

from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from oedfenics.errors import InputError
from oedfenics.fem.formats.raw import SHAPES, Elements, RawMesh, from_vtk_order, pick_tags

# Kind and nodes by topology type, and by its code within a mixed topology.
_TYPES = {
    "polyvertex": (1, "vertex", 1),
    "polyline": (2, "line", 2),
    "triangle": (4, "triangle", 3),
    "quadrilateral": (5, "quad", 4),
    "tetrahedron": (6, "tetra", 4),
    "hexahedron": (9, "hexahedron", 8),
    "edge_3": (34, "line3", 3),
    "quadrilateral_9": (35, "quad9", 9),
    "triangle_6": (36, "triangle6", 6),
    "tetrahedron_10": (38, "tetra10", 10),
    "hexahedron_27": (50, "hexahedron27", 27),
}
_SHORT_NAMES = {
    "tri_6": "triangle_6",
    "quad_9": "quadrilateral_9",
    "tet_10": "tetrahedron_10",
    "hex_27": "hexahedron_27",
}


def read_xdmf(path: Path) -> RawMesh:
    """Read the one mesh of a file, the grids of tags on its points, and its last point data."""
    root = ElementTree.fromstring(path.read_bytes().lstrip())
    later_steps = [
        grid
        for series in root.iterfind(".//Grid[@CollectionType='Temporal']")
        for grid in series.findall("Grid")[1:]
    ]
    grids = [grid for grid in root.iter("Grid") if grid not in later_steps]
    geometries = [g for grid in grids for g in grid.findall("Geometry") if len(g)]
    if not geometries:
        raise InputError("it holds no mesh")
    points = _coordinates(geometries[0], path)
    if any(not np.array_equal(_coordinates(other, path), points) for other in geometries[1:]):
        raise InputError("it holds several meshes; save the one to use in a file of its own")
    elements = [block for grid in grids for block in _elements(grid, path)]
    point_data = {
        attribute.get("Name", ""): attribute
        for attribute in root.iter("Attribute")
        if attribute.get("Center", "Node") == "Node" and attribute.get("ItemType") is None
    }
    values = {name: _array(attribute[0], path) for name, attribute in point_data.items()}
    return RawMesh(points, elements, point_data=values)


def _coordinates(geometry: Element, path: Path) -> np.ndarray:
    layout = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    if layout in ("X_Y", "X_Y_Z"):
        return np.column_stack([_array(item, path).ravel() for item in geometry])
    if layout not in ("X", "XY", "XYZ"):
        raise InputError(f"its geometry type is {layout}; only unstructured meshes are read")
    return _array(geometry[0], path).reshape(-1, len(layout))


def _elements(grid: Element, path: Path) -> Iterator[Elements]:
    topology = grid.find("Topology")
    if topology is None or len(topology) == 0:
        return
    name = topology.get("TopologyType", topology.get("Type", "")).lower()
    name = _SHORT_NAMES.get(name, name)
    data = _array(topology[0], path).astype(np.int64).ravel() - int(topology.get("BaseOffset", 0))
    if name == "mixed":
        count, blocks = _split_mixed(data.tolist())
    elif name in _TYPES:
        _, kind, width = _TYPES[name]
        count = len(data) // width
        blocks = {kind: (np.arange(count), data.reshape(-1, width))}
    else:
        raise InputError(f"its cell type is {name}; the types read are {', '.join(_TYPES)}")
    cell_data = {a.get("Name", ""): _array(a[0], path) for a in grid.findall("*[@Center='Cell']")}
    tags = pick_tags(cell_data, count)
    for kind, (rows, nodes) in blocks.items():
        dimension = SHAPES[kind].dimension if kind in SHAPES else 0
        yield Elements(kind, dimension, from_vtk_order(kind, nodes), tags[rows])


def _split_mixed(data: list[int]) -> tuple[int, dict[str, tuple[np.ndarray, np.ndarray]]]:
    """Return the number of elements, and by kind their positions and nodes."""
    by_code = {code: (kind, width) for code, kind, width in _TYPES.values()}
    found: dict[str, list[list[int]]] = {}
    position = count = 0
    while position < len(data):
        if data[position] not in by_code:
            raise InputError(f"it has cells of XDMF type {data[position]}, which is not read")
        kind, width = by_code[data[position]]
        # Vertices and lines state their number of nodes.
        position += 2 if kind in ("vertex", "line") else 1
        found.setdefault(kind, []).append([count, *data[position : position + width]])
        position, count = position + width, count + 1
    tables = {kind: np.array(rows) for kind, rows in found.items()}
    return count, {kind: (table[:, 0], table[:, 1:]) for kind, table in tables.items()}


def _array(item: Element, path: Path) -> np.ndarray:
    text = (item.text or "").strip()
    storage = item.get("Format", "XML").upper()
    shape = [int(length) for length in item.attrib["Dimensions"].split()]
    number_type = item.get("NumberType", item.get("DataType", "Float"))
    code = {"Int": "i", "UInt": "u", "Char": "i", "UChar": "u"}.get(number_type, "f")
    if storage == "XML":
        return np.array(text.split(), dtype=np.float64 if code == "f" else np.int64).reshape(shape)
    name, _, dataset = text.rpartition(":") if storage == "HDF" else (text, "", "")
    # A file that was moved often still names its companion by the old folder.
    places = [path.parent / name, path.parent / name.replace("\\", "/").rpartition("/")[2]]
    companion = next((place for place in places if place.is_file()), None)
    if companion is None:
        raise InputError(f"its numbers are in {name}, which must lie beside it and is missing")
    if storage == "BINARY":
        order = ">" if item.get("Endian") == "Big" else "<"
        dtype = f"{order}{code}{item.get('Precision', 4)}"
        return np.fromfile(companion, dtype, offset=int(item.get("Seek", 0))).reshape(shape)
    import h5py  # slow to load, and needed only here

    with h5py.File(companion, "r") as file:
        return np.asarray(file[dataset])

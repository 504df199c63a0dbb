"""Read XDMF 2 and 3, as meshio, DOLFINx, PETSc and ParaView write it."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from gofd_mpi.errors import MeshError
from gofd_mpi.io.read.isolation import isolated, limit
from gofd_mpi.io.read.parsing import (
    parse,
    read_bytes,
    records,
    segments,
    table,
    unsupported,
)
from gofd_mpi.io.read.xdmf_tree import Tree
from gofd_mpi.io.read.zones import combine
from gofd_mpi.mesh.repair.families import FAMILIES
from gofd_mpi.mesh.repair.raw import Blocks, RawMesh, scalar_fields, whole

EXTENSIONS = (".xdmf", ".xmf", ".xdmf3")
#: The first three letters of a topology's name, after any "poly", tell its family.
_FAMILIES = {family[:3]: family for family in FAMILIES} | {"edg": "line", "gon": "polygon"}
#: In a mixed topology, the first three types are followed by their node count.
_MIXED = {
    **{1: ("vertex", 0), 2: ("line", 0), 3: ("polygon", 0), 4: ("triangle", 3), 5: ("quad", 4)},
    **{6: ("tetra", 4), 7: ("pyramid", 5), 8: ("wedge", 6), 9: ("hexahedron", 8), 34: ("line", 3)},
    **{35: ("quad", 9), 36: ("triangle", 6), 37: ("quad", 8), 38: ("tetra", 10)},
    **{39: ("pyramid", 13), 40: ("wedge", 15), 41: ("wedge", 18), 48: ("hexahedron", 20)},
    **{49: ("hexahedron", 24), 50: ("hexahedron", 27)},
}
_POLYLINE = 2


def read_xdmf(path: Path) -> RawMesh:
    """Read all grids of the highest dimension, taking the last step of a time series."""
    document = Document(path)
    return isolated(_read, path.absolute()) if document.uses_hdf5() else document.mesh()


def _read(path: Path) -> RawMesh:
    return Document(path).mesh()


def setting(element: Element, *names: str) -> str:
    """Return the first of these attributes that an element has, in lower case."""
    return next((element.attrib[name].lower() for name in names if name in element.attrib), "")


@dataclass
class Grid:
    """The XML elements of one grid. Only the nodal `attributes` are kept."""

    topology: Element
    geometry: Element
    attributes: list[Element]


class Document:
    """An XDMF file, which lists its `grids` when opened and reads their arrays only on demand."""

    def __init__(self, path: Path) -> None:
        self.tree = Tree(path)
        self.ignored = Counter[str]()
        self.grids = [
            grid
            for root in self.tree.children(self.tree.root, "Xdmf")
            for domain in self.tree.children(root, "Domain")
            for element in self.tree.children(domain, "Grid")
            for grid in self._grids(element)
        ]
        if not self.grids:
            raise MeshError("it has no XDMF grid with a topology and a geometry")
        self._arrays: dict[tuple[Path, str], np.ndarray] = {}

    def uses_hdf5(self) -> bool:
        """Return whether any of the grids' data may be in an HDF5 file."""
        parents = [e for g in self.grids for e in (g.topology, g.geometry, *g.attributes)]
        items = [item for parent in parents for item in self.tree.children(parent, "DataItem")]
        return any(setting(item, "Format") == "hdf" or len(item) for item in items)

    def mesh(self) -> RawMesh:
        """Read the grids, as one mesh."""
        mesh = combine([self.read(grid) for grid in self.grids], "XDMF grid")
        mesh.ignored += self.ignored
        return mesh

    def dataset(self, item: Element) -> tuple[Path, str]:
        """Return the HDF5 file of a DataItem, and the name of its array there."""
        name, _, dataset = self.tree.text(item).rpartition(":")
        return self.tree.file(item, name), dataset

    def _grids(self, grid: Element, earlier: tuple[Element, ...] = ()) -> Iterator[Grid]:
        """Yield the grids in this one. A step may have the mesh of an `earlier` one."""
        children = self.tree.children
        if members := children(grid, "Grid"):
            if setting(grid, "CollectionType") == "temporal":
                previous_steps = tuple(reversed(members[:-1]))
                yield from self._grids(members[-1], previous_steps)
            else:
                yield from (found for member in members for found in self._grids(member))
            return

        def latest(tag: str) -> Element | None:
            return next((found for step in (grid, *earlier) for found in children(step, tag)), None)

        topology = latest("Topology")
        geometry = latest("Geometry")
        if setting(grid, "GridType") == "subset" or topology is None:
            self.ignored["XDMF subset or data grid"] += bool(len(grid))
        elif geometry is None:
            raise MeshError(f"its grid '{grid.get('Name', '')}' has a topology, but no geometry")
        else:
            nodal = [a for a in children(grid, "Attribute") if setting(a, "Center") in ("", "node")]
            yield Grid(topology, geometry, nodal)

    def read(self, grid: Grid) -> RawMesh:
        """Read one grid."""
        blocks = self._blocks(grid.topology)
        mesh = RawMesh(self._points(grid.geometry), blocks)
        for attribute in grid.attributes:
            name = attribute.get("Name", "")
            try:
                mesh.fields |= scalar_fields({name: self._data(attribute)[0]}, len(mesh.points))
            except MeshError as error:
                mesh.notices.append(f"Skipped the field '{name}': {error}.")
        return mesh

    def _points(self, geometry: Element) -> np.ndarray:
        kind = setting(geometry, "GeometryType", "Type") or "xyz"
        if kind not in ("x", "xy", "xyz", "x_y", "x_y_z"):
            raise unsupported(f"the XDMF geometry '{kind}'")
        arrays = self._data(geometry)
        if "_" in kind:
            return np.column_stack([array.ravel() for array in arrays])
        return arrays[0] if arrays[0].ndim == 2 else arrays[0].reshape(-1, len(kind))

    def _blocks(self, topology: Element) -> Blocks:
        kind = setting(topology, "TopologyType", "Type")
        family = _FAMILIES.get(kind.removeprefix("poly")[:3])
        if (kind != "mixed" and family is None) or "Order" in topology.attrib:
            qualifier = " with an Order" if family else ""
            raise unsupported(f"the XDMF topology '{kind}'{qualifier}")
        values = whole(self._data(topology)[0])
        blocks = []
        if family is None:
            for run in records(values.ravel(), _mixed_layout):
                code = run[0, 0]
                first_node = 2 if code <= 3 else 1  # See _MIXED.
                cells = run[:, first_node:]
                blocks.append((_MIXED[code][0], segments(cells) if code == _POLYLINE else cells))
        else:
            size = kind.partition("_")[2] or topology.get("NodesPerElement") or FAMILIES[family][1]
            cells = values if values.ndim == 2 else values.reshape(-1, int(size))
            blocks.append((family, segments(cells) if kind == "polyline" else cells))
        return [(name, cells - int(topology.get("BaseOffset", 0))) for name, cells in blocks]

    def _data(self, parent: Element) -> list[np.ndarray]:
        items = self.tree.children(parent, "DataItem")
        if not items:
            raise MeshError(f"its {parent.tag} has no DataItem")
        return [self._array(item) for item in items]

    def _array(self, item: Element) -> np.ndarray:
        shape = whole(parse(item.get("Dimensions", ""))).tolist()
        storage = setting(item, "Format")
        kind = setting(item, "ItemType")
        if kind == "hyperslab":
            ranges, values = self._data(item)
            starts, steps, counts = whole(ranges).reshape(3, -1)
            values = values[tuple(map(slice, starts, starts + steps * counts, steps))]
        elif kind not in ("", "uniform"):
            raise unsupported(f"XDMF data of the type '{kind}'")
        elif storage == "hdf":
            values = self._hdf5(*self.dataset(item))
        elif storage == "binary":
            letter = {"int": "i", "uint": "u"}.get(setting(item, "NumberType", "DataType"), "f")
            order = ">" if setting(item, "Endian") == "big" else "<"
            dtype = order + letter + item.get("Precision", "4")
            path = self.tree.file(item, self.tree.text(item))
            data = read_bytes(path)[int(item.get("Seek", 0)) :]
            values = np.frombuffer(data, dtype, int(np.prod(shape)))
        else:
            values = parse(self.tree.text(item))
        if not shape or list(values.shape) == shape:
            return values
        return table(values, shape[0], int(np.prod(shape[1:]))).reshape(shape)

    def _hdf5(self, path: Path, dataset: str) -> np.ndarray:
        import h5py

        if (path, dataset) not in self._arrays:
            limit(path.stat().st_size)
            try:
                with h5py.File(path, "r") as file:
                    self._arrays[path, dataset] = file[dataset][()]
            except (OSError, KeyError) as error:
                raise MeshError(f"cannot read {dataset} from {path.name}: {error}") from None
        return self._arrays[path, dataset]


def _mixed_layout(head: list[int]) -> tuple[slice, int]:
    if head[0] not in _MIXED:
        raise unsupported(f"the XDMF cell type {head[0]}")
    size = _MIXED[head[0]][1]
    return (slice(0, 1), 1 + size) if size else (slice(0, 2), 2 + head[1])

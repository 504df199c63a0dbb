"""Write XDMF as one grid over one HDF5 file, into which every rank writes its own rows."""

from collections.abc import Mapping
from pathlib import Path
from urllib.parse import quote
from xml.etree.ElementTree import Element, SubElement

from gofd_mpi.io.write.datasets import Rows, fill_together, mesh_rows
from gofd_mpi.io.write.destination import atomic_with_index, heavy_data_of
from gofd_mpi.io.write.metadata import Metadata, stamp
from gofd_mpi.io.write.vtk import xml_text
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.parallel.collective import collective

_TOPOLOGIES = {1: "Polyline", 2: "Triangle", 3: "Tetrahedron"}


@collective
def write_xdmf(mesh: LocalMesh, path: Path, metadata: Metadata) -> None:
    """Write the index `path`, and the HDF5 file beside it."""
    comm = mesh.comm
    data = heavy_data_of(path)
    cells, points, fields = mesh_rows(mesh)
    datasets = {"cells": cells, "points": points}
    datasets |= {_dataset_of(name): rows for name, rows in fields.items()}
    root, domain = xdmf_file()
    domain.append(_grid(mesh, datasets, reference_to(data)))
    with atomic_with_index(comm, path, xml_text(root), None if comm.rank else data) as draft:
        fill_together(comm, path, draft, datasets, {"gofd": stamp(metadata)})


def reference_to(neighbour: Path) -> str:
    """Name a file or folder beside an index. VTK would drop a first letter that is not ASCII."""
    return neighbour.name if neighbour.name[0].isascii() else f"./{neighbour.name}"


def xdmf_file() -> tuple[Element, Element]:
    """Return the root element of an XDMF file, and its domain."""
    root = Element("Xdmf", Version="3.0")
    return root, SubElement(root, "Domain")


def _dataset_of(field: str) -> str:
    return f"fields/{quote(field, safe='')}"


def _grid(mesh: LocalMesh, datasets: Mapping[str, Rows], file_name: str) -> Element:
    grid = Element("Grid", Name="mesh", GridType="Uniform")

    def add(tag: str, dataset: str, **attributes: str) -> None:
        rows = datasets[dataset]
        parent = SubElement(grid, tag, attributes)
        item = SubElement(
            parent,
            "DataItem",
            Dimensions=" ".join(map(str, rows.shape)),
            NumberType="Float" if rows.values.dtype.kind == "f" else "Int",
            Precision=str(rows.values.itemsize),
            Format="HDF",
        )
        item.text = f"{file_name}:/{dataset}"

    sizes = {"NumberOfElements": str(mesh.num_cells), "NodesPerElement": str(mesh.dim + 1)}
    add("Topology", "cells", TopologyType=_TOPOLOGIES[mesh.dim], **sizes)
    add("Geometry", "points", GeometryType="XYZ")
    for name in mesh.fields:
        add("Attribute", _dataset_of(name), Name=name, AttributeType="Scalar", Center="Node")
    return grid

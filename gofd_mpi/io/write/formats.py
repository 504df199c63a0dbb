"""Write a mesh or a function in the format that the file's extension names."""

import csv
import json
import re
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TextIO
from urllib.parse import quote

import numpy as np

from gofd_mpi.common.atomic import atomic
from gofd_mpi.common.messages import tolerating_closed_pipe
from gofd_mpi.common.rows import padded
from gofd_mpi.io.write.archive import save
from gofd_mpi.io.write.containers import write_npz
from gofd_mpi.io.write.destination import EXTENSIONS, PathLike, check_destination
from gofd_mpi.io.write.metadata import Metadata
from gofd_mpi.io.write.vtk import write_pvtu, write_vtu
from gofd_mpi.io.write.xdmf import write_xdmf
from gofd_mpi.mesh.distribution import WholeMesh, gather
from gofd_mpi.mesh.function import MeshFunction
from gofd_mpi.mesh.geometry import chunks
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.parallel.collective import collective, fail_together
from gofd_mpi.parallel.log import warn
from gofd_mpi.parallel.runtime import MPI

_CELL_TYPES = {1: "line", 2: "triangle", 3: "tetra"}
_ABAQUS_TYPES = {1: "T3D2", 2: "CPS3", 3: "C3D4"}
_WITHOUT_FIELDS = (".mesh", ".inp")

#: Each extension has its module of meshio, and the options under which every digit is kept.
_MESHIO_FORMATS: dict[str, tuple[str, dict[str, Any]]] = {
    ".msh": ("gmsh", {"fmt_version": "2.2", "binary": False}),
    ".vtk": ("vtk", {"fmt_version": "4.2"}),
    ".mesh": ("medit", {}),
    ".inp": ("abaqus", {"translate_cell_names": False}),
}


@collective
def write_fields(mesh: LocalMesh, path: PathLike, metadata: Metadata) -> None:
    """Write the mesh with all its fields as point fields."""
    _write(mesh, check_destination(mesh.comm, path, "solution"), metadata)


@collective
def write_mesh(mesh: LocalMesh, path: PathLike) -> None:
    """Write the mesh with its fields, or warn if the format cannot hold them."""
    path = check_destination(mesh.comm, path, "mesh")
    if mesh.fields and path.suffix.lower() in _WITHOUT_FIELDS:
        names = ", ".join(map(repr, mesh.fields))
        warn(mesh.comm, [f"{path} is written without the point fields {names}; .vtu keeps them"])
        mesh = mesh.with_fields()
    _write(mesh, path, {})


@collective
def write_function(
    function: MeshFunction, path: PathLike, metadata: Metadata, **more_fields: np.ndarray
) -> None:
    """Write the function as the point field u, or `save` it to a .npz or .gofd file."""
    path = check_destination(function.mesh.comm, path, "solution")
    if path.suffix.lower() in EXTENSIONS["archive"]:
        save(function, path, metadata, plain_fields=more_fields)
    else:
        _write(function.mesh.with_fields(**function.point_data(), **more_fields), path, metadata)


@collective
def write_table(
    comm: MPI.Comm, path: PathLike | None, points: np.ndarray, values: np.ndarray
) -> None:
    """Write rank 0's (n, D) points and (n,) values of u as CSV, to a file or to stdout."""
    destination = None if path is None else check_destination(comm, path, "table")
    with fail_together(comm):
        if comm.rank == 0 and destination:
            with atomic(destination) as draft:
                _write_csv(draft, points, {"u": values})
        elif comm.rank == 0:
            with tolerating_closed_pipe(sys.stdout):
                _print_rows(sys.stdout, points, {"u": values})


def _write(mesh: LocalMesh, path: Path, metadata: Metadata) -> None:
    suffix = path.suffix.lower()
    if suffix == ".pvtu":
        return write_pvtu(mesh, path, metadata)
    if suffix == ".xdmf":
        return write_xdmf(mesh, path, metadata)
    whole = gather(mesh)
    with fail_together(mesh.comm):
        if whole:
            with atomic(path) as draft:
                if suffix in _MESHIO_FORMATS:
                    _write_with_meshio(draft, whole, *_MESHIO_FORMATS[suffix])
                elif suffix == ".csv":
                    _write_csv(draft, whole.points, whole.fields)
                elif suffix == ".vtu":
                    write_vtu(draft, whole, metadata)
                else:
                    arrays = {**whole.fields, "points": whole.points, "cells": whole.cells}
                    write_npz(draft, {**arrays, "metadata": json.dumps(metadata)})


def as_meshio(whole: WholeMesh) -> Any:
    """Return a gathered mesh as meshio's, with three coordinates as most of its formats need."""
    import meshio

    cells = [(_CELL_TYPES[whole.cells.shape[1] - 1], whole.cells)]
    return meshio.Mesh(padded(whole.points), cells, point_data=dict(whole.fields))


def _write_with_meshio(path: Path, whole: WholeMesh, module: str, options: dict[str, Any]) -> None:
    import meshio

    dim = whole.cells.shape[1] - 1
    mesh = as_meshio(whole)
    # Legacy VTK ends a name at a blank, and Gmsh at a quote.
    special = r"[\s%]" if module == "vtk" else r'["\n]'
    mesh.point_data = {
        re.sub(special, lambda match: quote(match[0]), name): values
        for name, values in whole.fields.items()
    }
    if module == "gmsh":
        tags = [np.ones(len(whole.cells), np.int32)]
        mesh.cell_data = {"gmsh:physical": tags, "gmsh:geometrical": tags}
        # meshio writes each value's repr, which for a scalar of NumPy 2 is "np.float64(1.0)".
        mesh.point_data = {name: values.astype(object) for name, values in mesh.point_data.items()}
    elif module == "abaqus":  # meshio would make the triangles rigid.
        mesh.cells[0].type = "S3" if dim == 2 and mesh.points[:, 2].any() else _ABAQUS_TYPES[dim]
    getattr(meshio, module).write(str(path), mesh, **options)


def _write_csv(path: Path, points: np.ndarray, fields: Mapping[str, np.ndarray]) -> None:
    with open(path, "w", encoding="utf-8", newline="") as file:
        _print_rows(file, points, fields)


def _print_rows(file: TextIO, points: np.ndarray, fields: Mapping[str, np.ndarray]) -> None:
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow([*"xyz"[: points.shape[1]], *fields])
    rows = np.column_stack([points, *fields.values()])
    for chunk in chunks(len(rows)):
        writer.writerows(rows[chunk].tolist())
    file.flush()

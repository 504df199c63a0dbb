"""Save a function with all its fields, so that scripts can read it and `load` can restore it."""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from gofd_mpi.common import arguments
from gofd_mpi.common.atomic import atomic
from gofd_mpi.errors import InputError
from gofd_mpi.io.write.containers import PARTS, PATCH, Contents, read, write_npz, write_parts
from gofd_mpi.io.write.datasets import Rows, mesh_rows
from gofd_mpi.io.write.destination import PathLike, as_path, check_destination
from gofd_mpi.io.write.metadata import Metadata
from gofd_mpi.mesh.boundary.base import TrueBoundary
from gofd_mpi.mesh.boundary.patches import Patches
from gofd_mpi.mesh.boundary.spheres import Spheres
from gofd_mpi.mesh.distribution import find_boundary, oriented_cells, rebalance
from gofd_mpi.mesh.function import MeshFunction
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.mesh.repair import Embedding, SpareVertices
from gofd_mpi.mesh.repair.cleaning import NO_UNUSED_VERTICES
from gofd_mpi.mesh.weight import Weight
from gofd_mpi.parallel.collective import collective, fail_together, global_any, on_root, share
from gofd_mpi.parallel.routing import Route, gather_rows
from gofd_mpi.parallel.runtime import MPI

Arrays = dict[str, np.ndarray]

_FIELD = "field_"
_EXTRA = "extra_"


@collective
def save(
    function: MeshFunction,
    path: PathLike,
    metadata: Metadata,
    extra_arrays: Mapping[str, np.ndarray] | None = None,
    plain_fields: Mapping[str, np.ndarray] | None = None,
) -> None:
    """Write a .npz file from rank 0, or a .gofd file from all ranks.

    `metadata`, which must fit JSON, is rank 0's. Each of the `extra_arrays` is stored with all
    ranks' rows in turn. `plain_fields` are vertex values that scripts can read, like u.
    """
    mesh = function.mesh
    comm = function.mesh.comm
    path = check_destination(comm, path, "archive")
    # Mapping to the file's coordinates and back would round them.
    axes = {f"axis {k}": column for k, column in enumerate(mesh.points.T)}
    fields = {_FIELD + name: values for name, values in mesh.fields.items()}
    fields |= plain_fields or {}
    cells, points, large = mesh_rows(mesh.with_fields(**function.point_data(), **fields, **axes))
    own_points = np.column_stack([large.pop(name).values for name in axes])
    unused = mesh.spare or NO_UNUSED_VERTICES
    large |= {
        "cells": cells,
        "points": replace(points, values=points.values[:, : len(mesh.embedding.origin)]),
        "mesh_points": replace(points, values=own_points),
        "spare_ids": Rows.of(comm, unused.ids.astype(np.int64)),
        "spare_parents": Rows.of(comm, unused.parents.astype(np.int64)),
        **{_EXTRA + name: Rows.of(comm, rows) for name, rows in (extra_arrays or {}).items()},
    }
    small = {
        "metadata": json.dumps(metadata),
        "s": function.weight.exponent or _order_in(metadata),
        "origin": mesh.embedding.origin,
        "axes": mesh.embedding.axes,
        "is_unit_ball": mesh.is_unit_ball,
    }
    if isinstance(mesh.boundary, Spheres):
        small["spheres"] = np.array([*mesh.boundary.centre, *mesh.boundary.radii])
    elif isinstance(mesh.boundary, Patches):
        for name, array in mesh.boundary.arrays().items():
            own = share(len(array), comm)
            large[PATCH + name] = Rows(array[own.start : own.stop], own.start, len(array))
    if path.suffix.lower() == PARTS:  # Finding the boundary again would take most of the memory.
        large["exposed"] = replace(cells, values=_exposed_once_oriented(mesh))
        return write_parts(comm, path, small, large)
    whole = {name: gather_rows(comm, rows.values) for name, rows in large.items()}
    with fail_together(comm):
        if comm.rank == 0:
            with atomic(path) as draft:
                write_npz(draft, {**whole, **small})


@collective
def load(comm: MPI.Comm, path: PathLike) -> tuple[MeshFunction, dict[str, Any], Arrays]:
    """Return a saved function, its metadata, and some rows of each extra array on each rank."""
    try:
        contents = read(comm, on_root(comm, lambda: as_path(path)))
        mesh = _mesh(comm, contents)
        exponent, metadata = _scalars(contents)
        boundary = _boundary(contents, mesh)
    except InputError as error:
        raise InputError(f"cannot load {path}: {error}") from None
    weight = Weight.of_saved(mesh.fields, exponent)
    extra = {name: contents.large[_EXTRA + name].values for name in _names(contents, _EXTRA)}
    return MeshFunction(replace(mesh, boundary=boundary), weight), metadata, extra


def _mesh(comm: MPI.Comm, contents: Contents) -> LocalMesh:
    """Put the mesh together. Each rank fetches the vertices of the cells that it has read."""
    own_points = _array(contents, "mesh_points", "f", None, None)
    count, dim = contents.large["mesh_points"].shape
    points = _array(contents, "points", "f", count, None)
    cells = _array(contents, "cells", "i", None, dim + 1)
    spare_ids = _array(contents, "spare_ids", "i", None)
    parents = _array(contents, "spare_parents", "i", contents.large["spare_ids"].total, 2)
    ids, corners = np.unique(cells, return_inverse=True)
    indices = np.concatenate([ids, spare_ids])
    file_dim = points.shape[1]
    is_sound = (
        1 <= dim <= file_dim <= 3
        and contents.large["cells"].total
        and np.all((indices >= 0) & (indices < count))
        and np.all(parents < count)
        and np.isfinite(own_points).all()
    )
    if global_any(comm, not is_sound):
        raise InputError("its arrays describe no mesh")
    names = dict.fromkeys(["v", *_names(contents, _FIELD)])
    fields = {name: _array(contents, _FIELD + name, "f", count) for name in names}
    origin = _array(contents, "origin", "f", file_dim)
    embedding = Embedding(origin, _array(contents, "axes", "f", dim, file_dim))

    ends = np.cumsum(comm.allgather(len(points)))

    def fetch(ids: np.ndarray, *columns: np.ndarray) -> list[np.ndarray]:
        route = Route(comm, np.searchsorted(ends, ids, side="right"))
        rows = route.forward(ids) - contents.large["points"].start
        return [route.backward(column[rows]) for column in columns]

    unused = [gather_rows(comm, x) for x in (spare_ids, *fetch(spare_ids, points), parents)]
    own_points, *values = fetch(ids, own_points, *fields.values())
    mesh = replace(
        LocalMesh.of_arrays(comm, own_points, corners.reshape(cells.shape), embedding),
        ids=ids.astype(np.int64),
        id_bound=count,
        fields=dict(zip(fields, values, strict=True)),
        spare=None if comm.rank else SpareVertices(*unused),
    )
    if "exposed" not in contents.large:
        return find_boundary(rebalance(mesh))
    exposed = _array(contents, "exposed", "u", contents.large["cells"].total).astype(np.uint8)
    return rebalance(replace(mesh, exposed=exposed)).with_boundary_vertices()


def _order_in(metadata: Metadata) -> float:
    """Return what the array ``s`` holds for a function without δ: the report's s, or ½."""
    return metadata.get("report", {}).get("s", 0.5)


def _exposed_once_oriented(mesh: LocalMesh) -> np.ndarray:
    """Return the marks of the boundary facets, for cells in which two corners may have swapped."""
    is_swapped = oriented_cells(mesh)[:, 0] != mesh.cells[:, 0]
    bits = mesh.exposed
    return np.where(is_swapped & (bits & 1 != bits >> 1 & 1), bits ^ 3, bits)


def _scalars(contents: Contents) -> tuple[float, dict[str, Any]]:
    text = str(_array(contents, "metadata", "U"))
    try:
        metadata = {**json.loads(text)}
    except (TypeError, ValueError):
        raise InputError("its metadata is not a JSON object") from None
    return arguments.fractional_order(float(_array(contents, "s", "f"))), metadata


def _boundary(contents: Contents, mesh: LocalMesh) -> TrueBoundary | None:
    dim = mesh.dim
    is_unit_ball = _array(contents, "is_unit_ball", "b")
    if "spheres" in contents.small:
        numbers = tuple(_array(contents, "spheres", "f", None).tolist())
        if len(numbers) <= dim:
            raise InputError("its array spheres has the wrong type or shape")
        return Spheres(numbers[:dim], numbers[dim:])
    if names := _names(contents, PATCH):
        parts = mesh.comm.allgather([contents.large[PATCH + name].values for name in names])
        arrays = dict(zip(names, map(np.concatenate, zip(*parts, strict=True)), strict=True))
        return Patches.of_arrays(arrays, dim, mesh.id_bound)
    return Spheres.unit(dim) if is_unit_ball else None


def _array(contents: Contents, name: str, kind: str, *shape: int | None) -> np.ndarray:
    """Return this rank's rows of an array that must have this kind of type and this shape.

    In the shape, None is any length.
    """
    if (stored := contents.large.get(name, contents.small.get(name))) is None:
        raise InputError(f"it is not a whole saved solution, as it lacks the array {name}")
    array = stored.values if isinstance(stored, Rows) else stored
    fits = len(stored.shape) == len(shape) and all(
        wanted in (None, length) for wanted, length in zip(shape, stored.shape, strict=True)
    )
    if array.dtype.kind != kind or not fits:
        raise InputError(f"its array {name} has the wrong type or shape")
    return array


def _names(contents: Contents, prefix: str) -> list[str]:
    return [name.removeprefix(prefix) for name in contents.large if name.startswith(prefix)]

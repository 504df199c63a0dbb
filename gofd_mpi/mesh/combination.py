"""Sums of functions that live on one mesh, however each is spread over the ranks."""

import numpy as np

from gofd_mpi.errors import InputError
from gofd_mpi.mesh.function import MeshFunction
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.parallel.collective import collective, global_any, global_sum
from gofd_mpi.parallel.routing import Rendezvous
from gofd_mpi.parallel.runtime import MPI


@collective
def fields_on(mesh: LocalMesh, source: LocalMesh) -> dict[str, np.ndarray]:
    """Return the fields of `source` at the vertices of another distribution of the same mesh."""
    copies = Rendezvous(mesh.comm, np.concatenate([source.ids, mesh.ids]), source.id_bound)
    known = np.stack([np.ones(len(source.ids)), *source.fields.values()], axis=1)
    counts, *sums = copies.sum(np.pad(known, ((0, len(mesh.ids)), (0, 0))))[len(known) :].T
    return dict(zip(source.fields, sums / np.maximum(counts, 1), strict=True))


@collective
def redistributed(function: MeshFunction, mesh: LocalMesh) -> MeshFunction:
    """Return a function on another distribution of its mesh."""
    return MeshFunction(mesh.with_fields(**fields_on(mesh, function.mesh)), function.weight)


def split(function: MeshFunction) -> tuple[np.ndarray, MeshFunction | None]:
    """Return a function's piecewise linear part at the vertices, and the rest, if there is any."""
    fields = function.mesh.fields
    if function.weight.is_one:
        return function.at_vertices(), None
    return fields.get("lift", np.zeros(len(fields["v"]))), function.without_lift()


@collective
def add(mesh: LocalMesh, terms: list[tuple[float, MeshFunction]]) -> MeshFunction:
    """Return the sum of these multiples of functions, distributed like `mesh`."""
    lift = np.zeros(len(mesh.ids))
    v = np.zeros(len(mesh.ids))
    first: MeshFunction | None = None
    for factor, function in terms:
        _require_same_mesh(mesh, function.mesh)
        linear, weighted = split(redistributed(function, mesh))
        lift += factor * linear
        if weighted:
            first = first or weighted
            v += factor * _factor_in_basis_of(first, weighted)
    if not first:
        return MeshFunction(mesh.with_fields(v=lift))
    fields = first.mesh.fields | {"v": v}
    if global_any(mesh.comm, lift):
        fields["lift"] = lift
    return first.with_fields(fields)


def _factor_in_basis_of(reference: MeshFunction, function: MeshFunction) -> np.ndarray:
    """Return the v of a function for the reference's w. Two solves may differ slightly in δ."""
    if function.weight != reference.weight:
        raise InputError(
            "the solutions have different weights, and so no sum in either's basis. Compare them "
            "with u.l2_error(other), or at points"
        )
    old = np.asarray(function.weight.at(function.mesh.fields))
    new = np.asarray(reference.weight.at(reference.mesh.fields))
    return function.mesh.fields["v"] * np.divide(old, new, out=np.ones(len(new)), where=new > 0)


def _require_same_mesh(mesh: LocalMesh, other: LocalMesh) -> None:
    is_alone = mesh.comm.size == other.comm.size == 1
    if not is_alone and MPI.Comm.Compare(mesh.comm, other.comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise InputError("the solutions are spread over different communicators")
    is_same = _summary(mesh) == _summary(other)
    if is_same:
        axes = other.with_fields(**dict(zip("xyz", other.points.T, strict=False)))
        points = np.stack(list(fields_on(mesh, axes).values()), axis=1)
        is_same = not global_any(mesh.comm, abs(points - mesh.points) > 1e-14 * abs(mesh.points))
    if not is_same:
        raise InputError(
            "the solutions live on different meshes. Compare them with u.l2_error(other), or at "
            "points"
        )


def _summary(mesh: LocalMesh) -> tuple[int, ...]:
    """Return numbers that tell meshes with the same vertices but other cells apart."""
    sums = mesh.ids.astype(np.uint64)[mesh.cells.T].sum(axis=0)
    checksum = global_sum(mesh.comm, int((sums**3).sum() % np.uint64(2**32))) % 2**32
    return mesh.dim, mesh.id_bound, mesh.num_cells, checksum

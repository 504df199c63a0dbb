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
def in_parts(mesh: LocalMesh, function: MeshFunction) -> dict[str, np.ndarray]:
    """Return a function's ``lift``, with its ``v`` and ``delta`` if it has a weight."""
    fields = fields_on(mesh, function.mesh)
    lift = fields.get("lift", 0 * fields["v"])
    if "delta" not in fields:
        return {"lift": lift + fields["v"]}
    return {"lift": lift, "v": fields["v"], "delta": fields["delta"]}


@collective
def add(mesh: LocalMesh, terms: list[tuple[float, MeshFunction]]) -> MeshFunction:
    """Return the sum of these multiples of functions, distributed like `mesh`."""
    s = terms[0][1].s
    total = {"v": np.zeros(len(mesh.ids)), "lift": np.zeros(len(mesh.ids))}
    for factor, function in terms:
        if function.s != s:
            raise InputError(
                f"solutions for s = {s:g} and s = {function.s:g} have no sum in either's basis. "
                "Compare them with u.l2_error(other), or at points"
            )
        _require_same_mesh(mesh, function.mesh)
        parts = in_parts(mesh, function)
        total["lift"] += factor * parts["lift"]
        if "delta" in parts:
            # Two solves may have found δ to different tolerances.
            delta = total.setdefault("delta", parts["delta"])
            ratios = np.divide(parts["delta"], delta, out=np.ones(len(delta)), where=delta > 0)
            total["v"] += factor * parts["v"] * np.maximum(ratios, 0) ** s
    if "delta" not in total:
        total = {"v": total["lift"]}
    elif not global_any(mesh.comm, total["lift"]):
        del total["lift"]
    return MeshFunction(mesh.with_fields(**total), s)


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

"""Point sources: how users give them, and their loads."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gofd_mpi.data.density import Density, Detail
from gofd_mpi.discretisation.samples import Samples
from gofd_mpi.errors import InputError
from gofd_mpi.mesh.function import CellFinder
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.parallel.collective import collective, fail_together, global_min

#: Each entry is a point, or a pair of a point and its weight. All ranks give the same.
Sources = Sequence[Any] | np.ndarray | None

# A point this near the boundary, in cell heights, lies on it. The value only allows for rounding.
_ON_BOUNDARY = 1e-12


class PointSources(NamedTuple):
    """Dirac masses, with the (n,) `weights` at the (n, d) `points`."""

    points: np.ndarray
    weights: np.ndarray

    @classmethod
    @collective
    def of(cls, mesh: LocalMesh, sources: Sources) -> "PointSources | None":
        """Check a user's list, and return None if it is empty."""
        with fail_together(mesh.comm):
            if sources is not None and not _is_sequence(sources):
                raise InputError("sources must be a list of points, or of (point, weight) pairs")
            rows = [_read(entry, mesh.dim) for entry in ([] if sources is None else sources)]
        first = mesh.comm.bcast(rows)
        with fail_together(mesh.comm):
            if rows != first:
                raise InputError("all ranks must give the same sources")
        return cls(np.array(rows)[:, :-1], np.array(rows)[:, -1]) if rows else None

    def as_options(self) -> dict[str, Any]:
        """Return what a report stores of the sources, in a form that can be given again."""
        pairs = zip(self.points.tolist(), self.weights.tolist(), strict=True)
        return {"sources": list(map(list, pairs))}

    @collective
    def density(self, samples: Samples) -> Density:
        """Return the sources ready to be loaded. One on a facet counts on a single rank."""
        mesh = samples.mesh
        local = samples.mesh.local
        comm = samples.comm
        with fail_together(comm):
            is_near = np.ones(len(local.cells), bool)
            for x, wanted in zip(local.points.T, self.points.T, strict=True):
                corners = x[local.cells.T]
                lower = corners.min(axis=0)
                upper = corners.max(axis=0)
                is_near &= (2 * lower - upper <= wanted.max()) & (2 * upper - lower >= wanted.min())
            near = np.flatnonzero(is_near)
            found, hats = CellFinder(local.points, local.cells[near]).find(self.points)
            is_inside = found >= 0
            depths = hats[is_inside] * ~local.on_boundary[local.cells[near[found[is_inside]]]]
            is_inside[is_inside] = depths.sum(axis=1) > _ON_BOUNDARY
        finders = global_min(comm, np.where(is_inside, comm.rank, np.inf)[None])
        if np.isinf(finders).any():
            point = ", ".join(f"{x:g}" for x in self.points[np.argmax(finders)])
            raise InputError(f"the source at ({point}) is not inside the domain")

        is_own = finders == comm.rank
        cells = near[found[is_own]]
        hats = hats[is_own]
        masses = self.weights[is_own]
        vertices = local.cells[cells]
        weight = samples.basis.weight
        fields = weight.own_fields(local.fields)
        masses = masses * weight.at(
            {k: (hats * x[vertices]).sum(axis=1) for k, x in fields.items()}
        )
        loads = np.bincount(vertices.ravel(), (hats * masses[:, None]).ravel(), len(local.points))
        sizes = (math.factorial(mesh.dim) * local.cell_measures[cells]) ** (1 / mesh.dim)
        detail = Detail(abs(masses), sizes, self.points[is_own], vertices)
        return Density(np.zeros(samples.count), mesh.sum_to_owners(loads), detail)


def _is_sequence(value: Any) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def _read(entry: Any, dim: int) -> list[float]:
    """Return the coordinates of a source, followed by its weight."""
    is_pair = _is_sequence(entry) and len(entry) == 2 and _is_sequence(entry[0])
    point, weight = entry if is_pair else (entry, 1.0)
    row = [*(point if _is_sequence(point) else [point]), weight]
    if not all(isinstance(x, int | float | np.integer | np.floating) for x in row):
        raise InputError(f"a source must be a point or a (point, weight) pair, not {entry!r}")
    if len(row) != dim + 1:
        count = f"{len(row) - 1} coordinate{'s' * (len(row) != 2)}"
        raise InputError(f"the source at {point!r} has {count}, but the mesh is {dim}D")
    if not np.isfinite(row).all():
        raise InputError(f"the source {entry!r} is not finite")
    return list(map(float, row))

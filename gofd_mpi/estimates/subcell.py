"""What data hold within single cells, and what the mesh lacks of u's response to that."""

import math
from functools import cached_property

import numpy as np

from gofd_mpi.common.rows import scramble
from gofd_mpi.data.density import Detail
from gofd_mpi.discretisation.discretise import Discretisation
from gofd_mpi.discretisation.location import hat_arrays
from gofd_mpi.discretisation.transfer import off_the_boundary
from gofd_mpi.equations.waves import green
from gofd_mpi.integration.remainders import CellFunction, Remainders, remainders
from gofd_mpi.mesh.function import CellFinder
from gofd_mpi.parallel.collective import collective, fail_together, global_any
from gofd_mpi.parallel.routing import positions_in

# A remainder is wide if it fills this fraction of its cell, and lies on the boundary within this
# fraction of the cell's height. Laxer values take a narrow feature for the boundary's singularity.
_WIDE = 0.25
_ON_BOUNDARY = 1e-3


class Subcell:
    """The cells and vertices of a discretisation, for estimates of what happens between them.

    An array "by vertex" has this rank's ghosts too, and is the same on all ranks that share one.
    """

    def __init__(self, discretisation: Discretisation) -> None:
        self.comm = discretisation.comm
        self.discretisation = discretisation
        self.samples = discretisation.samples
        self.mesh = discretisation.space.mesh
        self.local = self.mesh.local

    @collective
    def survey(
        self,
        g: CellFunction,
        scale: float,
        detail: Detail | None = None,
        *,
        keep_boundary: bool = False,
    ) -> tuple[Remainders, np.ndarray]:
        """Return g's remainders on this rank's own cells, and mark those that are only sampled.

        `detail` has the cells on which the load was integrated. Singularities on the boundary are
        left out, since they stay in place under halving, which therefore shows their error.
        """
        own = self.mesh.own_cells.cells
        is_integrated = self.marked(detail)[own.T].any(axis=0)
        found = remainders(self.comm, g, np.arange(len(own)), is_integrated, scale)
        on_boundary = self.local.on_boundary[own[found.cells]]
        peaks = np.where(found.moments.sum(axis=1)[:, None] > 0, found.highest, found.lowest)
        is_anchored = found.volumes > _WIDE * self.local.cell_measures[found.cells]
        is_anchored |= (peaks * ~on_boundary).sum(axis=1) < _ON_BOUNDARY
        is_anchored &= on_boundary.any(axis=1) & (not keep_boundary)
        with fail_together(self.comm):
            whole = np.eye(self.mesh.dim + 1)
            is_anchored[is_anchored] = ~g.variation(found.cells[is_anchored], whole).may_jump
        found = found.select(~is_anchored)
        return found, ~is_integrated[found.cells]

    @collective
    def missed(self, g: CellFunction, found: Remainders) -> np.ndarray:
        """Return by vertex ∫ r φ less its sum over the samples, for the hat functions φ."""
        local = self.local
        exact = self.to_vertices(found.cells, found.moments)
        if not global_any(self.comm, len(found.cells)):
            return exact
        # A sample may lie in a ghost cell, whose owner has found it.
        keys = np.concatenate(self.comm.allgather(self._keys(local.cells[found.cells])))
        is_touched = self.to_vertices(found.cells, np.ones(found.moments.shape)) > 0
        cells = np.flatnonzero(is_touched[local.cells.T].all(axis=0))
        cells = cells[np.isin(self._keys(local.cells[cells]), keys)]
        near = np.flatnonzero(is_touched[hat_arrays(self.samples.hats, local.dim)[0].T].all(axis=0))
        finder = CellFinder(local.points, local.cells[cells])
        places, hats = finder.find(self.samples.positions()[near])
        measures = np.broadcast_to(self.samples.measure, self.samples.count)[near[places >= 0]]
        hats = hats[places >= 0]
        places = places[places >= 0]
        with fail_together(self.comm):
            linear = (g.at_nodes(cells)[places, : local.dim + 1] * hats).sum(axis=1)
            r = g.at(cells[places], hats[:, None])[:, 0] - linear
        masses = np.where(np.isfinite(r), r, 0) * measures
        return exact - self.to_vertices(cells[places], masses[:, None] * hats)

    @collective
    def marked(self, detail: Detail | None) -> np.ndarray:
        """Mark by vertex the corners of the cells that have detail."""
        counts = np.zeros(len(self.local.points))
        if detail is None:
            return counts > 0
        counts[detail.vertices] = 1
        return self.mesh.sum_over_ranks(counts) > 0

    @collective
    def to_vertices(self, cells: np.ndarray, by_corner: np.ndarray) -> np.ndarray:
        """Return by vertex the sums of (n, d + 1) values at the corners of some cells."""
        vertices = self.local.cells[cells].ravel()
        sums = np.bincount(vertices, by_corner.ravel(), len(self.local.points))
        return self.mesh.sum_over_ranks(sums.astype(float))

    @collective
    def highest_at_vertices(self, cells: np.ndarray, by_corner: np.ndarray) -> np.ndarray:
        """Return by vertex the maximum of such values, or 0 if that is more."""
        highest = np.zeros(len(self.local.points))
        np.maximum.at(highest, self.local.cells[cells], by_corner)
        is_set = highest > 0
        found = self.comm.allgather((self.local.ids[is_set], highest[is_set]))
        ids, values = map(np.concatenate, zip(*found, strict=True))
        is_here = np.isin(ids, self.local.ids)
        np.maximum.at(highest, positions_in(self.local.ids, ids[is_here]), values[is_here])
        return highest

    @collective
    def integrals(self, values: np.ndarray | float) -> np.ndarray:
        """Return by vertex the sums of values at the samples against the hat functions."""
        masses = np.broadcast_to(self.samples.measure * values, self.samples.count)
        return self.mesh.sum_over_ranks(masses @ self.samples.hats)

    @collective
    def means(self, values: np.ndarray | float) -> np.ndarray:
        """Return by vertex the means of values at the samples, or 0 where there are none."""
        if not np.ndim(values):
            return np.full(len(self.local.points), values, float)
        return ratio(self.integrals(values), self.integrals(1.0))

    @collective
    def lowest_around(self, values: np.ndarray) -> np.ndarray:
        """Return by vertex the minimum of values by vertex over its cells."""
        lowest = values.copy()
        np.minimum.at(lowest, self.local.cells, values[self.local.cells.T].min(axis=0)[:, None])
        return self.mesh.with_ghosts(lowest[: self.mesh.owned])

    @cached_property
    def weights(self) -> np.ndarray:
        """The basis's weight by vertex, on the boundary as in its cells. All ranks must ask."""
        weight = self.samples.basis.weight
        at_vertices = weight.at(off_the_boundary(self.mesh, weight.own_fields(self.local.fields)))
        return np.broadcast_to(at_vertices, len(self.local.points))

    def vertex_volumes(self, cells: np.ndarray) -> np.ndarray:
        """Return the h^d of some cells: the volume for each vertex, or for each finest sample."""
        dim = self.mesh.dim
        volumes = math.factorial(dim) * self.local.cell_measures[cells]
        return np.maximum(volumes, self.samples.overlay.finest_spacing**dim)

    def missing_green(
        self, cells: np.ndarray, volumes: np.ndarray, backgrounds: np.ndarray, power: int = 1
    ) -> np.ndarray:
        """Return `green` for the waves that features of these volumes have and their cells lack.

        A remainder of mass m has its ∫ r² = m² / V in a band of the width 1/V. A narrow one is
        spread over all the hat functions of its cell, and so over twice a vertex's volume.
        """
        spreads = np.maximum(2 - 2 * volumes / self.local.cell_measures[cells], 1)
        resolved = 1 / (spreads * self.vertex_volumes(cells))
        band = resolved, resolved + 1 / volumes
        return green(self.discretisation.operator, self.mesh.dim, band, backgrounds, power)

    def _keys(self, cells: np.ndarray) -> np.ndarray:
        """Return a number for each cell that is the same on all ranks."""
        return scramble(self.local.ids[cells].astype(np.uint64)).sum(axis=1)


def ratio(numerators: np.ndarray, denominators: np.ndarray) -> np.ndarray:
    """Return the quotients, or 0 where the denominator is."""
    zeros = np.zeros(np.broadcast_shapes(np.shape(numerators), np.shape(denominators)))
    return np.divide(numerators, denominators, out=zeros, where=denominators != 0)

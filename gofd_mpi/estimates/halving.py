"""A mesh and its uniform halving, on which solutions from the two are compared cell by cell."""

import math

import numpy as np

from gofd_mpi.mesh.facets import boundary_facets
from gofd_mpi.mesh.function import MeshFunction, Probe
from gofd_mpi.mesh.geometry import chunks
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.mesh.refinement import refine
from gofd_mpi.operators.base import Operator
from gofd_mpi.parallel.collective import collective, global_any

_MAX_HALVINGS_TO_GAP = 20  # A gap below a millionth of a cell counts as a slit.
# The search for a gap starts this many cell heights outside. It is not round, to avoid ties.
_FIRST_STEP = 2.06


class Halving:
    """A `coarse` mesh, which must be balanced, and the `fine` one with its edges halved.

    Each of this rank's coarse cells has its children here too, and they follow one another. The
    results "by cell" have an entry for each coarse cell.
    """

    @collective
    def __init__(self, coarse: LocalMesh, operator: Operator) -> None:
        self.coarse = coarse
        self.fine = refine(coarse)
        self.operator = operator
        self.sizes = coarse.cell_measures ** (1 / coarse.dim)
        # A new vertex lies between the two old ones that share a cell with it.
        cells = self.fine.cells
        is_old = self.fine.ids < coarse.id_bound
        row, corner = np.nonzero(is_old[cells])
        neighbours = cells[row].ravel()
        old = np.repeat(cells[row, corner], cells.shape[1])
        self._parents = np.empty((2, len(is_old)), np.int32)
        self._parents[:, neighbours] = old
        is_other = self._parents[0, neighbours] != old
        self._parents[1, neighbours[is_other]] = old[is_other]

    def coarsened(self, u: MeshFunction) -> MeshFunction:
        """Return I_H u, whose fields interpolate those of u at the coarse vertices."""
        fields = u.mesh.fields
        return u.with_fields({name: x[self._parents].mean(axis=0) for name, x in fields.items()})

    def squares(self, u: MeshFunction, other: MeshFunction | None = None) -> np.ndarray:
        """Return by cell ∫ (u − other)², for functions that are distributed like `fine`."""
        fine = self.fine
        corners = self.fine.dim + 1
        # This rule of degree 2 has one point towards each corner.
        outer = (1 - (corners + 1) ** -0.5) / corners
        rule = outer + (1 - corners * outer) * np.eye(corners)

        def at_rule(function: MeshFunction, vertices: np.ndarray) -> np.ndarray:
            fields = function.mesh.fields
            return function.combine({name: rule @ x[vertices] for name, x in fields.items()})

        means = np.empty(len(fine.cells))
        for chunk in chunks(len(means)):
            vertices = fine.cells[chunk].T
            difference = at_rule(u, vertices) - (at_rule(other, vertices) if other else 0)
            means[chunk] = (difference**2).mean(axis=0)
        return self.by_cell(means * fine.cell_measures)

    def surplus(self, u: MeshFunction) -> np.ndarray:
        """Return by cell the hierarchical surplus ‖u − I_H u‖ of a fine function."""
        return np.sqrt(self.squares(u, self.coarsened(u)))

    def rates(self) -> np.ndarray:
        """Return by cell the operator's symbol at the wave number π / h of the coarse mesh."""
        return self.operator.rate(self.sizes / math.pi)

    @collective
    def halvings_to_gaps(self) -> np.ndarray:
        """Return by cell how often the fine cells must be halved to resolve a gap that they face.

        A gap is a part of the exterior with the domain on both its sides, such as a notch.
        """
        coarse = self.coarse
        halvings = np.zeros(len(self.sizes))
        cell, _, centres, normals, _, heights = boundary_facets(coarse)
        probe = Probe(coarse)
        facing = np.arange(len(cell))
        for count in range(1, _MAX_HALVINGS_TO_GAP + 1):
            steps = heights[facing, None] * normals[facing] * _FIRST_STEP / 2**count
            facing = facing[probe(coarse.points[:, :1], centres[facing] + steps)[1]]
            if not global_any(coarse.comm, len(facing)):
                break
            halvings[cell[facing]] = count
        # The error arises in all the cells at those facets' vertices.
        sums = [coarse.sum_around_vertices(x) for x in (halvings, np.sign(halvings))]
        total, count = coarse.vertex_copies().sum(np.stack(sums, axis=1)).T
        return (total / np.maximum(count, 1) * coarse.on_boundary)[coarse.cells.T].max(axis=0)

    def by_cell(self, values: np.ndarray) -> np.ndarray:
        """Return by cell the sum of values that are given for the fine cells."""
        return values.reshape(-1, 2**self.fine.dim).sum(axis=1)

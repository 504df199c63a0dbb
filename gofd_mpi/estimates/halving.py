"""A mesh and its uniform halving, on which solutions from the two are compared cell by cell."""

import math

import numpy as np

from gofd_mpi.mesh.function import MeshFunction, Probe
from gofd_mpi.mesh.geometry import chunks, scaled_gradients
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
        return self._by_cell(means * fine.cell_measures)

    def surplus(self, u: MeshFunction) -> np.ndarray:
        """Return by cell the hierarchical surplus ‖u − I_H u‖ of a fine function."""
        return np.sqrt(self.squares(u, self.coarsened(u)))

    def rates(self) -> np.ndarray:
        """Return by cell the operator's symbol at the wave number π / h of the coarse mesh."""
        return self.operator.rate(self.sizes / math.pi)

    def rounding_errors(self, u: MeshFunction, z: MeshFunction) -> tuple[np.ndarray, np.ndarray]:
        """Return by cell what the fine mesh's facets cost, if it stands for a round shape.

        The first array is the squared L² error of u in and next to the slivers between the facets
        and the sphere. The second is the change of a(u, z) as the boundary moves across the
        coarse mesh's slivers, by Hadamard's formula. Both are 0 on any other domain.
        """
        fine = self.fine
        beta = self.operator.boundary_exponent
        dim = self.fine.dim
        if not fine.spheres or dim == 1:
            return np.zeros(len(self.sizes)), np.zeros(len(self.sizes))
        cell, apex, centres, _, areas, heights = _boundary_facets(fine)
        # Over a facet, the mean distance to the sphere is this part of that at its centre.
        radii = fine.spheres.radius_of(centres)
        gaps = dim / (dim + 1) * np.maximum(abs(fine.spheres.nearest(radii) - radii), 1e-300)

        # Next to the boundary each function is about a multiple of dist^β.
        inner = fine.cells[cell, apex]
        u_factor = abs(u.without_lift().at_vertices()[inner]) / heights**beta
        z_factor = abs(z.without_lift().at_vertices()[inner]) / heights**beta
        # This is ∫ ((t + 1)^β − t₊^β)² dt, from −1 up to the cell's height in gaps.
        t = np.geomspace(1e-4, np.maximum(heights / gaps, 1), 24)
        integrand = t * ((t + 1) ** beta - t**beta) ** 2
        profile = 1 / (2 * beta + 1) + (
            (integrand[1:] + integrand[:-1]) / 2 * np.log(t[1] / t[0])
        ).sum(0)
        squares = areas * u_factor**2 * gaps ** (2 * beta + 1) * profile
        changes = 3 * math.gamma(1 + beta) ** 2 * areas * gaps * u_factor * z_factor
        return self._by_cell(np.bincount(cell, squares, len(fine.cells))), self._by_cell(
            np.bincount(cell, changes, len(fine.cells))
        )

    @collective
    def halvings_to_gaps(self) -> np.ndarray:
        """Return by cell how often the fine cells must be halved to resolve a gap that they face.

        A gap is a part of the exterior with the domain on both its sides, such as a notch.
        """
        coarse = self.coarse
        halvings = np.zeros(len(self.sizes))
        cell, _, centres, normals, _, heights = _boundary_facets(coarse)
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

    def _by_cell(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(-1, 2**self.fine.dim).sum(axis=1)


def _boundary_facets(mesh: LocalMesh) -> tuple[np.ndarray, ...]:
    """Return each one's cell, the corner opposite, centre, outward normal, area and height."""
    cell, apex = np.nonzero(mesh.exposed[:, None] >> np.arange(mesh.dim + 1) & 1)
    corners = mesh.points[mesh.cells[cell]]
    rows = np.arange(len(cell))
    gradients, determinants = scaled_gradients(corners.T)
    lengths = np.linalg.norm(gradients[:, apex, rows], axis=0)
    normals = -(gradients[:, apex, rows] * np.sign(determinants) / lengths).T
    centres = (corners.sum(axis=1) - corners[rows, apex]) / mesh.dim
    areas = lengths / math.factorial(mesh.dim - 1)
    return cell, apex, centres, normals, areas, abs(determinants) / lengths

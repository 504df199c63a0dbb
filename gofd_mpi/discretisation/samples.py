"""The samples: the lattice points inside the domain, which serve as a quadrature rule."""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_matrix

from gofd_mpi.compiled.assembly import scale_rows
from gofd_mpi.compiled.geometry import boxes
from gofd_mpi.discretisation.basis import Basis
from gofd_mpi.discretisation.ghosted import GhostedMesh
from gofd_mpi.discretisation.location import hat_arrays, hat_matrix, locate
from gofd_mpi.lattice.overlay import Block, Overlay, meetings
from gofd_mpi.parallel.collective import collective, fail_together

_MIN_PARTITION = 1e-12  # A smaller θ is rounding, and its point is no sample.


class Samples:
    """This rank's samples on all levels, and the basis functions there.

    The attributes that are arrays have an entry for each sample. On one grid they are numbers.

    Attributes
    ----------
    blocks : list of Block
        They mark the samples, in order.
    spacing, partition, measure : array or float
        These are the spacing h of a sample's level, its θ, and its quadrature weight θ h^d.
    weight : SampledWeight
        This is the basis's weight.
    distance : array or None
        On a graded mesh this is the distance to the boundary, unless the weight's depth serves.
    """

    spacing: np.ndarray | float
    partition: np.ndarray | float
    distance: np.ndarray | None = None
    _is_blended: np.ndarray | None = None

    @collective
    def __init__(
        self, mesh: GhostedMesh, overlay: Overlay, basis: Basis, is_graded: bool = False
    ) -> None:
        self.comm = mesh.comm
        self.mesh = mesh
        self.overlay = overlay
        self.basis = basis
        self.spacing = overlay.grid.spacing
        self.partition = 1.0
        with fail_together(self.comm):
            self.blocks, hats, partitions, blended = self._locate()
            self._hats: csr_matrix | None = hats
            self.count: int = hats.shape[0]
            if overlay.finer:
                self.partition = np.concatenate([np.empty(0), *partitions])
                self._is_blended = np.concatenate([np.empty(0, bool), *blended])
                self.spacing /= self.by_level(2.0 ** np.arange(len(overlay.levels)))
            self.measure = self.partition * self.spacing**mesh.dim
            self.weight = basis.weigh(mesh, hats, self.spacing, self._is_blended)
            if is_graded and (overlay.finer or self.weight.depth is None):
                self.distance = hats @ mesh.local.fields["distance"]

    @property
    def hats(self) -> csr_matrix:
        """The (samples, vertices) matrix of the hat functions of this rank's vertices."""
        if self._hats is None:
            self._hats = self._locate()[1]
        return self._hats

    def positions(self) -> np.ndarray:
        """Return the (samples, d) coordinates."""
        positions = np.empty((self.count, self.mesh.dim))
        start = 0
        for depth, window, chosen in self.blocks:
            stop = start + np.count_nonzero(chosen)
            self.mesh.grid.positions(chosen, window, depth, positions[start:stop])
            start = stop
        return positions

    def by_level(self, values: np.ndarray) -> np.ndarray | float:
        """Return at each sample the entry of `values` for its level."""
        if not self.overlay.finer:
            return float(values[0])
        counts = np.array([np.count_nonzero(block.chosen) for block in self.blocks], int)
        return np.repeat(values[[block.depth for block in self.blocks]], counts)

    def sum(self, values: np.ndarray) -> float:
        """Return this rank's part of Σ m · values, the integral by the samples."""
        return float(np.sum(self.measure * values))

    def inner(self, first: np.ndarray, second: np.ndarray) -> float:
        """Return this rank's part of Σ m · first · second, with no temporary array."""
        if np.ndim(self.measure):
            return float(np.einsum("i,i,i->", self.measure, first, second))
        return float(self.measure * (first @ second))

    def blended_spacing(self) -> np.ndarray:
        """Return, with levels, a spacing that passes smoothly from each level's to the next's."""
        halvings = (1 - self.partition) * np.where(np.asarray(self._is_blended), -1, 1)
        return self.spacing / 2**halvings

    def take_basis(self) -> csr_matrix:
        """Return the hat functions times the weight, in the memory of `hats`.

        Most runs never need `hats` again. Those that do have the points located anew.
        """
        basis = self.hats
        self._hats = None
        scale_rows(hat_arrays(basis, self.mesh.dim)[1], self.weight.values)
        return basis

    def _locate(self) -> tuple[list[Block], csr_matrix, list[np.ndarray], list[np.ndarray]]:
        """Return the blocks, the hat functions, and for each block θ and where χ is below 1."""
        mesh = self.mesh
        overlay = self.overlay
        if not overlay.finer:
            window = mesh.layout.own_part(overlay.levels[0].patches[0].window, 0)
            chosen, hats = locate(mesh, window)
            return [Block(0, window, chosen)], hats, [], []

        blocks = []
        parts = []
        partitions = []
        blended = []
        for depth, number, cells in self._cells_by_patch():
            level = overlay.levels[depth]
            window = mesh.layout.own_part(level.patches[number].window, depth)
            if not window.size:
                continue
            partition, covered, first_owner = overlay.partition(depth, window, number)
            allowed = first_owner & (partition > _MIN_PARTITION)
            chosen, hats = locate(mesh, window, depth, cells, allowed)
            blocks.append(Block(depth, window, chosen))
            parts.append(hat_arrays(hats, mesh.dim))
            partitions.append(partition[chosen])
            blended.append(covered[chosen] < 1 - 1e-9)
        empty = np.empty((0, mesh.dim + 1), np.int32), np.empty((0, mesh.dim + 1))
        vertices, values = map(np.concatenate, zip(empty, *parts, strict=True))
        hats = hat_matrix(vertices, values, len(mesh.lattice))
        return blocks, hats, partitions, blended

    def _cells_by_patch(self) -> Iterator[tuple[int, int, np.ndarray]]:
        """Yield each box's level and number, with the cells that may hold its points."""
        lower, upper = boxes(self.mesh.lattice, self.mesh.local.cells)
        for depth, level in enumerate(self.overlay.levels):
            first, stop = np.transpose([patch.window for patch in level.patches], (1, 0, 2))
            scale = 2.0**depth
            for number, cells in meetings(lower, upper, (first - 1) / scale, stop / scale):
                # Most cells under finer boxes lie between this level's points.
                low = lower.take(cells, 1) * scale - 1e-6
                high = upper.take(cells, 1) * scale + 1e-6
                yield depth, number, cells[(np.ceil(low) <= high).all(axis=0)]

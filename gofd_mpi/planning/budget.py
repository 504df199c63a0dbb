"""The memory that a discretisation will need, known before anything large is allocated."""

import math
from dataclasses import dataclass, replace

import numpy as np

from gofd_mpi.common.messages import option
from gofd_mpi.errors import ResourceError
from gofd_mpi.lattice.convolution import toeplitz_periods
from gofd_mpi.lattice.decomposition import Decomposition
from gofd_mpi.lattice.exterior import widened
from gofd_mpi.lattice.grid import Grid
from gofd_mpi.lattice.nested import filter_periods
from gofd_mpi.lattice.overlay import Overlay
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.parallel.collective import collective
from gofd_mpi.parallel.memory import Ledger, MemoryLimit
from gofd_mpi.parallel.runtime import PETSc
from gofd_mpi.planning.footprint import PLAIN, Footprint
from gofd_mpi.planning.needs import Needs
from gofd_mpi.planning.options import Options

# These are fitted to the peaks of ``scripts/benchmark_memory.py --fitting``. Values that are too
# low let a run exceed its limit, and ones too high refuse or coarsen a run that would fit.
_BYTES_PER_CELL = {1: 390, 2: 260, 3: 130}
_BYTES_PER_SAMPLE = {1: 75, 2: 82, 3: 86}
_BYTES_PER_BOX_POINT = {1: 310, 2: 31, 3: 34}  # The box is rounded up to fast lengths.
_BYTES_PER_WIDE_POINT = {1: 200, 2: 60, 3: 48}
_BYTES_PER_STENCIL_ENTRY = 33
_BYTES_PER_NESTED_SAMPLE = 80
_BYTES_PER_BASE_POINT = {1: 170, 2: 8, 3: 8}  # Level 0 has masks, and in 1D several FFT plans.
_BYTES_PER_PATCH_POINT = 40
_BYTES_PER_LARGEST_PATCH_POINT = 60
_BYTES_PER_FILTER_POINT = 4.5  # Each distinct period keeps a real spectrum.
_BYTES_PER_LARGEST_FILTER_POINT = 8
PLANNING_BYTES_PER_CELL = 200
_NESTED_IMBALANCE = 1.1
_PARALLEL_OVERHEAD = 1.1  # Several ranks also hold ghosts, and the buffers of their messages.
# MPI itself takes this much for each doubling of the ranks, but at most a fraction of the rest.
_BYTES_PER_DOUBLING = 10 * 2**20
_MAX_MPI_FRACTION = 0.5
_IMBALANCE = 1.2  # The busiest tile's cells, with its ghosts, over its share of the mesh.

_MPI_COUNT_LIMIT = 2**31 - 1
_STENCIL_ROOM = 1.25  # This is derived: a factor with one level of fill has 32 entries for 27.


@dataclass(frozen=True)
class Budget:
    """What a mesh needs on a grid, beside what a rank may have.

    The vertices stand for the `unknowns` until the space is known. With None, each sample has one.
    """

    dim: int
    cells: int
    unknowns: int | None
    measure: float
    ranks: int
    needs: Needs
    options: Options
    footprint: Footprint
    ledger: Ledger

    @classmethod
    @collective
    def of(cls, mesh: LocalMesh, needs: Needs, options: Options, footprint: Footprint) -> "Budget":
        """Return the budget of a mesh on its own ranks."""
        sizes = mesh.dim, mesh.num_cells, mesh.num_vertices, mesh.measure, mesh.comm.size
        ledger = Ledger(MemoryLimit.of(mesh.comm, options.max_memory))
        return cls(*sizes, needs, options, footprint, ledger)

    @property
    def limit(self) -> MemoryLimit:
        return self.ledger.limit

    @property
    def max_points(self) -> float:
        """No overlay with more points than this can fit."""
        return self.ranks * self.limit.per_rank / _BYTES_PER_PATCH_POINT

    def with_footprint(self, footprint: Footprint) -> "Budget":
        """Return the budget of another problem on the same mesh, which shares the ledger."""
        return replace(self, footprint=footprint)

    def plain_bytes(self, overlay: Overlay) -> float:
        """Estimate a plain solve on one rank, which depends on neither ranks nor terms."""
        return replace(self, ranks=1, footprint=PLAIN).bytes_per_rank(overlay)

    def bytes_per_rank(self, overlay: Overlay) -> float:
        """Estimate the largest rank's peak, beyond what it holds at start-up."""
        if not self.footprint.has_wide_grid:
            return self._held_bytes(overlay)
        wide = widened(overlay.grid)
        return self._held_bytes(overlay) + self._transform_bytes(wide, _BYTES_PER_WIDE_POINT)

    def fits(self, overlay: Overlay) -> bool:
        """Return whether the memory and the integers suffice for a grid."""
        return self.limit.allows(self.bytes_per_rank(overlay)) and not self._overflow(overlay)

    def admit(self, overlay: Overlay) -> None:
        """Refuse a grid that is too large."""
        grid = overlay.grid
        what = f"a grid of {grid} = {float(grid.size):.3g} points on {self.cells:,} cells"
        if self.footprint.causes:
            what += f", with {' and '.join(self.footprint.causes)},"
        remedy = f"Use a larger {option('spacing')}, a coarser mesh, or more nodes"
        if self.options.spacing != "auto":
            remedy = f"Use {option('spacing', 'auto')} or a larger one, or more nodes"
        # The kernel's own checks and sizes mean little on a grid that is absurd anyway.
        self.limit.require(8.0 * grid.size / self.ranks, what, remedy)
        self.options.make_kernel().points_for(grid.shape)
        points = self.options.kernel_points
        if points:
            kernel = self.options.make_kernel().peak_bytes(grid.shape, self.ranks)
            sampling = f"a kernel with {option('kernel_points')} = {points:,} on {what}"
            self.limit.require(kernel, sampling, f"Use fewer {option('kernel_points')}")
        self.ledger.admit(self._held_bytes(overlay), self.bytes_per_rank(overlay), what, remedy)
        if cause := self._overflow(overlay):
            raise ResourceError(f"{what} {cause}")

    def admit_planning(self) -> None:
        """Refuse a mesh on which even the search for levels would not fit."""
        self.limit.require(
            PLANNING_BYTES_PER_CELL * self.cells / self.ranks,
            f"planning the grid for {self.cells:,} cells",
            "Use a coarser mesh, or more nodes",
        )

    def _held_bytes(self, overlay: Overlay) -> float:
        grid = overlay.grid
        footprint = self.footprint
        mesh_fraction = min(1.0, self._slab_fraction(grid) * (1 if self.ranks <= 2 else _IMBALANCE))
        per_sample = _BYTES_PER_SAMPLE[self.dim] + self.needs.bytes_per_sample
        if self.options.preconditioner.startswith("sparse"):
            per_sample += _BYTES_PER_STENCIL_ENTRY * 3**self.dim
        boxes = 0.0
        if overlay.finer:
            per_sample += _BYTES_PER_NESTED_SAMPLE
            mesh_fraction = min(1.0, _NESTED_IMBALANCE / self.ranks)
            boxes = self._box_bytes(overlay)
        shared = (_BYTES_PER_CELL[self.dim] + footprint.per_cell) * self.cells
        samples = self._samples(overlay)
        shared += footprint.per_unknown * (self.unknowns or samples)
        shared += (per_sample + footprint.per_sample) * samples
        shared *= mesh_fraction * (_PARALLEL_OVERHEAD if self.ranks > 1 else 1)
        arrays = shared + boxes + self._transform_bytes(grid, _BYTES_PER_BOX_POINT)
        mpi = min(_BYTES_PER_DOUBLING * math.log2(self.ranks), _MAX_MPI_FRACTION * arrays)
        return footprint.fixed + arrays + mpi

    def _box_bytes(self, overlay: Overlay) -> float:
        """Return what the levels keep, and the temporaries of the largest box."""
        filters = [math.prod(periods) for periods in filter_periods(overlay)]
        own_filters = min(sum(filters), sum(filters) / self.ranks + max(filters))
        return (
            _BYTES_PER_BASE_POINT[self.dim] * self._own_points(overlay.grid, overlay.grid.size)
            + _BYTES_PER_PATCH_POINT * (overlay.points - overlay.grid.size) / self.ranks
            + _BYTES_PER_LARGEST_PATCH_POINT * overlay.largest_box
            + _BYTES_PER_FILTER_POINT * own_filters
            + _BYTES_PER_LARGEST_FILTER_POINT * max(filters)
        )

    def _slab_fraction(self, grid: Grid) -> float:
        decomposition = Decomposition.choose(self.options.decomposition, grid.shape, self.ranks)
        return decomposition.largest_share(grid.shape)

    def _transform_bytes(self, grid: Grid, per_point: dict[int, int]) -> float:
        """Return the peak of a convolution on one grid, or that of its kernel if that is more."""
        box_points = math.prod(toeplitz_periods(grid.shape)) / 2**self.dim
        kernel = self.options.make_kernel().peak_bytes(grid.shape, self.ranks)
        return max(per_point[self.dim] * self._own_points(grid, box_points), kernel)

    def _own_points(self, grid: Grid, points: float) -> float:
        """Return the largest rank's share of a grid's transforms. One line cannot be shared."""
        return points * (self._slab_fraction(grid) if self.dim > 1 else 1)

    def _samples(self, overlay: Overlay) -> float:
        grid = overlay.grid
        return overlay.samples or min(1.0, self.measure / grid.box.measure) * grid.size

    def _overflow(self, overlay: Overlay) -> str | None:
        inside = self._samples(overlay)
        grid = overlay.grid
        entries = max((self.dim + 1) * inside, 4 * self.cells) * min(1, 2 / self.ranks)
        if max(inside, entries, overlay.points * bool(overlay.finer)) > np.iinfo(PETSc.IntType).max:
            return "overflows 32-bit indices. Use a 64-bit PETSc (--with-64-bit-indices)"
        stencil = _STENCIL_ROOM * 3**self.dim * inside * min(1, _IMBALANCE / self.ranks)
        if (
            self.options.preconditioner.startswith("sparse")
            and stencil > np.iinfo(PETSc.IntType).max
        ):
            return (
                "overflows 32-bit indices in the sparse preconditioner. Use more ranks, "
                f"{option('preconditioner', 'circulant')}, or a 64-bit PETSc"
            )
        largest = widened(grid) if self.footprint.has_wide_grid else grid
        if max(toeplitz_periods(largest.shape)) > _MPI_COUNT_LIMIT:
            return "has an axis too long for MPI and FFTW, even with a 64-bit PETSc"
        return None

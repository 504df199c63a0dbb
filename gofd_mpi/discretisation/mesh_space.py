"""Unknowns at the vertices of the mesh: the space of the paper."""

import numpy as np
from scipy.sparse import identity

from gofd_mpi.compiled.assembly import gram_diagonal
from gofd_mpi.discretisation.gram import (
    chebyshev_inverse,
    gram_matrix,
    scaled_spectrum,
    transposed_rows,
)
from gofd_mpi.discretisation.location import hat_arrays
from gofd_mpi.discretisation.samples import Samples
from gofd_mpi.discretisation.space import Space
from gofd_mpi.mesh.geometry import chunks
from gofd_mpi.parallel.algebra import Resources, aij
from gofd_mpi.parallel.collective import global_any, global_max, global_sum
from gofd_mpi.parallel.routing import Rendezvous
from gofd_mpi.parallel.runtime import PETSc
from gofd_mpi.planning.demand import SPACING
from gofd_mpi.planning.levels import TOLERANCE

# A vertex is resolved if the squares of its hat function at the samples sum to this. A lower value
# admits nearly singular Gram matrices, and a higher one takes unknowns from sound vertices.
_MIN_DIAGONAL = 0.1
# If the space is deficient, the next plan is finer at the vertices below this. A lower value needs
# more trials, and a higher one refines more than it must.
_WEAK_DIAGONAL = 0.4
# With more unresolved vertices than this the overlay is rejected, since sharing loses their detail.
_MAX_UNRESOLVED_FRACTION = 0.01
_MAX_HOPS = 64  # An unknown is shared across at most this many edges; vertices beyond get u = 0.
# The smallest eigenvalue of M over its diagonal is ½ on an infinitely fine grid. Below this value
# the Chebyshev inverse needs too many steps, and a higher one would reject usable grids.
_MIN_EIGENVALUE = 0.02
# A deposit follows this power of a hat. A lower one smears it, and a higher one hits few samples.
_DEPOSIT_POWER = 4
_MIN_DEPOSIT = (
    1e-4  # Where that power sums to less, the samples are too far away to take a deposit.
)


class MeshSpace(Space):
    """The hat functions of the vertices, times the weight.

    A few vertices may be too poorly resolved to have an unknown of their own. If the basis allows
    it, each shares that of a neighbour. Otherwise only a vertex that was added to the user's mesh
    may be left out, and is then 0.

    Parameters
    ----------
    input_id_bound : int
        Vertices with smaller ids are the user's own.
    merge_width : float, optional
        With it, the vertices that ask for more than the finest level has share one unknown in each
        cube of this many spacings, and any number of others may share a neighbour's.

    Attributes
    ----------
    deficiency : str or None
        This says why the overlay is too coarse for this space, which then cannot be used.
    is_weak : (owned vertices,) array of bool
        It marks those that have few samples.
    matrix : PETSc.Mat
        This is Iᵀ. It has far fewer rows than I, and PETSc keeps six numbers for each row.
    """

    name = "mesh"

    def __init__(
        self, samples: Samples, input_id_bound: int, merge_width: float | None = None
    ) -> None:
        super().__init__(samples)
        mesh = self.mesh
        partition = np.broadcast_to(samples.partition, samples.count)
        diagonal = gram_diagonal(*hat_arrays(samples.hats, mesh.dim), partition, len(mesh.lattice))
        diagonal = mesh.sum_to_owners(diagonal)
        has_function = samples.basis.has_function(mesh)
        self.is_weak = has_function & (diagonal < _WEAK_DIAGONAL)
        if merge_width:
            numbers = self._merge(diagonal, has_function, merge_width)
            self.deficiency = None
        else:
            numbers, self.deficiency = self._number(diagonal * has_function, input_id_bound)
        self.owned = int(self._leaders.sum())
        self.deficiency = self.deficiency or self._assemble(mesh.with_ghosts(numbers))

    def add_vertex_loads(self, loads: np.ndarray, out: PETSc.Vec) -> None:
        self._at_vertices.array[:] = np.pad(loads, (0, len(self.mesh.lattice) - len(loads)))
        self._to_vertices.multTransposeAdd(self._at_vertices, out, out)

    def deposit(self, masses: np.ndarray) -> np.ndarray:
        values, left = self._deposit_in_cells(masses, _DEPOSIT_POWER, _MIN_DEPOSIT)
        if global_any(self.comm, left):
            # A vertex without samples leaves its mass to all the samples of its unknown.
            with Resources() as resources:
                pooled = resources.keep(self.vector())
                capacity = resources.keep(self.vector())
                self.add_vertex_loads(left, pooled)
                weight = self.samples.weight.values
                pooled.array[:] /= self.integrate(weight, capacity).array_r * self.scales
                values += self.interpolate(pooled) / weight
        return values

    def solve_gram(self, right: PETSc.Vec, result: PETSc.Vec) -> None:
        # A fixed polynomial has no test to fail; the outer iteration notices a NaN.
        self._gram_inverse.solve(right, result)

    def restrict(self, on_samples: PETSc.Mat) -> PETSc.Mat:
        with Resources() as resources:
            return on_samples.ptap(resources.keep(self.matrix.transpose(PETSc.Mat())))

    def vertex_values(self, unknowns: PETSc.Vec) -> np.ndarray:
        self._to_vertices.mult(unknowns, self._at_vertices)
        return self._at_vertices.array_r.copy()

    def set_unknowns(self, vertex_values: np.ndarray, unknowns: PETSc.Vec) -> None:
        unknowns.array[:] = vertex_values[: self.mesh.owned][self._leaders] / self.scales

    def lower_bounds(self, minimum: np.ndarray) -> np.ndarray:
        with Resources() as resources:
            bounds = resources.keep(self.vector())
            sums = resources.keep(self.vector())
            counts = resources.keep(self.vector())
            self.set_unknowns(minimum, bounds)
            minimum = minimum[: self.mesh.owned]
            # A shared unknown rises to the mean of the bounds that it breaks, until it breaks none.
            while True:
                is_broken = self.vertex_values(bounds)[: len(minimum)] < minimum - 1e-15 * abs(
                    minimum
                )
                for total, values in ((sums, is_broken * minimum), (counts, is_broken * 1.0)):
                    total.zeroEntries()
                    self.add_vertex_loads(values, total)
                with np.errstate(invalid="ignore"):
                    raised = np.fmax(bounds.array_r, sums.array_r / counts.array_r / self.scales)
                if not global_any(self.comm, raised > bounds.array_r):
                    return raised
                bounds.array[:] = raised

    def keys(self) -> np.ndarray:
        return self.mesh.owned_ids[self._leaders]

    def _multiply(self, unknowns: PETSc.Vec, values: PETSc.Vec) -> None:
        self.matrix.multTranspose(unknowns, values)

    def _multiply_transposed(self, values: PETSc.Vec, unknowns: PETSc.Vec) -> None:
        self.matrix.mult(values, unknowns)

    def _number(self, diagonal: np.ndarray, input_id_bound: int) -> tuple[np.ndarray, str | None]:
        """Return each owned vertex's unknown or -1, and the deficiency if too many have none."""
        mesh = self.mesh
        self._leaders = diagonal >= _MIN_DIAGONAL
        numbers = mesh.number(self._leaders)
        unresolved = mesh.interior & ~self._leaders
        if self.samples.basis.needs.shares_unknowns:
            self._share(numbers, ~self._leaders)
            orphans = numbers < 0
        else:
            orphans = unresolved & (mesh.owned_ids < input_id_bound)
        missed, orphaned, interior = global_sum(
            self.comm, [unresolved.sum(), orphans.sum(), mesh.interior.sum()]
        )
        is_deficient = orphaned or missed > _MAX_UNRESOLVED_FRACTION * interior
        text = f"it misses {max(missed, orphaned):,} of the mesh's vertices"
        return numbers, text if is_deficient else None

    def _merge(self, diagonal: np.ndarray, has_function: np.ndarray, width: float) -> np.ndarray:
        """Return each owned vertex's unknown or -1, with one for each cube of crowded vertices."""
        mesh = self.mesh
        finest = self.samples.overlay.finest_spacing
        wanted = mesh.local.fields[SPACING][: mesh.owned]
        crowded = np.flatnonzero(has_function & (TOLERANCE * wanted < finest))
        scale = mesh.grid.spacing / (width * finest)
        keys = ((mesh.lattice[crowded] + 1) * scale).astype(int)
        cubes = Rendezvous(self.comm, keys, int((mesh.grid.shape[0] + 2) * scale))
        diagonal[crowded] = cubes.sum(diagonal[crowded]) * cubes.is_least(mesh.owned_ids[crowded])
        self._leaders = has_function & (diagonal >= _MIN_DIAGONAL * width)
        numbers = mesh.number(self._leaders)
        numbers[crowded] = cubes.sum(numbers[crowded] + 1) - 1
        for _ in range(_MAX_HOPS):
            if not global_any(self.comm, self._share(numbers, has_function & (numbers < 0))):
                break
        self.unreached = global_sum(self.comm, np.sum(mesh.interior & (numbers < 0)))
        return numbers

    def _share(self, numbers: np.ndarray, needy: np.ndarray) -> int:
        """Give each needy vertex the unknown of its nearest neighbour with one; count those."""
        mesh = self.mesh
        known = self.mesh.with_ghosts(numbers)
        needy = np.pad(needy, (0, len(known) - mesh.owned))
        cells = mesh.local.cells.compress(mesh.local.corner_bits(needy) != 0, axis=0)
        corners = cells.shape[1]
        candidates = []
        for chunk in chunks(len(cells)):
            vertex = np.repeat(cells[chunk], corners).ravel()
            neighbour = np.tile(cells[chunk], corners).ravel()
            useful = needy[vertex] & (known[neighbour] >= 0)
            candidates.append(self._nearest(vertex[useful], neighbour[useful]))
        served, nearest = self._nearest(*map(np.concatenate, zip(*candidates, strict=True)))
        numbers[served] = known[nearest]
        return len(served)

    def _nearest(self, vertex: np.ndarray, neighbour: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of these pairs, keep for each vertex the nearest neighbour, or the first by id."""
        mesh = self.mesh
        distances = np.linalg.norm(mesh.lattice[vertex] - mesh.lattice[neighbour], axis=1)
        distances = np.round(distances * 2 ** len(self.samples.overlay.finer), 3)
        order = np.lexsort((mesh.local.ids[neighbour], distances, vertex))
        distinct, first = np.unique(vertex[order], return_index=True)
        return distinct, neighbour[order[first]]

    def _assemble(self, columns: np.ndarray) -> str | None:
        comm = self.comm
        samples = self.samples
        basis = self.samples.take_basis()
        arrays = hat_arrays(basis, self.mesh.dim)
        gram = self.keep(gram_matrix(comm, arrays, samples.measure, columns, self.owned))
        rows = transposed_rows(comm, arrays, columns, self.owned)
        del basis, arrays
        self.matrix = self.keep(aij(comm, *rows, samples.count))
        del rows
        self._to_vertices = self.keep(
            aij(comm, identity(len(columns), format="csr"), columns, self.owned)
        )
        self._at_vertices = self.keep(self._to_vertices.createVecLeft())
        if samples.overlay.finer:
            self._scale_unknowns(gram)
        smallest, largest = scaled_spectrum(gram, self.keys())
        if smallest < _MIN_EIGENVALUE:
            return "it cannot tell some of the mesh's vertices apart"
        self._gram_inverse = self.keep(chebyshev_inverse(gram, smallest, largest))
        return None

    def _scale_unknowns(self, gram: PETSc.Mat) -> None:
        """Scale the basis so that the Euclidean norm of a residual is its norm in L².

        Otherwise it would ignore the smallest cells. For an operator of order α > d/2 their
        rounding errors would then outweigh all else, so each is also scaled by h^(α − d/2).
        """
        mesh = self.mesh
        scales = self.keep(gram.getRowSum())
        spacings = self.samples.overlay.resolution(mesh.lattice[: mesh.owned][self._leaders])[0]
        power = max(0, self.samples.basis.operator.order - mesh.dim / 2)
        self.scales = np.sqrt(mesh.grid.spacing**mesh.dim / scales.array_r)
        self.scales *= (spacings / global_max(self.comm, spacings)) ** power
        scales.array[:] = self.scales
        gram.diagonalScale(scales, scales)
        self.matrix.diagonalScale(scales, None)
        self._to_vertices.diagonalScale(None, scales)

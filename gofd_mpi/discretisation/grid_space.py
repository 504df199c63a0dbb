"""Unknowns at the grid points, for meshes that no affordable grid resolves."""

from collections.abc import Iterator
from functools import cached_property
from itertools import product
from typing import cast

import numpy as np

from gofd_mpi.discretisation.gram import gram_matrix
from gofd_mpi.discretisation.location import hat_arrays
from gofd_mpi.discretisation.samples import Samples
from gofd_mpi.discretisation.space import Space
from gofd_mpi.lattice.tiles import Tiles
from gofd_mpi.mesh.geometry import chunks
from gofd_mpi.parallel.algebra import aij, conjugate_gradients, solve_checked
from gofd_mpi.parallel.collective import global_sum
from gofd_mpi.parallel.runtime import PETSc

# The radius of the local fits, in spacings. A smaller one has too few points for a slope, and a
# larger one smooths u.
_REACH = 2
# Tikhonov damping of the slopes. Less lets a fit through few points swing, and more flattens it.
_DAMPING = 0.01
# A hat that sums to less over the samples is too narrow to spread a load, which then goes to the
# points of the local fit. A larger value smears more loads.
_MIN_SAMPLES = 3.3
_HALO = _REACH + 1  # Vertices lie up to one spacing outside the grid.


class GridSpace(Space):
    """I is the identity, and a least-squares fit carries the result back to the mesh.

    Where cells are large, the fit is the projection onto the basis. Where they are smaller than
    the grid's spacing that would be singular, so each vertex is also drawn, with the weight of
    one grid point, to a linear fit through the points around it.
    """

    name = "grid"

    def __init__(self, samples: Samples) -> None:
        super().__init__(samples)
        self.owned = samples.count
        mesh = self.mesh
        self._weight = samples.weight.values
        (block,) = samples.blocks
        self._tiles = cast(Tiles, mesh.layout)
        self._chosen = block.chosen
        self._free = samples.basis.has_function(mesh)
        self._anchors = mesh.lattice[: mesh.owned][self._free] - self._tiles.first
        self._squares = self._spread(self._weight**2)
        self._pull = np.empty(len(self._anchors))
        for chunk, points, _, closeness in self._neighbourhoods():
            self._pull[chunk] = (closeness * self._squares[points]).sum(axis=1)
        interior = mesh.interior[self._free]
        self.unreached = global_sum(samples.comm, np.count_nonzero(self._pull[interior] == 0))

    def add_vertex_loads(self, loads: np.ndarray, out: PETSc.Vec) -> None:
        out.array[:] += self.samples.measure * self._weight * self.deposit(loads)

    def deposit(self, masses: np.ndarray) -> np.ndarray:
        values, left = self._deposit_in_cells(masses * self._free, 1, _MIN_SAMPLES)
        left = left[self._free] / np.where(self._pull > 0, self._pull, np.inf)
        tile = np.zeros(self._squares.shape)
        for chunk, points, _, closeness in self._neighbourhoods():
            if left[chunk].any():
                np.add.at(tile, points, closeness * left[chunk, None])
        return values + self._tiles.without_halo(tile, _HALO)[self._chosen] / self.samples.measure

    def solve_gram(self, right: PETSc.Vec, result: PETSc.Vec) -> None:
        result.array[:] = right.array_r / self.samples.measure

    def restrict(self, on_samples: PETSc.Mat) -> PETSc.Mat:
        return on_samples.copy()

    def vertex_values(self, unknowns: PETSc.Vec) -> np.ndarray:
        basis, ksp, fit, right = self._projection
        basis.multTranspose(unknowns, right)
        right.array[:] += self._pull * self._local_fits(unknowns.array_r)
        solve_checked(ksp, right, fit, "the fit of the grid's values on the mesh")
        values = np.zeros(self.mesh.owned)
        values[self._free] = fit.array_r
        return self.mesh.with_ghosts(values)

    def set_unknowns(self, vertex_values: np.ndarray, unknowns: PETSc.Vec) -> None:
        unknowns.array[:] = self._weight * (self.samples.hats @ vertex_values)

    def keys(self) -> np.ndarray:
        indices = self._tiles.indices(self._chosen)
        return np.ravel_multi_index(tuple(indices.T), self.mesh.grid.shape)

    def _multiply(self, unknowns: PETSc.Vec, values: PETSc.Vec) -> None:
        unknowns.copy(values)

    def _multiply_transposed(self, values: PETSc.Vec, unknowns: PETSc.Vec) -> None:
        values.copy(unknowns)

    @cached_property
    def _projection(self) -> tuple[PETSc.Mat, PETSc.KSP, PETSc.Vec, PETSc.Vec]:
        columns = self.mesh.with_ghosts(self.mesh.number(self._free))
        local = self.samples.take_basis()
        arrays = hat_arrays(local, self.mesh.dim)
        pull = self._pull + 1e-30
        normal = self.keep(gram_matrix(self.comm, arrays, 1.0, columns, len(pull), pull))
        basis = self.keep(aij(self.comm, local, columns, len(self._anchors)))
        fit, right = map(self.keep, normal.createVecs())
        ksp = self.keep(conjugate_gradients(normal, "fit_", "jacobi"))
        ksp.setNormType(PETSc.KSP.NormType.PRECONDITIONED)
        ksp.setTolerances(rtol=1e-11, atol=0)
        return basis, ksp, fit, right

    def _local_fits(self, u: np.ndarray) -> np.ndarray:
        """Fit u by the weight times a linear function around each vertex; return its value."""
        moments = self._spread(self._weight * u)
        fits = np.empty(len(self._anchors))
        for chunk, points, offsets, closeness in self._neighbourhoods():
            monomials = np.pad(offsets, ((0, 0), (0, 0), (1, 0)), constant_values=1)
            tested = (monomials * closeness[..., None]).transpose(0, 2, 1)
            normal = tested @ (monomials * self._squares[points][..., None])
            damping = np.diag([0] + [_DAMPING] * offsets.shape[2]) * normal[:, :1, :1]
            normal += damping + 1e-100 * np.eye(monomials.shape[2])
            fits[chunk] = np.linalg.solve(normal, tested @ moments[points][..., None])[:, 0, 0]
        return fits

    def _spread(self, values: np.ndarray) -> np.ndarray:
        """Return the tile with its halo: `values` inside the domain, and 0 outside."""
        tile = np.zeros(self._chosen.shape)
        tile[self._chosen] = values
        return self._tiles.with_halo(tile, _HALO, 0)

    def _neighbourhoods(self) -> Iterator[tuple[slice, tuple, np.ndarray, np.ndarray]]:
        """Yield vertices with the indices, offsets and weights of the grid points around each."""
        steps = np.array(
            list(product(range(1 - _REACH, _REACH + 1), repeat=self._anchors.shape[1]))
        )
        for chunk in chunks(len(self._anchors), 1024):
            anchors = self._anchors[chunk, None]
            points = np.floor(anchors).astype(int) + steps
            offsets = points - anchors
            closeness = (np.cos(np.pi / (2 * _REACH) * offsets) ** 2 / _REACH).prod(axis=2)
            points = np.clip(points + _HALO, 0, np.array(self._squares.shape) - 1)
            yield chunk, tuple(points.transpose(2, 0, 1)), offsets, closeness

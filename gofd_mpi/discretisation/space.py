"""A space of unknowns, and its interpolation to the samples."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from gofd_mpi.discretisation.samples import Samples
from gofd_mpi.parallel.algebra import Resources
from gofd_mpi.parallel.collective import collective, global_sum
from gofd_mpi.parallel.runtime import PETSc


@collective
class Space(Resources, ABC):
    """The interpolation I from the unknowns to the samples, whose quadrature weights are m.

    Attributes
    ----------
    owned : int
        The number of unknowns on this rank.
    unreached : int
        The number of vertices that have no sample near them, and so get u = 0.
    scales : (owned,) array or float
        Each unknown times its scale is a value of the weight's factor.
    """

    name: str
    owned: int
    unreached = 0
    scales: np.ndarray | float = 1.0

    def __init__(self, samples: Samples) -> None:
        super().__init__()
        self.comm = samples.comm
        self.samples = samples
        self.mesh = samples.mesh
        self._values = self.keep(PETSc.Vec().createMPI((samples.count, None), comm=self.comm))

    @cached_property
    def size(self) -> int:
        """The number of unknowns on all ranks. Its first use is collective."""
        return global_sum(self.comm, self.owned)

    def vector(self) -> PETSc.Vec:
        """Return a new vector of unknowns, for the caller to destroy."""
        return PETSc.Vec().createMPI((self.owned, None), comm=self.comm)

    def interpolate(self, unknowns: PETSc.Vec) -> np.ndarray:
        """Return I times the unknowns, in a buffer that `interpolate` and `integrate` overwrite."""
        self._multiply(unknowns, self._values)
        return self._values.array

    def integrate(self, values: np.ndarray, out: PETSc.Vec) -> PETSc.Vec:
        """Set `out` to Iᵀ m times values at the samples, and return it."""
        np.multiply(values, self.samples.measure, out=self._values.array)
        self._multiply_transposed(self._values, out)
        return out

    def values(self, unknowns: PETSc.Vec) -> np.ndarray:
        """Return ρ I times the unknowns, which is their function at this rank's samples."""
        return self.interpolate(unknowns) * self.samples.weight.density

    def apply_mass(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y = Iᵀ m ρ I x."""
        values = self.interpolate(x)
        values *= self.samples.weight.density
        self.integrate(values, y)

    @abstractmethod
    def add_vertex_loads(self, loads: np.ndarray, out: PETSc.Vec) -> None:
        """Add to `out` the load with these integrals against the owned vertices' functions."""

    @abstractmethod
    def deposit(self, masses: np.ndarray) -> np.ndarray:
        """Return values g at the samples, such that m g w² sums near each owned vertex to its mass.

        w is the basis's weight. No value is negative unless a mass is.
        """

    @abstractmethod
    def solve_gram(self, right: PETSc.Vec, result: PETSc.Vec) -> None:
        """Apply a fixed symmetric approximation of the inverse of the Gram matrix Iᵀ m I."""

    @abstractmethod
    def restrict(self, on_samples: PETSc.Mat) -> PETSc.Mat:
        """Return the new matrix Iᵀ B I, for a matrix B on the samples."""

    @abstractmethod
    def vertex_values(self, unknowns: PETSc.Vec) -> np.ndarray:
        """Return the factor of the basis's weight at this rank's vertices."""

    @abstractmethod
    def set_unknowns(self, vertex_values: np.ndarray, unknowns: PETSc.Vec) -> None:
        """Set the unknowns for this factor of the basis's weight at this rank's vertices."""

    def lower_bounds(self, minimum: np.ndarray) -> np.ndarray:
        """Return bounds on the owned unknowns, which keep the `vertex_values` above `minimum`."""
        with Resources() as resources:
            bounds = resources.keep(self.vector())
            self.set_unknowns(minimum, bounds)
            return bounds.array_r.copy()

    @abstractmethod
    def keys(self) -> np.ndarray:
        """Return a number for each owned unknown, the same on any number of ranks."""

    def _deposit_in_cells(
        self, masses: np.ndarray, power: int, min_sum: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Deposit masses in proportion to a power of the hats, and return those left over too.

        A vertex takes part if that power of its hat sums to more than `min_sum` over the samples.
        """
        mesh = self.mesh
        samples = self.samples
        shapes = samples.hats.power(power)
        capacity = mesh.sum_to_owners((samples.measure * samples.weight.values**2) @ shapes)
        fits = mesh.sum_to_owners(np.ones(samples.count) @ shapes) > min_sum
        heights = np.divide(masses, capacity, out=np.zeros(len(masses)), where=fits)
        return shapes @ mesh.with_ghosts(heights), masses * ~fits

    @abstractmethod
    def _multiply(self, unknowns: PETSc.Vec, values: PETSc.Vec) -> None: ...

    @abstractmethod
    def _multiply_transposed(self, values: PETSc.Vec, unknowns: PETSc.Vec) -> None: ...

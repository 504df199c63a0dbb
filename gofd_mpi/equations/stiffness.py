"""The linear part of an equation, on a discretisation."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from gofd_mpi.common.messages import Diagnostic
from gofd_mpi.data.density import Density, Detail, Features
from gofd_mpi.discretisation.discretise import Discretisation
from gofd_mpi.equations.terms import LinearTerm
from gofd_mpi.parallel.collective import collective, global_min, global_sum
from gofd_mpi.parallel.runtime import MPI, PETSc

# The discrete eigenvalue is taken to exceed this fraction of a true lower bound. Nearer to 1, CG
# might get an indefinite matrix on a coarse mesh, and a lower value calls on MINRES needlessly.
_EIGENVALUE_MARGIN = 0.9


@dataclass(frozen=True, eq=False)
class Stiffness:
    """The matrix Iᵀ m (L + V + q ρ) I, in the notation of `Discretisation`.

    Attributes
    ----------
    potential : (samples,) array or float
        q is the sum of the coefficients of the `terms`, and of any shifts.
    detail : Detail or None
        What varies of those coefficients within single cells.
    diagnostics : tuple of Diagnostic
        What their integration found.
    features : Features or None
        Their walls and wells within single cells.
    error : float
        Their integration may be off by this fraction of their mass.
    """

    discretisation: Discretisation
    terms: Sequence[LinearTerm] = ()
    potential: np.ndarray | float = 0.0
    detail: Detail | None = None
    diagnostics: tuple[Diagnostic, ...] = ()
    features: Features | None = None
    error: float = 0.0

    @classmethod
    @collective
    def of(cls, discretisation: Discretisation, terms: Sequence[LinearTerm]) -> "Stiffness":
        """Return the matrix of the operator plus these terms."""
        coefficients = [term.coefficient(discretisation) for term in terms]
        constant = sum(c for c in coefficients if not isinstance(c, Density))
        varying = [c for c in coefficients if isinstance(c, Density)]
        if not varying:
            return cls(discretisation, terms, constant)
        total = reduce(Density.plus, varying)
        features = total.features
        if features:
            features = features._replace(backgrounds=features.backgrounds + constant)
        potential = total.values + constant
        found = total.detail, total.diagnostics, features, total.error
        return cls(discretisation, terms, potential, *found)

    @property
    def comm(self) -> MPI.Comm:
        return self.discretisation.comm

    @property
    def has_potential(self) -> bool:
        return bool(np.ndim(self.potential) or self.potential)

    def shifted(self, shift: np.ndarray | float) -> "Stiffness":
        """Return this matrix plus shift · mass, where the shift may vary between the samples."""
        return replace(self, potential=self.potential + shift)

    def made_definite(self) -> "Stiffness":
        """Return this matrix without the negative part of V."""
        return replace(self, discretisation=self.discretisation.made_definite())

    @collective
    def min_potential(self) -> float:
        """Return the minimum of q over all ranks."""
        return global_min(self.comm, np.atleast_1d(self.potential))

    @collective
    def is_definite(self) -> bool:
        """Return whether q is sure to leave the matrix definite, whatever the domain's shape."""
        return self.min_potential() > -_EIGENVALUE_MARGIN * self.discretisation.min_eigenvalue

    @collective
    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> float:
        """Set y to the matrix times x, and return this rank's part of xᵀ Iᵀ m (L + V) I x."""
        discretisation = self.discretisation
        space = discretisation.space
        energy = 0.0
        with discretisation.context.clock.event("operator"):
            v = space.interpolate(x)
            image = discretisation.grid_operator.apply(v)
            with discretisation.context.faults.held(), np.errstate(over="ignore", invalid="ignore"):
                # The products are in place, since each array of samples is large.
                if self.has_potential:
                    image += discretisation.correction * v
                    energy = space.samples.inner(v, image)
                    v *= self._weighted_potential
                else:
                    v *= discretisation.correction
                v += image
            space.integrate(v, y)
        if self.has_potential:
            return energy
        with np.errstate(over="ignore", invalid="ignore"):
            return float(x.array_r @ y.array_r)

    @cached_property
    def _weighted_potential(self) -> np.ndarray:
        return self.potential * self.discretisation.samples.weight.density

    @collective
    def reaction_at(self, points: np.ndarray) -> np.ndarray:
        """Return the terms' c at this rank's (n, d) points, or 0 where it is not finite."""
        values = np.zeros(len(points))
        for term in self.terms:
            values += term.at_points(self.comm, points)
        return np.where(np.isfinite(values), values, 0)

    @collective
    def potential_energy(self, x: PETSc.Vec) -> float:
        """Return ∫ q u², for the unknowns of a function of unit norm."""
        if not np.ndim(self.potential):
            return float(self.potential)
        samples = self.discretisation.samples
        squares = self.discretisation.space.interpolate(x) ** 2 * samples.weight.density
        return global_sum(self.comm, samples.sum(self.potential * squares))

"""Data that are ready to be loaded."""

from typing import NamedTuple

import numpy as np

from gofd_mpi.common.messages import Diagnostic
from gofd_mpi.discretisation.discretise import Discretisation
from gofd_mpi.discretisation.space import Space
from gofd_mpi.discretisation.transfer import solve_mass
from gofd_mpi.parallel.algebra import Resources
from gofd_mpi.parallel.collective import collective
from gofd_mpi.parallel.runtime import PETSc


class Detail(NamedTuple):
    """What varies within single cells: its (n,) masses, and their sizes, centres and vertices."""

    masses: np.ndarray
    sizes: np.ndarray
    centres: np.ndarray
    vertices: np.ndarray


class Features(NamedTuple):
    """The n parts of a coefficient that lie above or below its median on a rough cell.

    Attributes
    ----------
    masses, volumes : (n,) arrays
        ∫ g and (∫ g)² / ∫ g², where g is the part less the median.
    backgrounds : (n,) array
        The medians.
    sizes, centres, vertices : (n,), (n, d) and (n, d + 1) arrays
        Those of the cells.
    """

    masses: np.ndarray
    volumes: np.ndarray
    backgrounds: np.ndarray
    sizes: np.ndarray
    centres: np.ndarray
    vertices: np.ndarray


class Outside(NamedTuple):
    """What the lattices around the domain lose of exterior data. It is the same on all ranks.

    Attributes
    ----------
    peaks : (n, d + 1) array
        The places and heights of peaks that are too near the boundary for the grid.
    blur : float
        The error of A u from spreading narrow features over the points of a shell.
    """

    peaks: np.ndarray
    blur: float


class Density(NamedTuple):
    """A function, split into a part that is sampled and a part that has been integrated.

    Attributes
    ----------
    values : (samples,) array
        The part that is sampled.
    loads : (owned vertices,) array or None
        The integrals of the rest against the vertices' functions. It is None on all ranks or on
        none, and so is `detail`.
    error : float
        The integration may be off by this fraction of ∫ |f|.
    features : Features or None
        Only a coefficient has them, and then on all ranks.
    outside : Outside or None
        Only the image of exterior data has it, and then on all ranks.
    """

    values: np.ndarray
    loads: np.ndarray | None = None
    detail: Detail | None = None
    diagnostics: tuple[Diagnostic, ...] = ()
    error: float = 0.0
    features: Features | None = None
    outside: Outside | None = None

    def plus(self, other: "Density") -> "Density":
        """Return the sum with another density."""
        loads = [x.loads for x in (self, other) if x.loads is not None]
        details = [x.detail for x in (self, other) if x.detail is not None]
        features = [x.features for x in (self, other) if x.features is not None]
        return Density(
            self.values + other.values,
            np.sum(loads, axis=0) if loads else None,
            Detail(*map(np.concatenate, zip(*details, strict=True))) if details else None,
            self.diagnostics + other.diagnostics,
            max(self.error, other.error),
            Features(*map(np.concatenate, zip(*features, strict=True))) if features else None,
            self.outside or other.outside,
        )

    def times(self, factor: float) -> "Density":
        """Return a multiple of this density."""
        loads = None if self.loads is None else factor * self.loads
        detail = self.detail and self.detail._replace(masses=abs(factor) * self.detail.masses)
        return self._replace(values=factor * self.values, loads=loads, detail=detail)

    @collective
    def load(self, space: Space, out: PETSc.Vec) -> PETSc.Vec:
        """Set `out` to the integrals against the basis, and return it."""
        space.integrate(self.values, out)
        if self.loads is not None:
            space.add_vertex_loads(self.loads, out)
        return out

    @collective
    def project(self, discretisation: Discretisation, out: PETSc.Vec) -> None:
        """Set `out` to the unknowns of the L² projection."""
        space = discretisation.space
        with Resources() as resources:
            solve_mass(discretisation, self.load(space, resources.keep(space.vector())), out)

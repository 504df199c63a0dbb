"""A problem with a known solution, and the true error of a result."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

import gofd_mpi as gofd


@dataclass(frozen=True)
class Case:
    """A steady problem. `mesh` and `exact` make the mesh and the solution when they are needed.

    If the domain is an ellipsoid around the origin, `semi_axes` gives it.
    """

    name: str
    mesh: Callable
    s: float
    tol: float
    exact: Callable
    options: dict = field(default_factory=dict)
    semi_axes: tuple = ()

    def run(self):
        """Return the true relative error and the report."""
        u = gofd.solve(self.mesh(), self.s, tol=self.tol, **self.options)
        return self.error_of(u), u.report

    def error_of(self, u):
        exact = self.exact()
        outside = sliver_norm(u.mesh, exact, self.semi_axes) if self.semi_axes else 0
        return math.hypot(u.l2_error(exact), outside) / u.l2_error(0)


class EigenvalueCase(Case):
    """An eigenvalue problem, whose `exact` returns the lowest eigenvalues."""

    def run(self):
        exact = self.exact()
        found = gofd.eigen(self.mesh(), self.s, len(exact), tol=self.tol, **self.options)
        return abs(found.values / exact - 1).max(), found.report


def sliver_norm(mesh, exact, semi_axes):
    """Return the L² norm of a function between a mesh and the ellipsoid around it."""
    points, cells = mesh.gather()
    dim = mesh.dim
    corners = points[:, :dim] / semi_axes
    on_surface = (np.linalg.norm(corners, axis=1) > 1 - 1e-5)[cells]
    is_exposed = on_surface.sum(axis=1) == dim
    facets = corners[cells[is_exposed][on_surface[is_exposed]].reshape(-1, dim)]
    rng = np.random.default_rng(0)
    feet = np.einsum("qk,fka->fqa", rng.dirichlet(np.ones(dim), 64), facets)
    reach = np.maximum(1 / np.linalg.norm(feet, axis=2) - 1, 0)
    targets = feet * (1 + reach * rng.random(reach.shape))[..., None] * semi_axes
    values = exact(targets.reshape(-1, dim)).reshape(reach.shape)
    cones = abs(np.linalg.det(facets)) / math.factorial(dim - 1) * math.prod(semi_axes)
    return math.sqrt(cones @ (reach * values**2).mean(axis=1))

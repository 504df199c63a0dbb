"""Adaptation of a user's mesh to the solution's boundary layer."""

from gofd_mpi import adaptation, arguments
from gofd_mpi.api.mesh import Mesh
from gofd_mpi.errors import InputError


def adapt(mesh: Mesh, s: float, *, min_height: float | None = None) -> Mesh:
    """Return the mesh with its vertices moved to resolve dist(x, boundary)^s. Collective.

    The cells, the numbering and the domain stay the same.

    Parameters
    ----------
    mesh : Mesh
    s : float
        The order of the problem to be solved, strictly between 0 and 1.
    min_height : float, optional
        No cell's smallest altitude falls below this, or below what it was if that is less.
        By default the grading stops at about (mesh size)² / (the domain's radius).
    """
    if not isinstance(mesh, Mesh):
        raise InputError(f"mesh must be a gofd_mpi.Mesh, not a {type(mesh).__name__}")
    s = arguments.fractional_order(s)
    min_height = None if min_height is None else arguments.positive("min_height", min_height)
    adapted = Mesh._wrap(adaptation.adapt(mesh._part, s, min_height), mesh.notices)
    adapted._adapted = True
    return adapted

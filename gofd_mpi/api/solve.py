"""One call from a mesh to a solution."""

from typing import Any

from gofd_mpi.api.mesh import Mesh
from gofd_mpi.api.solution import Solution
from gofd_mpi.api.solver import Solver
from gofd_mpi.solver.data import Data


def solve(mesh: Mesh, s: float, f: Data = 1.0, **options: Any) -> Solution:
    """Solve (−Δ)^s u = f in the mesh's domain, with u = 0 outside. Collective."""
    with Solver(mesh, s, **options) as solver:
        return solver.solve(f)

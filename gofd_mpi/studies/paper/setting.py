"""What the paper's experiments have in common."""

import time
from collections.abc import Callable
from typing import Any, TypeVar

from gofd_mpi import shapes
from gofd_mpi.api.mesh import Mesh
from gofd_mpi.api.solution import Solution
from gofd_mpi.api.solve import solve
from gofd_mpi.lattice.kernels import Kernel
from gofd_mpi.mesh.builtin import BALL_EDGE
from gofd_mpi.parallel.collective import collective
from gofd_mpi.parallel.runtime import MPI

T = TypeVar("T")

#: The values of s in the paper's figures.
ORDERS = (0.25, 0.5, 0.75)

#: The paper's method, and its rule for the grid.
METHOD: dict[str, Any] = {"basis": "linear", "spacing": "min-height"}

_PAPER_POINTS = {1: 2**14, 2: 2**14, 3: 2**10}
_QUICK_POINTS = {1: 2**14, 2: 2**10, 3: 2**7}


def kernel_with(name: str, points: int) -> Kernel:
    """Return a kernel with this M, if it is of a kind that has one."""
    takes_points = Kernel(name).points_for((1,)) is not None
    return Kernel(name, points if takes_points else None)


def usual_kernel(name: str, dim: int, full: bool) -> Kernel:
    """Return a kernel with the paper's M, or with one that suits the quick sizes."""
    return kernel_with(name, (_PAPER_POINTS if full else _QUICK_POINTS)[dim])


@collective
def unit_ball(comm: MPI.Comm, dim: int, layers: int) -> Mesh:
    """Return the disk in 6 layers² triangles, or the ball in 60 layers³ tetrahedra."""
    if dim == 2:
        return shapes.disk(1 / layers, comm=comm)
    return shapes.ball(BALL_EDGE / layers, comm=comm)


@collective
def solve_example(mesh: Mesh, s: float, kernel: Kernel) -> Solution:
    """Solve the paper's example, f = 1 on the unit ball, by its method."""
    return solve(mesh, s, kernel=kernel.name, kernel_points=kernel.points, **METHOD)


@collective
def cpu_timed(comm: MPI.Comm, work: Callable[..., T], *args: Any, **kwargs: Any) -> tuple[T, float]:
    """Return the result of a call, and the maximum over the ranks of its CPU seconds."""
    start = time.process_time()
    result = work(*args, **kwargs)
    return result, comm.allreduce(time.process_time() - start, MPI.MAX)

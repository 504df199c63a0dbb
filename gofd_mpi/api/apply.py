"""The operator on a given function."""

from __future__ import annotations

from typing import Any

from gofd_mpi.api.inputs import Inputs
from gofd_mpi.api.mesh import Mesh, local_mesh_of
from gofd_mpi.api.solution import Solution
from gofd_mpi.data.base import DataLike
from gofd_mpi.errors import InputError
from gofd_mpi.parallel.collective import collective
from gofd_mpi.parallel.log import warn
from gofd_mpi.problems.footprints import footprint_of_image
from gofd_mpi.problems.image import apply_operator


@collective
def apply(mesh: Mesh, s: float, u: DataLike, **options: Any) -> Solution:
    """Compute (−Δ)^s u, for a function u that is taken to be 0 outside the mesh.

    The result is of second order where u is smooth. Next to the boundary it is bounded only if u
    vanishes like dist^s or faster than dist^(2s), and is less accurate within a few cells.

    Parameters
    ----------
    mesh : Mesh
        This is the domain.
    s : float
        The order lies strictly between 0 and 1.
    u : number, expression, callable on (n, d) points, Solution, or rank 0's value for each vertex
        It is sampled inside the mesh. A `Solution` with exterior data keeps its values outside.
    **options
        These are those of `solve`, except for `c`.

    Returns
    -------
    Solution
        It is piecewise linear on the mesh, and gives 0 outside.

    Examples
    --------
    >>> image = gofd.apply(gofd.shapes.interval(h=0.01), s=0.5, u="(1 - x^2)^2")
    >>> (image([0]) * 3 * np.pi).round(2)  # The closed form is 16 / 3π.
    array([16.])
    """
    if "c" in options:
        raise InputError("apply takes no c; it gives (−Δ)^s u alone")
    inputs = Inputs(mesh, s, options)
    function = inputs.data("u", u)
    local = local_mesh_of(inputs.mesh())
    equation = inputs.equation(local)
    with inputs.set_up(local, equation, footprint_of_image(function)) as solver:
        image = Solution(*apply_operator(solver, equation, function.on(local)))
    warn(mesh.comm, image.report.warnings)
    return image

"""An obstacle u ≥ ψ, as lower bounds on the unknowns. It is imposed at the vertices."""

import numpy as np

from gofd_mpi.common.messages import option
from gofd_mpi.data.base import Data, require_finite
from gofd_mpi.discretisation.discretise import Discretisation
from gofd_mpi.discretisation.transfer import off_the_boundary
from gofd_mpi.errors import InputError
from gofd_mpi.integration.peaks import points_above
from gofd_mpi.parallel.algebra import Resources
from gofd_mpi.parallel.collective import collective, fail_together, global_max
from gofd_mpi.parallel.runtime import PETSc

_ROUNDING = 2.0**-48  # The bounds are raised by this fraction, so that rounding keeps u above ψ.
# At the boundary, ψ meets the exterior data if they agree to this fraction of their size. It must
# exceed the change of either over the nudge that takes a vertex outside.
_TOUCH = 1e-7
# A boundary vertex is bounded as if δ were this fraction of its cells' mean. With less, a steep ψ
# pushes u up too far, and with more u passes below ψ in those cells.
_INSIDE = 0.7
_LOWEST = -1e100  # This stands for no bound, and unlike −∞ it can be interpolated.


@collective
class Obstacle:
    """ψ for a solution that has this `lift` at the vertices, if any.

    Attributes
    ----------
    bounds : (owned unknowns,) array
    """

    def __init__(self, discretisation: Discretisation, psi: Data, lift: np.ndarray | None) -> None:
        self.comm = discretisation.comm
        self._discretisation = discretisation
        self._num_cells = discretisation.input_mesh.num_cells
        self._space = discretisation.space
        self._psi = psi
        mesh = self._space.mesh
        on_boundary = mesh.local.on_boundary
        heights = self._heights()
        self._lift = np.zeros(len(heights)) if lift is None else lift
        gaps: np.ndarray = heights - self._lift
        touch = _TOUCH * max(global_max(self.comm, x) for x in (gaps, abs(self._lift)))
        with fail_together(self.comm):
            for vertex in np.flatnonzero(on_boundary & (gaps > touch))[:1]:
                where = ", ".join(f"{x:.6g}" for x in mesh.local.points[vertex])
                raise InputError(
                    f"{option('obstacle')} is {heights[vertex]:.3g} on the boundary at ({where}), "
                    f"where u must be {self._lift[vertex]:.3g}; lower it there"
                )

        # On the boundary the weight is 0, so there v keeps u above ψ a little way inside.
        weight = discretisation.samples.basis.weight
        weights = weight.at(off_the_boundary(mesh, weight.own_fields(mesh.local.fields), _INSIDE))
        self._may_touch = ~on_boundary | (gaps >= -touch)
        gaps += _ROUNDING * (np.abs(heights) + np.abs(self._lift))
        self._min_v = np.where(on_boundary & self._may_touch, 0, gaps / weights)
        self.bounds = self._space.lower_bounds(self._min_v)

    def contact(self, x: PETSc.Vec) -> np.ndarray:
        """Return 1 at this rank's vertices where u touches ψ, and 0 at the others."""
        space = self._space
        with Resources() as resources:
            marks = resources.keep(space.vector())
            space.set_unknowns(np.ones(len(self._min_v)), marks)
            marks.array[x.array_r > self.bounds] = 0
            return ((space.vertex_values(marks) > 0.5) & self._may_touch).astype(float)

    def raised(self, v: np.ndarray) -> np.ndarray:
        """Return v at the vertices, raised where a fit from the grid space left it too low."""
        return np.where(self._space.mesh.local.on_boundary, v, np.maximum(v, self._min_v))

    def excess(self, x: PETSc.Vec) -> np.ndarray:
        """Return ψ − u at the samples, or 0 next to the boundary, where u is prescribed."""
        samples = self._space.samples
        u = self._space.values(x) + samples.hats @ self._lift
        psi = np.fmax(self._psi.at_samples(samples, finite=False), _LOWEST)
        is_inner = samples.hats @ samples.mesh.local.on_boundary.astype(float) < 0.5
        return (psi - u) * is_inner

    def spikes(self, u: np.ndarray, margin: float) -> tuple[np.ndarray, np.ndarray]:
        """Search between the samples for points where ψ is more than `margin` above u.

        u is given at the vertices, and counts with its maximum on each cell. The results are ψ − u
        and the points.
        """
        discretisation = self._discretisation
        mesh = self._space.mesh
        psi = self._psi.integrand(discretisation)
        if not psi:
            return np.empty(0), np.empty((0, mesh.dim))
        scale = global_max(self.comm, abs(u))
        with fail_together(self.comm):
            gauge = psi.gauge(mesh.dim, 0.0, self._num_cells)
            cells = mesh.own_cells.cells[gauge.suspects(mesh.own_cells, scale)]
        levels = u[cells].max(axis=1)
        found, points, values = points_above(
            self.comm, gauge, mesh.local.points[cells], levels + margin
        )
        return values - levels[found], points

    def _heights(self) -> np.ndarray:
        """Return ψ at this rank's vertices. On the boundary it need not be defined."""
        mesh = self._space.mesh
        on_boundary = mesh.local.on_boundary
        heights = self._psi.at_vertices(mesh).copy()
        # Rounding may put a boundary vertex to either side of a jump in ψ.
        heights[on_boundary] = np.minimum(heights[on_boundary], self._psi.just_outside(mesh))
        is_bound = ~(np.isneginf(heights) | (on_boundary & np.isnan(heights)))
        with fail_together(self.comm):
            require_finite(self._psi.name, heights[is_bound], mesh.local.points[is_bound])
        return np.where(is_bound, np.maximum(heights, _LOWEST), _LOWEST)

"""An obstacle u ≥ ψ, as lower bounds on the unknowns. It is imposed at the vertices."""

from collections.abc import Mapping

import numpy as np

from gofd_mpi.common.messages import Diagnostic, option
from gofd_mpi.data.exterior import nudged_outwards
from gofd_mpi.data.functions import Function, PointFunction
from gofd_mpi.discretisation.system import System
from gofd_mpi.equations.adequacy import obstacle_warnings
from gofd_mpi.errors import InputError
from gofd_mpi.mesh.function import MeshFunction
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.parallel.collective import collective, fail_together, global_max
from gofd_mpi.parallel.runtime import PETSc

_ROUNDING = 2.0**-48  # The bounds are raised by this part, so that no rounding puts u below ψ.

# These are matters of taste.
_TOUCH = 1e-7  # At the boundary, ψ meets the exterior data if within this part of their sizes.
_INSIDE = 0.7  # A boundary vertex is bounded as if δ were this part of its cells' mean.
_LOWEST = -1e100  # This stands for no bound, and unlike −∞ it can be interpolated.


@collective
class Obstacle:
    """ψ for a system whose solution has the field `lift`, if any.

    Attributes
    ----------
    bounds : (owned unknowns,) array
    """

    def __init__(
        self, system: System, psi: Function, mesh: LocalMesh, lift: np.ndarray | None
    ) -> None:
        self.comm = system.comm
        self._system = system
        self._psi = psi
        self._input_mesh = mesh
        ghosted = system.mesh
        on_boundary = system.mesh.local.on_boundary
        heights = self._heights()
        lift = np.zeros(len(heights)) if lift is None else lift
        gaps: np.ndarray = heights - lift
        touch = _TOUCH * max(global_max(self.comm, x) for x in (gaps, abs(lift)))
        with fail_together(self.comm):
            for vertex in np.flatnonzero(on_boundary & (gaps > touch))[:1]:
                where = ", ".join(f"{x:.6g}" for x in ghosted.local.points[vertex])
                raise InputError(
                    f"{option('obstacle')} is {heights[vertex]:.3g} on the boundary at ({where}), "
                    f"where u must be {lift[vertex]:.3g}; lower it there"
                )

        # On the boundary the weight is 0, so there v keeps u above ψ a little way inside.
        weights = np.ones(len(gaps))
        local = ghosted.local
        if (delta := system.basis.fields(ghosted).get("delta")) is not None:
            sums = local.sum_around_vertices(delta[local.cells.T].mean(axis=0))
            inside = _INSIDE * sums / local.sum_around_vertices(np.ones(len(local.cells)))
            weights = np.where(on_boundary, ghosted.with_ghosts(inside[: ghosted.owned]), delta)
        self._may_touch = ~on_boundary | (gaps >= -touch)
        gaps += _ROUNDING * (np.abs(heights) + np.abs(lift))
        self._least = np.where(on_boundary & self._may_touch, 0, gaps / weights**system.s)
        self.bounds = system.space.lower_bounds(self._least)

    def applied_to(
        self, x: PETSc.Vec, fields: Mapping[str, np.ndarray]
    ) -> tuple[MeshFunction, tuple[Diagnostic, ...]]:
        """Return the function of x with the field ``contact``, and a warning if ψ pokes through."""
        system = self._system
        space = self._system.space
        marks = x.duplicate()
        space.set_unknowns(np.ones(len(self._least)), marks)
        marks.array[x.array_r > self.bounds] = 0
        contact = (space.vertex_values(marks) > 0.5) & self._may_touch
        marks.destroy()
        # Only a fit from the grid space can leave a vertex below its bound.
        v = space.vertex_values(x)
        v = np.where(system.mesh.local.on_boundary, v, np.maximum(v, self._least))
        function = system.function(x, v=v, contact=contact.astype(float), **fields)
        u = system.values(x) + (system.samples.hats @ fields["lift"] if fields else 0)
        # Right at the boundary u is held by the exterior data, whatever ψ does.
        is_inner = system.samples.hats @ system.mesh.local.on_boundary.astype(float) < 0.5
        return function, obstacle_warnings(system, function, (self._at_samples() - u) * is_inner)

    def _heights(self) -> np.ndarray:
        """Return ψ at this rank's vertices. On the boundary it need not be defined."""
        system = self._system
        psi = self._psi
        local = self._system.mesh.local
        if not isinstance(psi, PointFunction):
            return system.at_vertices(psi, self._input_mesh)
        # Rounding may put a boundary vertex to either side of a jump in ψ.
        outside = nudged_outwards(system.mesh)[local.on_boundary]
        with fail_together(self.comm), np.errstate(all="ignore"):
            heights = psi(local.points, finite=False).copy()
            heights[local.on_boundary] = np.minimum(
                heights[local.on_boundary], psi(outside, finite=False)
            )
            is_free = np.isneginf(heights) | (local.on_boundary & np.isnan(heights))
            psi(local.points[~is_free & ~np.isfinite(heights)])  # This names the bad value.
        return np.where(is_free, _LOWEST, np.maximum(heights, _LOWEST))

    def _at_samples(self) -> np.ndarray:
        system = self._system
        psi = self._psi
        if not isinstance(psi, PointFunction):
            return system.sample(psi, mesh=self._input_mesh)
        with fail_together(self.comm), np.errstate(all="ignore"):
            values = psi(system.samples.positions(), finite=False)
        return np.fmax(values, _LOWEST)

"""The error at gaps that are narrower than the cells, such as notches and slots.

The basis pins u to 0 on both sides of a gap. A discretisation that resolves lengths down to ℓ thus
treats a gap of width g as one of width w = √(g² + ℓ²). Refining changes that so slowly that halving
shows little of it, and so it is modelled.

Measure lengths in the height H of a coarse cell. For an operator of order α, the scales above w act
like a resistance R between u and the gap. The error is that of a false reaction c on its cells:

    R(w) = 1 + (1 − (1 + 1 / w)^−γ) / γ,    γ = |α − 1|
    c = κ (1 / R(w) − 1 / R(g)) / H^α
"""

import math

import numpy as np
from scipy.special import exprel

from gofd_mpi.estimates.estimate import Part, shares
from gofd_mpi.estimates.halving import Halving
from gofd_mpi.lattice.overlay import Overlay
from gofd_mpi.mesh.facets import boundary_facets
from gofd_mpi.mesh.function import MeshFunction, Probe
from gofd_mpi.parallel.collective import collective, global_any

# This is κ, fitted to the gaps of scripts/benchmark_tolerance.py. Less risks a miss there, and more
# refines them further than they need.
_STRENGTH = 3
# ℓ is two spacings of the lattice, and this much that the weighted basis resolves on no lattice.
_MESH_LENGTH = 1 / 32
# A gap is sought at these distances. They are not round, to avoid ties. Wider gaps leave an error
# of second order, and narrower ones count as the last.
_STEPS = 2.06 / 2.0 ** np.arange(1, 25)


class Gaps:
    """The gaps that the coarse mesh of a halving faces. It is false if there are none."""

    @collective
    def __init__(self, halving: Halving) -> None:
        mesh = halving.coarse
        facets = boundary_facets(mesh)
        outwards = facets.heights[:, None] * facets.normals
        targets = facets.centres + np.multiply.outer(_STEPS, outwards)
        _, is_hit = Probe(mesh)(mesh.points[:, :1], targets.reshape(-1, mesh.dim))
        shortest = np.where(is_hit.reshape(targets.shape[:2]), _STEPS[:, None], np.inf).min(axis=0)
        facing = np.flatnonzero(np.isfinite(shortest))

        self.comm = mesh.comm
        self._halving = halving
        self._exist = global_any(mesh.comm, len(facing))
        self._cells = facets.cell[facing]
        self._centres = facets.centres[facing]
        self._heights = facets.heights[facing]
        # A gap is between the shortest step that crosses it and half of that.
        self._widths = shortest[facing] / math.sqrt(2)

    def __bool__(self) -> bool:
        return self._exist

    @collective
    def source(self, u: MeshFunction, overlay: Overlay) -> MeshFunction:
        """Return c u, for a solution on this overlay that is distributed like the fine mesh."""
        halving = self._halving
        fine = halving.fine
        strengths = _STRENGTH * self._excess(overlay) * halving.operator.rate(self._heights)
        by_cell = np.bincount(self._cells, strengths, len(halving.sizes))
        masses = fine.sum_around_vertices(np.repeat(by_cell, 2**fine.dim) * fine.cell_measures)
        mass, measure = fine.vertex_copies().sum(np.stack([masses, fine.patch_measures], axis=1)).T
        rest = u.without_lift()
        return rest.with_fields(rest.mesh.fields | {"v": mass / measure * rest.mesh.fields["v"]})

    @collective
    def part(self, error: float, source: MeshFunction, z: MeshFunction, overlay: Overlay) -> Part:
        """Share an error among the cells at the gaps, by ‖c u‖ ‖z‖ on each."""
        squares = self._halving.squares(source) * self._halving.squares(z.without_lift())
        causes = np.zeros(len(squares))
        causes[self._cells] = np.sqrt(squares[self._cells])
        contractions = np.zeros(len(squares))
        contractions[self._cells] = self._excess(overlay, 1 / 2) / self._excess(overlay)
        return Part(error * shares(self.comm, causes), contractions)

    def _excess(self, overlay: Overlay, scale: float = 1.0) -> np.ndarray:
        """Return 1 / R(w) − 1 / R(g) at the facets, if ℓ were multiplied by `scale`."""
        spacings, _ = overlay.resolution(overlay.grid.to_lattice(self._centres))
        lengths = scale * (2 * spacings / self._heights + _MESH_LENGTH)
        gamma = abs(self._halving.operator.order - 1)

        def resistance(widths: np.ndarray) -> np.ndarray:
            span = np.log1p(1 / widths)
            return 1 + span * exprel(-gamma * span)

        return 1 / resistance(np.hypot(self._widths, lengths)) - 1 / resistance(self._widths)

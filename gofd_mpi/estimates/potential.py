"""The walls and wells that a potential q = c + ∂N/∂u has within single cells.

One of mass m acts on u with a force F, which for c is m u. If G is the part of Green's function
that the mesh lacks there, the true u differs from the mesh's by the gap F G / (1 + m G). So the
force is off by m times the gap, and the energy by F times it.
"""

from typing import NamedTuple

import numpy as np

from gofd_mpi.equations.waves import green
from gofd_mpi.estimates.subcell import Subcell, ratio
from gofd_mpi.integration.remainders import Remainders
from gofd_mpi.parallel.collective import collective

# A well binds a state at m G = −1, and is taken to do so from this fraction of that. Nearer to 1,
# the model's own error would let states pass unseen, and a lower value resolves harmless wells.
_BINDING = 0.6
# A high wall holds u still on all of each cell that it enters, which adds this multiple of its gap.
# Less is too little for a wall that barely enters a cell, and more refines others needlessly.
_PINNING = 2
_MAX_AMPLIFICATION = 10  # This keeps the force of a well finite, which is refined in any case.


class Coupling(NamedTuple):
    """How n features of a potential act on u.

    Attributes
    ----------
    masses : (n, d + 1) array
        Their m by corner, as far as the samples have it.
    factors : (n, d + 1) array
        They turn the remainders' masses, times u for c, into the true forces.
    backgrounds, compliances : (n,) arrays
        The q − λ around them, or 0 if that is negative, and their G.
    may_bind : (n,) array of bool
        It marks the wells that may have a state of their own, which the mesh cannot hold.
    """

    masses: np.ndarray
    factors: np.ndarray
    backgrounds: np.ndarray
    compliances: np.ndarray
    may_bind: np.ndarray


@collective
class Potential:
    """A potential with these values at the samples.

    Attributes
    ----------
    means, sizes : arrays by vertex
        The mean of q, and ∫ |q| φ.
    """

    def __init__(self, subcell: Subcell, values: np.ndarray | float) -> None:
        self.comm = subcell.comm
        self._subcell = subcell
        self._values = values
        self.means = subcell.means(values)
        self.sizes = subcell.integrals(np.abs(values))

    def backgrounds(self, cells: np.ndarray) -> np.ndarray:
        """Return the lowest q at the corners of some cells, or 0 if that is negative."""
        corners = self._subcell.local.cells[cells]
        return self.means[corners].min(axis=1).clip(0)

    def felt(self, u: np.ndarray) -> np.ndarray:
        """Return by vertex the mean of u at the samples, with the weight |q| if that is not 0."""
        weighted = ratio(self._subcell.integrals(abs(self._values) * u), self.sizes)
        return np.where(self.sizes > 0, weighted, self._subcell.means(u))

    def coupling(
        self, found: Remainders, slopes: np.ndarray, bottoms: np.ndarray, eigenvalue: float = 0.0
    ) -> Coupling:
        """Return the coupling of the features of q that are these remainders times `slopes`.

        `bottoms` has the lowest value of q on each.
        """
        subcell = self._subcell
        discretisation = subcell.discretisation
        cells = found.cells
        corners = subcell.local.cells[cells]
        # The low side of a plain jump is no well, as vertices two cells away have that value too.
        floors = subcell.lowest_around(subcell.lowest_around(self.means))[corners].min(axis=1)
        backgrounds = (np.maximum(floors, bottoms) - eigenvalue).clip(0)
        compliances = subcell.missing_green(cells, found.volumes, backgrounds)

        # A high wall that barely enters a cell has a large remainder there, but no such mass.
        masses = found.masses * abs(slopes)[:, None]
        totals = subcell.to_vertices(cells, masses)
        shares = np.where(totals > self.sizes, ratio(self.sizes, totals), 1)[corners]
        masses = masses * shares

        # The resolved waves have already lowered u at a wall, which they share with the others.
        walls = masses.sum(axis=1) * (found.moments.sum(axis=1) * slopes > 0)
        resolved = 1 / subcell.vertex_volumes(cells)
        band = np.minimum(1 / discretisation.input_mesh.measure, resolved), resolved
        screening = 1 + walls * green(discretisation.operator, subcell.mesh.dim, band, backgrounds)
        strengths = walls * compliances
        factors = (1 + _PINNING * strengths / (1 + strengths)) / (1 + strengths / screening)

        tips = (found.masses.sum(axis=1) / found.heights) ** 2 / found.volumes
        wells = (floors - bottoms).clip(0) * tips / _BINDING
        wells *= subcell.missing_green(cells, tips, backgrounds)
        factors /= np.maximum(1 - wells, 1 / _MAX_AMPLIFICATION)
        return Coupling(masses, shares * factors[:, None], backgrounds, compliances, wells >= 1)

    def forces(
        self, cells: np.ndarray, coupling: Coupling, plain: np.ndarray, u: np.ndarray
    ) -> np.ndarray:
        """Return the true forces by corner, from the `plain` ones on a u with these vertex values.

        Where a high wall holds single samples still, their forces are noise and may be huge. But
        its gap cannot exceed u nearby.
        """
        subcell = self._subcell
        forces = plain * coupling.factors
        gaps = forces.sum(axis=1) * coupling.compliances
        sizes = -subcell.lowest_around(subcell.lowest_around(-abs(u)))
        ceilings = sizes[subcell.local.cells[cells]].max(axis=1)
        is_capped = (coupling.masses.sum(axis=1) * coupling.compliances > 1) & (gaps > ceilings)
        return forces * np.where(is_capped, ratio(ceilings, gaps), 1)[:, None]

    def reaction_to(self, cells: np.ndarray, masses: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        """Return by vertex the force of features, with these masses by corner, on their gaps.

        It passes through the samples of q, so that even the highest wall moves u by the gap alone.
        """
        subcell = self._subcell
        means = ratio(subcell.to_vertices(cells, masses * gaps[:, None]), self.sizes)
        return subcell.integrals(abs(self._values) * (subcell.samples.hats @ means))

"""The warning that c has a wall or a well that is too narrow for the mesh.

The samples keep the mass m of such a feature, but u cannot bend within a cell. If the feature has
the volume V and a vertex has h^d, the waves that it couples to and the mesh lacks are those with
1/h^d < n < 1/V, where n(ξ) is the number of waves per volume below |ξ|. In a background b they add

    G = ∫ dn / (symbol + b)

to Green's function at the feature. That turns m into m / (1 + m G), and so changes the energy by
(m u)² G / (1 + m G). A well with m G ≤ −1 binds a state of its own. docs/method.md has more.
"""

import math
from functools import partial

import numpy as np

from gofd_mpi.common.messages import Diagnostic
from gofd_mpi.data.density import Features
from gofd_mpi.equations.adequacy import unresolved, wall_warnings, worst_place
from gofd_mpi.equations.stiffness import Stiffness
from gofd_mpi.equations.waves import green
from gofd_mpi.mesh.function import MeshFunction
from gofd_mpi.parallel.algebra import Resources
from gofd_mpi.parallel.collective import collective, global_any, global_sum
from gofd_mpi.parallel.runtime import PETSc

# The estimated relative error of the energy that passes without a warning. A lower value warns of
# plain jumps on everyday meshes, and a higher one leaves results that mislead.
_MAX_ENERGY_ERROR = 0.05
# A feature with less than this fraction of a vertex's volume has its mass spread over the hats of
# its cell, and so over twice that volume. A higher value overestimates the error of plain jumps.
_POINT_LIKE = 0.05


@collective
def reaction_warnings(
    stiffness: Stiffness,
    x: PETSc.Vec,
    u: MeshFunction,
    *,
    eigenvalue: float = 0.0,
    duration: float = math.inf,
) -> tuple[Diagnostic, ...]:
    """Warn if what varies of c within single cells changes the energy of u, or hides a state.

    x has the unknowns of u. That is a steady solution, a mode with this `eigenvalue`, or the end of
    a run of this `duration`.
    """
    features = stiffness.features
    if features is None:
        return ()
    comm = stiffness.comm
    discretisation = stiffness.discretisation
    in_band = partial(green, discretisation.operator, discretisation.input_mesh.dim)
    masses = features.masses
    backgrounds = np.maximum(features.backgrounds - eigenvalue, 0)
    spacing = discretisation.samples.overlay.finest_spacing
    volumes = np.maximum(features.sizes, spacing) ** discretisation.input_mesh.dim
    resolved = 1 / np.where(features.volumes < _POINT_LIKE * volumes, 2 * volumes, volumes)
    missing = in_band((resolved, np.maximum(1 / features.volumes, resolved)), backgrounds)
    strengths = masses * missing
    if global_any(comm, strengths <= -1):
        place = worst_place(comm, -strengths, features.centres)
        what = f"the well of c near ({place}), which may bind a state that the result lacks"
        return unresolved(what, discretisation)

    # The resolved waves have already lowered u at a wall, which they share with the missing ones.
    lowest = np.minimum(1 / discretisation.input_mesh.measure, resolved)
    screening = 1 + np.maximum(masses, 0) * in_band((lowest, resolved), backgrounds)
    squares, norm = _mean_squares(stiffness, features, u, eigenvalue)
    errors = masses * squares * strengths / (1 + strengths / screening)
    energy = max(energy_scale(stiffness, x, norm), norm / duration)
    if global_sum(comm, errors.sum()) <= _MAX_ENERGY_ERROR * energy:
        # A wall that is so high that u is about 0 all around its cells escapes that estimate.
        return wall_warnings(stiffness)
    place = worst_place(comm, errors, features.centres)
    what = f"c near ({place}), so the result may be off by {_MAX_ENERGY_ERROR:.0%} or more"
    return unresolved(what, discretisation)


def _mean_squares(
    stiffness: Stiffness, features: Features, u: MeshFunction, eigenvalue: float
) -> tuple[np.ndarray, float]:
    """Return u² at each feature as a mean with the weight |c − λ| around its cell, and ∫ u²."""
    samples = stiffness.discretisation.samples
    mesh = samples.mesh
    squares = u.combine({name: samples.hats @ field for name, field in u.mesh.fields.items()}) ** 2
    masses = samples.measure * np.abs(stiffness.potential - eigenvalue)
    weighted, total = (
        mesh.sum_over_ranks(values @ samples.hats)[features.vertices].sum(axis=1)
        for values in (masses * squares, masses)
    )
    at_vertices = (u.at_vertices()[features.vertices] ** 2).mean(axis=1)
    means = np.divide(weighted, total, out=at_vertices, where=total > 0)
    return means, global_sum(samples.comm, samples.sum(squares))


@collective
def energy_scale(stiffness: Stiffness, x: PETSc.Vec, norm: float) -> float:
    """Return the size of ∫ u (A + c) u, given ∫ u². It is at least that of ∫ u A u."""
    discretisation = stiffness.discretisation
    mesh = discretisation.input_mesh
    with Resources() as resources:
        image = resources.keep(discretisation.space.vector())
        kinetic = global_sum(stiffness.comm, stiffness.apply(x, image))
        total = x.dot(image)
    # With exterior data, x leaves out the lift, and may be 0 though u is not.
    lowest = discretisation.operator.min_eigenvalue(mesh.measure, mesh.dim) * norm
    return max(abs(total), kinetic, lowest)

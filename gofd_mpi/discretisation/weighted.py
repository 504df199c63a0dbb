"""The weighted basis, δ^β times the hat functions of all vertices, and its two corrections.

δ solves −Δδ = 1 with δ = 0 on the boundary, and so is a smooth stand-in for the distance to it. β
is the operator's boundary exponent. docs/method.md derives the corrections.
"""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse import csr_matrix

from gofd_mpi.compiled.geometry import gradients
from gofd_mpi.discretisation.basis import Basis, SampledWeight
from gofd_mpi.discretisation.ghosted import GhostedMesh
from gofd_mpi.discretisation.laplace import attach_distance
from gofd_mpi.discretisation.location import hat_arrays
from gofd_mpi.lattice.operator import GridOperator
from gofd_mpi.mesh.weight import DELTA, Weight
from gofd_mpi.parallel.collective import global_any, global_quantile
from gofd_mpi.planning.demand import SPACING
from gofd_mpi.planning.needs import Needs

if TYPE_CHECKING:
    from gofd_mpi.discretisation.samples import Samples

#: Grid points across a thin part. With 3, ∫u on a strip is off by up to a quarter; more cost time.
POINTS_ACROSS = 12
# The full layer needs points across × cells across of at least this, since few cells put sharp
# kinks into δ. A lower value lets the layer reach them, and a higher one narrows it needlessly.
_POINTS_TIMES_CELLS_ACROSS = 64
# This fraction of the domain may be thinner than "the" thickness. Near 0 every corner would count
# as a thin part, and a large fraction would overlook real ones.
_THIN_FRACTION = 0.02

# The outermost grid points lie θ spacings inside the box. At this root of ζ(−½, θ) the weight needs
# little correction. If θ followed β, points would cross the boundary and u would jump.
_INSET = 0.658825

# A layer is the depth at which the core starts, the ramp over which it rises, and the width of the
# extension from it, all in spacings. Too thin a layer leaves the lattice's error at the boundary,
# and too deep a one extrapolates A δ^β too far.
_NARROW_LAYER = (1.0, 1e-6, 0.7)  # A wider one would reach a thin part's ridge, where δ has a kink.
_GROWING_LAYERS = ((3.0, 1e-6, 2.0), (2.0, 7.0, 2.5), (2.0, 14.0, 3.0))
# With levels the first layer has a soft edge too. Their symbol's error does not offset that of a
# sharp edge, which would add a fifth to the error for s near 1. A softer one harms coarse meshes.
_GROWING_LAYERS_OF_LEVELS = ((2.5, 1.0, 2.0), *_GROWING_LAYERS[1:])
_POINTS_ACROSS_FOR_GROWTH = 200  # Each doubling beyond this moves on by one of those layers.
_STRETCHES = (1 / 3, 1, 2, 4)  # With levels a layer may be scaled by these; the first is narrow.

_MIN_CORE_NEARBY = 1e-6  # Extending from a smaller share of core would divide noise by noise.


class WeightedBasis(Basis):
    """The basis with the solution's own dist^β built in, which raises the order to about 2."""

    @property
    def weight(self) -> Weight:
        return Weight(self.operator.boundary_exponent)

    @property
    def convergence_order(self) -> float:
        if self.weight.exponent != self.operator.boundary_exponent:
            return super().convergence_order  # The factor v is then singular at the boundary too.
        return min(2, 1 + self.operator.order)

    @property
    def needs(self) -> Needs:
        return Needs(
            self.operator,
            inset=_INSET,
            rotates_grid=True,
            shares_unknowns=True,
            widens_ramps=True,
            bytes_per_sample=50,
        )

    def attach(self, mesh: GhostedMesh) -> float:
        attach_distance(mesh)
        fields = mesh.local.fields
        measures = mesh.local.patch_measures[: mesh.owned] / (mesh.dim + 1)
        fields["measure"] = mesh.with_ghosts(measures)
        # The fewer the cells across, the sharper the kinks of δ.
        cells_across = np.maximum(fields["thickness"] / fields["measure"] ** (1 / mesh.dim), 2)
        min_points = np.maximum(POINTS_ACROSS, _POINTS_TIMES_CELLS_ACROSS / cells_across)
        fields["spacing_for_layer"] = fields["thickness"] / min_points
        return _thin_end(mesh, fields["thickness"])

    def has_function(self, mesh: GhostedMesh) -> np.ndarray:
        return np.ones(mesh.owned, bool)

    def weigh(
        self,
        mesh: GhostedMesh,
        hats: csr_matrix,
        spacing: np.ndarray | float,
        is_blended: np.ndarray | None,
    ) -> SampledWeight:
        sampled = _zeta_corrected(self.weight, mesh, hats, spacing)
        if is_blended is None:
            return sampled
        return replace(sampled, stretch=_stretch(mesh.local.fields, hats, spacing, is_blended))

    def correction(self, grid_operator: GridOperator, samples: "Samples") -> np.ndarray:
        """Return V, which makes L + V right on the solution's profile p = δ^β near the boundary.

        The true A p is smooth up to the boundary. The lattice gets it right in the core of the
        domain and wrong in a layer. There V = (E − L p) / p, where E extends the core's L p.
        """
        mesh = samples.mesh
        profile = self._profile(samples)
        depth = np.asarray(samples.weight.depth)
        starts, ramps, widths = _layers_by_level(samples).T
        layer = np.flatnonzero(depth < samples.weight.stretch * samples.by_level(starts + ramps))
        stretch, start, ramp = (
            np.broadcast_to(values, len(profile))[layer]
            for values in (samples.weight.stretch, *map(samples.by_level, (starts, ramps)))
        )
        rise = np.clip((depth[layer] / stretch - start) / ramp, 0, 1)
        core = np.ones(len(profile))
        core[layer] = rise**2 * (3 - 2 * rise)
        share = 1 - core[layer]
        image = grid_operator.apply(profile)
        on_layer = image[layer]
        image[layer] *= core[layer]

        # E is a normalised convolution, G(core · L p) / G(core). A stretched layer needs a wider G,
        # which is blended from those of a few widths.
        core_values = np.zeros(len(layer))
        core_nearby = np.zeros(len(layer))
        for factor, ones in zip(_STRETCHES, np.eye(len(_STRETCHES)), strict=True):
            blend = np.interp(stretch, _STRETCHES, ones)
            if global_any(mesh.comm, blend):
                smooth = grid_operator.smoother(factor * widths[0])
                core_values += blend * smooth(image)[layer]
                core_nearby += blend * smooth(core)[layer]

        share[core_nearby < _MIN_CORE_NEARBY] = 0
        extended = np.maximum(core_values / np.maximum(core_nearby, _MIN_CORE_NEARBY), 0)
        correction = core  # Its memory serves again.
        correction[:] = 0
        correction[layer] = share * (extended - on_layer) / profile[layer]
        return correction

    def _profile(self, samples: "Samples") -> np.ndarray:
        """Return δ^β at the samples. A is smooth on no other power of δ, whatever the weight."""
        profile = Weight(self.operator.boundary_exponent)
        if profile == self.weight:
            return samples.weight.values
        return _zeta_corrected(profile, samples.mesh, samples.hats, samples.spacing).values


def _zeta_corrected(
    weight: Weight, mesh: GhostedMesh, hats: csr_matrix, spacing: np.ndarray | float
) -> SampledWeight:
    """Return δ^β at the samples, corrected so that sums over them integrate it.

    Along a grid line whose first point is θ steps from the boundary, Σ (θ + k)^β exceeds ∫ x^β by
    ζ(−β, θ). Left in, that is a first-order error wherever the boundary follows the grid. Each
    line's first point takes it out, on the lines that cross the boundary most steeply.

    That leaves the moment θ ζ(−β, θ), which mostly averages out along a boundary, but not at the
    end of an interval. There the first two points take the excess out, with no moment about it.
    """
    beta = weight.exponent
    fields = mesh.local.fields
    delta = hats @ fields[DELTA]
    values = np.asarray(weight.at({DELTA: delta}))
    # The depth δ / (h |∇δ|) is formed in place, since this is close to the peak of memory.
    depth = hats @ fields["slope"]
    depth *= spacing
    np.maximum(depth, 1e-100, out=depth)
    np.divide(delta, depth, out=depth)

    count = 2 if mesh.dim == 1 else 1
    near = np.flatnonzero(depth < count + 1)
    cells = hat_arrays(hats, mesh.dim)[0].take(near, axis=0)
    rise = abs(gradients(mesh.lattice, cells, fields[DELTA])).max(axis=0)
    rise *= np.broadcast_to(spacing, len(values))[near] / mesh.grid.spacing
    is_changed = delta[near] < rise * (count + 1e-5)
    changed = near[is_changed]
    rise = rise[is_changed]
    is_second = delta[changed] >= rise * (1 + 1e-5)
    theta = np.maximum(delta[changed] / rise - is_second, 0)
    excess = rise**beta * (theta**beta + hurwitz_zeta(-beta, 1 + theta))
    if count == 2:
        excess *= np.where(is_second, -theta, 1 + theta)
    corrected = changed, values[changed]
    values[changed] -= excess
    return SampledWeight(values, corrected, depth)


def _thin_end(mesh: GhostedMesh, values: np.ndarray) -> float:
    """Return what these vertex values fall below in only a small part of the domain."""
    interior = np.flatnonzero(mesh.interior)
    measures = mesh.local.fields["measure"][interior]
    return global_quantile(mesh.comm, values[interior], _THIN_FRACTION, measures)


def _stretch(
    fields: dict[str, np.ndarray],
    hats: csr_matrix,
    spacing: np.ndarray | float,
    is_blended: np.ndarray,
) -> np.ndarray:
    """Return by how much the layer is deepened at each sample of an overlay with levels.

    It follows the spacing that the mesh asks for, since a layer much thinner than the cells would
    extend their ripples, and that of the level below wherever that shows through.
    """
    wanted = hats @ fields[SPACING] / spacing
    fitting = hats @ fields["spacing_for_layer"] / spacing
    stretch = np.clip(wanted, 1 + is_blended, _STRETCHES[-1])
    return np.where(fitting >= 1, np.minimum(stretch, fitting), _STRETCHES[0])


def _layers_by_level(samples: "Samples") -> np.ndarray:
    """Return rows with the start of the core, its ramp and the extension's width, in spacings."""
    mesh = samples.mesh
    fields = mesh.local.fields
    # With levels, the stretch narrows the layer only where that is needed.
    is_too_deep = _thin_end(mesh, fields["spacing_for_layer"]) < mesh.grid.spacing
    if is_too_deep and not samples.overlay.finer:
        return np.array([_NARROW_LAYER])
    # The lattice's error beyond the layer is of lower order, so on fine grids the layer grows.
    # Its edge is then soft, or it would matter where it cuts the ripples that cells leave in A δ^β.
    spacings = samples.overlay.resolution(mesh.lattice)[0]
    across_domain = _thin_end(mesh, fields["thickness"] / spacings)
    # A small level marks a feature such as a corner, where A δ^β varies too fast for a deep layer.
    across = np.minimum(across_domain, [level.region_size for level in samples.overlay.levels])
    growth = np.log2(across / _POINTS_ACROSS_FOR_GROWTH)
    layers = _GROWING_LAYERS_OF_LEVELS if samples.overlay.finer else _GROWING_LAYERS
    return np.transpose([np.interp(growth, range(3), sizes) for sizes in np.transpose(layers)])


def hurwitz_zeta(z: float, q: np.ndarray) -> np.ndarray:
    """Return ζ(z, q) to six digits, for −1 < z < 0 and q ≥ 1, where SciPy's is not defined."""
    far = q + 2
    tail = far / (z - 1) + 1 / 2 + z / (12 * far) - z * (z + 1) * (z + 2) / (720 * far**3)
    return q**-z + (q + 1) ** -z + far**-z * tail

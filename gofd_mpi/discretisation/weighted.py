"""The weighted basis, δ^s times the hat functions of all vertices, and its two corrections.

δ solves −Δδ = 1 with δ = 0 on the boundary, and so is a smooth stand-in for the distance to it.
docs/method.md derives the corrections.
"""

import math
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse import csr_matrix

from gofd_mpi.compiled.geometry import gradients
from gofd_mpi.compiled.quadrature import positive_power
from gofd_mpi.discretisation.basis import Basis, Weights
from gofd_mpi.discretisation.ghosted import GhostedMesh
from gofd_mpi.discretisation.laplace import attach_distance
from gofd_mpi.discretisation.location import hat_arrays
from gofd_mpi.lattice.operator import GridOperator
from gofd_mpi.parallel.collective import global_any, global_quantile

if TYPE_CHECKING:
    from gofd_mpi.discretisation.samples import Samples

# These three are matters of taste. With 3 points across, ∫u on a strip is off by up to a quarter.
POINTS_ACROSS = 12
_POINTS_TIMES_CELLS_ACROSS = 64
_THIN_FRACTION = 0.02  # So much of the domain may be thinner, since corners are thin on any grid.

# A layer is where the core starts, the ramp that it rises over, and the extension's width, all in
# spacings. They are matters of taste, which the accuracy tests hold to their orders.
_NARROW_LAYER = (1.0, 1e-6, 0.7)  # A wider one would reach a thin part's ridge, where δ has a kink.
_GROWING_LAYERS = ((3.0, 1e-6, 2.0), (2.0, 7.0, 2.5), (2.0, 14.0, 3.0))
_POINTS_ACROSS_FOR_GROWTH = 200  # Each doubling beyond this moves on by one of those layers.
_STRETCHES = (
    1 / 3,
    1,
    2,
    4,
)  # With levels, a layer may be scaled by these, and narrow is the first.

_MIN_CORE_NEARBY = 1e-6  # By taste, a smaller share of core is too little to extend from.


class WeightedBasis(Basis):
    """The basis with the solution's own dist^s built in, which raises the order to about 2."""

    turns_grid = shares_unknowns = True
    bytes_per_sample = 50  # This is fitted to measured peaks.

    def __init__(self, s: float) -> None:
        # The inset is a quadratic fit of the θ for which ζ(−s, θ) = 0. A boundary that far from
        # the nearest grid point leaves no first-order error.
        self.s = s
        self.order = min(2, 1 + 2 * s)
        self.inset = 0.5 + 0.3466 * s - 0.0579 * s**2

    def attach(self, mesh: GhostedMesh) -> float:
        attach_distance(mesh)
        local = mesh.local
        fields = mesh.local.fields
        measures = local.patch_measures[: mesh.owned] / (mesh.dim + 1)
        fields["measure"] = mesh.with_ghosts(measures)
        # The fewer the cells across, the sharper the kinks of δ.
        cells_across = np.maximum(fields["thickness"] / fields["measure"] ** (1 / mesh.dim), 2)
        min_points = np.maximum(POINTS_ACROSS, _POINTS_TIMES_CELLS_ACROSS / cells_across)
        fields["spacing_for_layer"] = fields["thickness"] / min_points
        return _thin_end(mesh, fields["thickness"])

    def fields(self, mesh: GhostedMesh) -> dict[str, np.ndarray]:
        return {"delta": mesh.local.fields["delta"]}

    def has_function(self, mesh: GhostedMesh) -> np.ndarray:
        return np.ones(mesh.owned, bool)

    def weigh(
        self,
        mesh: GhostedMesh,
        hats: csr_matrix,
        spacing: np.ndarray | float,
        is_blended: np.ndarray | None,
    ) -> Weights:
        """Return δ^s, corrected so that sums over the samples integrate it.

        Along a grid line whose first point is θ steps from the boundary, Σ (θ + k)^s exceeds ∫ x^s
        by ζ(−s, θ). Left in, that is a first-order error wherever the boundary follows the grid.
        Each line's first point takes it out, on the lines that cross the boundary most steeply.
        """
        s = self.s
        fields = mesh.local.fields
        delta = hats @ fields["delta"]
        depth = hats @ fields["slope"]
        depth *= spacing
        np.divide(delta, np.maximum(depth, 1e-100, out=depth), out=depth)
        weight = positive_power(delta, s)

        near = np.flatnonzero(depth < 2)
        cells = hat_arrays(hats, mesh.dim)[0].take(near, axis=0)
        rise = abs(gradients(mesh.lattice, cells, fields["delta"])).max(axis=0)
        rise *= np.broadcast_to(spacing, len(weight))[near] / mesh.grid.spacing
        is_first = delta[near] < rise * (1 + 1e-5)
        first = near[is_first]
        rise = rise[is_first]
        corrected = first, weight[first]
        weight[first] = -(rise**s) * hurwitz_zeta(-s, 1 + delta[first] / rise)
        stretch = 1.0 if is_blended is None else _stretch(fields, hats, spacing, is_blended)
        return Weights(weight, corrected, depth, stretch)

    def correction(self, operator: GridOperator, samples: "Samples") -> np.ndarray:
        """Return V, which makes the operator right on δ^s near the boundary.

        The true (−Δ)^s δ^s is smooth up to the boundary. The lattice gets it right in the core of
        the domain and wrong in a layer. V replaces the layer's values with those of the core.
        """
        mesh = samples.mesh
        weights = samples.weights
        weight = weights.weight
        depth = np.asarray(weights.depth)
        stretch = weights.stretch
        spacings = samples.overlay.resolution(mesh.lattice)[0]
        start, ramp, width = _layer(_thin_end(mesh, mesh.local.fields["thickness"] / spacings))
        fitting = _thin_end(mesh, mesh.local.fields["spacing_for_layer"])
        if not samples.overlay.finer and fitting < mesh.grid.spacing:
            start, ramp, width = _NARROW_LAYER
        layer = np.flatnonzero(depth < stretch * (start + ramp))
        stretch = np.broadcast_to(stretch, len(weight))[layer]
        rise = np.clip((depth[layer] / stretch - start) / ramp, 0, 1)
        core = np.ones(len(weight))
        core[layer] = rise**2 * (3 - 2 * rise)
        share = 1 - core[layer]
        on_weight = operator.apply(weight)
        on_layer = on_weight[layer]
        on_weight[layer] *= core[layer]

        # A stretched layer needs a wider extension, which is blended from those of a few widths.
        core_values, core_nearby = np.zeros((2, len(layer)))
        for factor, ones in zip(_STRETCHES, np.eye(len(_STRETCHES)), strict=True):
            part = np.interp(stretch, _STRETCHES, ones)
            if global_any(mesh.comm, part):
                smooth = operator.smoother(factor * width)
                core_values += part * smooth(on_weight)[layer]
                core_nearby += part * smooth(core)[layer]

        share[core_nearby < _MIN_CORE_NEARBY] = 0
        extended = np.maximum(core_values / np.maximum(core_nearby, _MIN_CORE_NEARBY), 0)
        correction = core  # Its memory serves again.
        correction[:] = 0
        correction[layer] = share * (extended - on_layer) / weight[layer]
        return correction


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
    wanted, fitting = (hats @ fields[name] / spacing for name in ("spacing", "spacing_for_layer"))
    stretch = np.clip(wanted, 1 + is_blended, _STRETCHES[-1])
    return np.where(fitting >= 1, np.minimum(stretch, fitting), _STRETCHES[0])


def _layer(points_across: float) -> tuple[float, ...]:
    # The lattice's error beyond the layer is of lower order, so on fine grids the layer grows.
    # Its edge is then soft, or it would matter where it cuts the ripples that cells leave in A δ^s.
    growth = math.log2(points_across / _POINTS_ACROSS_FOR_GROWTH)
    return tuple(
        float(np.interp(growth, range(3), sizes)) for sizes in np.transpose(_GROWING_LAYERS)
    )


def hurwitz_zeta(z: float, q: np.ndarray) -> np.ndarray:
    """Return ζ(z, q) to six digits, for −1 < z < 0 and q ≥ 1, where SciPy's is not defined."""
    far = q + 2
    tail = far / (z - 1) + 1 / 2 + z / (12 * far) - z * (z + 1) * (z + 2) / (720 * far**3)
    return q**-z + (q + 1) ** -z + far**-z * tail


BASES = {"linear": Basis, "weighted": WeightedBasis}

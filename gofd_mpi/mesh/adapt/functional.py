"""Huang's functional of equidistribution and alignment, with a barrier on the cells' heights.

Let J be the Jacobian of the map from a cell to its reference cell K̂, Y = J M^(−1/2), and
v = 1/det Y the ratio of the cell's measure in the metric to |K̂|. The cell contributes

    |K̂| (θ v |Y|^(dp) + (1 − 2θ) d^(dp/2) v^(1−p))

Arrays have the cell as their last axis, as in `gofd_mpi.mesh.geometry`.
"""

import math
from collections.abc import Iterator

import numpy as np

from gofd_mpi.mesh.adapt.metric import Metric
from gofd_mpi.mesh.geometry import corner_chunks, heights, scaled_gradients, signed_measures
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.parallel.collective import collective, global_sum

# These are the customary values for Huang's functional.
THETA = 1 / 3
P = 3 / 2

# The logarithmic barrier starts where floor / height reaches this. If smaller, it distorts cells
# well above the floor; if nearer to 1, it is so abrupt that steps must be short.
_BARRIER_ONSET = 0.5
# The barrier's weight relative to the other terms. If larger, heights stay further above the
# floor; if smaller, they press against it and steps must be short.
_BARRIER_WEIGHT = 0.5


class Functional:
    """The functional on meshes with the connectivity of `reference`.

    `floors` are the (m,) lower bounds on the cells' heights, which the reference must satisfy.
    """

    def __init__(self, reference: LocalMesh, floors: np.ndarray) -> None:
        self.reference = reference
        self.floors = floors
        points = reference.points
        cells = reference.cells
        self.measures = signed_measures(points, cells)
        self.onsets = np.maximum(_BARRIER_ONSET, floors / heights(points, cells))

    @collective
    def value(self, points: np.ndarray, metric: Metric) -> float:
        """Return the value, infinite if a cell has inverted or reached its floor."""
        with np.errstate(all="ignore"):
            total = sum(cells.value() for cells in self.pieces(points, metric))
        return global_sum(self.reference.comm, float(total))

    def pieces(self, points: np.ndarray, metric: Metric) -> Iterator["Cells"]:
        """Yield this rank's cells, a chunk at a time."""
        cells = self.reference.cells
        current = corner_chunks(points, cells)
        original = corner_chunks(self.reference.points, cells)
        for (chunk, corners), (_, reference) in zip(current, original, strict=True):
            yield Cells(self, metric, chunk, corners, reference)


class Cells:
    """The terms of the functional on a chunk of the cells, and their derivatives."""

    def __init__(
        self,
        functional: Functional,
        metric: Metric,
        chunk: slice,
        corners: np.ndarray,
        reference: np.ndarray,
    ) -> None:
        self.vertices = functional.reference.cells[chunk]
        dim = len(corners)
        self._dim = dim
        gradients, determinants = scaled_gradients(corners)
        self._gradients = gradients / determinants
        self._jacobian = np.einsum("ikc,jkc->ijc", reference - reference[:, :1], self._gradients)
        self._weights = abs(functional.measures[chunk])
        self._measure_ratio = determinants / (math.factorial(dim) * functional.measures[chunk])

        self._slopes = metric.distance.slopes[:, chunk]
        outer = self._slopes[:, None] * self._slopes
        self._across = outer / np.maximum(np.trace(outer), 1e-100)
        self._stretches, self._rates = metric.stretches(chunk, corners.mean(axis=1))
        self._y = _product(self._jacobian, self._tensor(1 / self._stretches))
        self._trace = (self._y**2).sum(axis=(0, 1))
        volume = self._measure_ratio * self._stretches[0] * self._stretches[1] ** (dim - 1)
        q = dim * P / 2
        self._alignment = self._weights * THETA * volume * self._trace**q
        self._equidistribution = self._weights * (1 - 2 * THETA) * dim**q * volume ** (1 - P)

        # Altitude k is 1/|∇λ_k|. The barrier is −log(1 − t) − t, where the depth t runs from 0 at
        # the onset to 1 at the floor.
        self._inverse_altitudes = np.sqrt((self._gradients**2).sum(axis=0))
        onsets = functional.onsets[chunk]
        self._depth_rates = functional.floors[chunk] * self._inverse_altitudes / (1 - onsets)
        self._depths = np.maximum(self._depth_rates - onsets / (1 - onsets), 0)
        self._barrier = _BARRIER_WEIGHT * dim**q * self._weights

    def value(self) -> float:
        """Return the sum over these cells."""
        if not ((self._measure_ratio > 0).all() and (self._depths < 1).all()):
            return np.inf
        barrier = -self._barrier * (np.log1p(-self._depths) + self._depths).sum(axis=0)
        return (self._alignment + self._equidistribution + barrier).sum()

    def derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradient, as [corner, axis, cell], and R, as [row, corner, axis, cell].

        RᵀR is the Gauss–Newton part of the Hessian: the second derivatives by Y, by log v and by
        the depths, with these taken as linear in the corners.
        """
        dim = self._dim
        q = dim * P / 2
        gradients = self._gradients.transpose(1, 0, 2)
        d_distance = self._slopes / (dim + 1)
        d_volume = gradients + (self._rates[0] + (dim - 1) * self._rates[1]) * d_distance

        stretched = _product(self._tensor(1 / self._stretches), self._gradients)
        y_rate = _product(self._jacobian, self._tensor(self._rates / self._stretches))
        d_y = -self._jacobian[:, None, None] * stretched[:, :, None]
        d_y -= y_rate[:, :, None, None] * d_distance
        d_y = d_y.reshape(dim**2, *gradients.shape) / np.sqrt(self._trace)
        direction = self._y.reshape(dim**2, -1) / np.sqrt(self._trace)
        d_norm = np.einsum("rc,rkac->kac", direction, d_y)
        d_y += (math.sqrt(2 * q - 1) - 1) * direction[:, None, None] * d_norm

        normals = gradients / self._inverse_altitudes[:, None]
        d_depths = np.einsum("fac,kac->fkc", normals, gradients)[:, :, None] * normals[:, None]
        d_depths *= (-self._depth_rates * (self._depths > 0) / (1 - self._depths))[:, None, None]

        gradient = (
            (self._alignment + (1 - P) * self._equidistribution) * d_volume
            + 2 * q * self._alignment * d_norm
            + self._barrier * np.einsum("fc,fkac->kac", self._depths, d_depths)
        )
        rows = [
            np.sqrt(2 * q * self._alignment) * d_y,
            np.sqrt(P * (P - 1) * self._equidistribution) * d_volume[None],
            np.sqrt(self._barrier) * d_depths,
        ]
        return gradient, np.concatenate(rows)

    def _tensor(self, eigenvalues: np.ndarray) -> np.ndarray:
        """Return the matrices with these eigenvalues across and along the boundary."""
        across, along = eigenvalues
        return along * np.eye(self._dim)[..., None] + (across - along) * self._across


def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("ijc,jkc->ikc", left, right)

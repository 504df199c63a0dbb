"""An approximate inverse of the nested operator, with one band of wavelengths on each level.

It makes the operator's two sweeps, with `BandedInverse` on level 0 and a high-pass filter on each
box. Long waves must vanish at the boundary as the solution does, or their energy there grows with
every level. So the sweeps act on u / dist^p, and each level divides by the same power of a distance
that is blurred to its own spacing. Each level is also damped where c outweighs its band.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from gofd_mpi.discretisation.samples import Samples
from gofd_mpi.lattice.nested import LocalPatch, NestedOperator
from gofd_mpi.lattice.patch_operator import Filter, laplacian_symbol
from gofd_mpi.parallel.collective import collective, global_any, global_min
from gofd_mpi.solvers.preconditioners.bands import BandedInverse

# These are fitted by a simplex search to the iterations on graded disks and L-shapes at s = 0.9.
# They change only the number of iterations.
_POWER = 0.7  # p is this multiple of the operator's boundary exponent.
# The distance is blurred to √(dist² + (b h)²), with these b at the samples and on the levels.
_SAMPLE_BLUR = 0.8
_LEVEL_BLUR = 0.5
# A box's filter is gain · (1 − exp(−sharpness ℓ)) / (m((ℓ + screening) / h²) + c), where m is the
# operator's symbol and ℓ that of the five-point Laplacian.
_SCREENING = 1.0
_SHARPNESS = 2.0
_GAIN = 0.7


@collective
class MultilevelInverse:
    """The inverse on the samples of an overlay with levels."""

    # The masks take all of c into account.
    left_out = 0.0
    diagonal = np.inf

    def __init__(self, nested: NestedOperator, samples: Samples) -> None:
        self.comm = nested.comm
        self._nested = nested
        self._operator = nested.base.operator
        unit = nested.base.grid.spacing

        def fade(distance: np.ndarray, blur: np.ndarray | float) -> np.ndarray:
            return (np.hypot(distance, blur) / unit) ** (_POWER * self._operator.boundary_exponent)

        distance = np.asarray(samples.distance)
        self._fade = fade(distance, _SAMPLE_BLUR * samples.blended_spacing())
        on_base, on_patches = nested.blurred(distance)
        self._base_fade = 1 / fade(on_base, _LEVEL_BLUR * unit)
        self._fades = [
            1 / fade(blurred, _LEVEL_BLUR * patch.spacing)
            for blurred, patch in zip(on_patches, nested.patches, strict=True)
        ]
        self._base = BandedInverse(nested.base, on_base / unit)

    def set_reaction(self, reaction: np.ndarray | float) -> None:
        """Make the bands for this c ≥ 0 at the samples."""
        nested = self._nested
        base = self._base
        shift = global_min(self.comm, np.atleast_1d(reaction))
        base_c: np.ndarray | float = 0.0
        excess_c: Sequence[np.ndarray | float] = [0.0] * len(nested.patches)
        if global_any(self.comm, reaction != shift):
            base_c, excess_c = nested.blurred(np.asarray(reaction - shift))
        base.set_reaction(base_c + shift)
        self.bytes_sent = base.bytes_sent + nested.bytes_sent - nested.base.bytes_sent
        self._base_mask = self._base_fade / np.sqrt(1 + base.left_out)
        self._masks = {
            patch: fade / np.sqrt(1 + c / (self._operator.rate(patch.spacing) + shift))
            if np.ndim(c)
            else fade
            for patch, fade, c in zip(nested.patches, self._fades, excess_c, strict=True)
        }
        self._filters = {
            key: Filter.of_symbol(partial(self._band, key[0], shift), key[1])
            for key in {(patch.spacing, patch.periods) for patch in nested.patches}
        }

    def apply(self, values: np.ndarray) -> np.ndarray:
        """Return the approximate inverse times `values`, which are spoiled."""
        values *= self._fade
        result = self._nested.sweep(values, self._on_base, self._on_patch)
        result *= self._fade
        return result

    def _band(self, spacing: float, shift: float, frequencies: list[np.ndarray]) -> np.ndarray:
        laplacian = laplacian_symbol(frequencies)
        eigenvalues = self._operator.symbol((laplacian + _SCREENING) / spacing**2) + shift
        return -_GAIN * np.expm1(-_SHARPNESS * laplacian) / eigenvalues

    def _on_base(self, values: np.ndarray) -> np.ndarray:
        values *= self._base_mask
        result = self._base.apply(values)
        result *= self._base_mask
        return result

    def _on_patch(self, patch: LocalPatch) -> None:
        mask = self._masks[patch]
        band = self._filters[patch.spacing, patch.periods]
        patch.values *= mask
        np.multiply(band(patch.values), mask, out=patch.values)

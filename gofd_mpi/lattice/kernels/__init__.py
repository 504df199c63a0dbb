"""Five ways to get T, the Fourier coefficients of ψ(ξ) = (Σ 4 sin²(ξ_i/2))^s.

Choosing a kernel loads neither NumPy nor MPI; computing one does.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import count
from typing import TYPE_CHECKING

from gofd_mpi.common import arguments
from gofd_mpi.common.messages import option
from gofd_mpi.errors import InputError

if TYPE_CHECKING:
    import numpy as np

    from gofd_mpi.operators.base import Operator
    from gofd_mpi.parallel.runtime import MPI

KERNELS = ("exact", "fft", "nufft", "spectral", "modified-spectral")

_SAMPLED = ("fft", "nufft", "modified-spectral")

# The fft kernel takes this many samples of ψ by default, by dimension. More would take over a
# second, and fewer would raise its aliasing error.
_CHEAP_FOR_FFT = {1: 2**23, 2: 2**26, 3: 2**27}
# The other two kernels resolve ψ's cusp, so their errors fall as 1/M² whatever s is.
_ENOUGH_FOR_OTHERS = {1: 2**14, 2: 2**24, 3: 2**27}
# These bound the fft kernel's samples for each grid point. Below the minimum its periodic images
# come too close on large grids; the maximum keeps small grids quick.
_MIN_OVERSAMPLING = {1: 16, 2: 64, 3: 64}
_MAX_OVERSAMPLING = 4096


@dataclass(frozen=True)
class Kernel:
    """A way to get T, with the paper's M (`points`) and n_G (`gauss_points`)."""

    name: str = "exact"
    points: int | None = None
    gauss_points: int = 64

    def __post_init__(self) -> None:
        arguments.choice("kernel", self.name, KERNELS)
        gauss_points = arguments.integer("gauss_points", self.gauss_points, 1, 1024)
        object.__setattr__(self, "gauss_points", gauss_points)
        if self.points is None:
            return
        if self.name not in _SAMPLED:
            raise InputError(
                f"{option('kernel_points')} applies only to the kernels {', '.join(_SAMPLED)}, "
                f"not to {self.name}"
            )
        object.__setattr__(self, "points", arguments.integer("kernel_points", self.points, 2))

    def slab(self, operator: Operator, shape: Sequence[int], comm: MPI.Comm) -> np.ndarray:
        """Return T_p for p_0 in ``share(shape[0], comm)`` and all other p_i < shape[i].

        All ranks of `comm` must make this call.
        """
        if self.name == "exact":
            from gofd_mpi.parallel.collective import share

            return self.block(operator, [share(shape[0], comm), *map(range, shape[1:])], max(shape))

        from gofd_mpi.lattice.kernels import quadrature, spectral

        s = self.power_of(operator)
        if self.name == "spectral":
            return spectral.slab(s, shape, self.gauss_points, comm)
        points = axis_points(self.name, self.points, shape)
        values = quadrature.slab(self.name, s, shape, points, comm)
        if self.name == "modified-spectral":
            values += spectral.slab(s, shape, self.gauss_points, comm)
        return values

    def block(self, operator: Operator, offsets: Sequence[range], reach: int) -> np.ndarray:
        """Return the exact kernel on one range of offsets per axis. All are below `reach`."""
        from gofd_mpi.lattice.kernels import exact

        s = self.power_of(operator)
        if len(offsets) == 1:
            return exact.closed_form(s, offsets[0])
        return exact.heat_integral(s, offsets, reach)

    def power_of(self, operator: Operator) -> float:
        """Return the power s of the Laplacian that an operator is, and refuse any other."""
        from gofd_mpi.operators.fractional import Riesz

        if not isinstance(operator, Riesz):
            raise InputError(f"the {self.name} kernel is for (−Δ)^s only, not for {operator}")
        return operator.s

    def points_for(self, shape: Sequence[int]) -> int | None:
        """Return the M in use, or None for a kernel that has none. Refuse one that is too small.

        On a long thin grid the default is smaller on the short axes than this.
        """
        return max(axis_points(self.name, self.points, shape)) if self.name in _SAMPLED else None

    def peak_bytes(self, shape: Sequence[int], ranks: int) -> float:
        """Estimate the peak bytes of a rank during `slab`, with the result."""
        if self.name == "exact":
            from gofd_mpi.lattice.kernels import exact

            return exact.peak_bytes(shape, ranks)

        from gofd_mpi.lattice.kernels import quadrature, spectral

        size = spectral.peak_bytes(shape, ranks) if self.name.endswith("spectral") else 0.0
        if self.name in _SAMPLED:
            # The planner also sizes grids that it will not use, for which M may be too small.
            points = self.points and max(self.points, *shape)
            size += quadrature.peak_bytes(shape, axis_points(self.name, points, shape), ranks)
        return size


def axis_points(name: str, points: int | None, shape: Sequence[int]) -> list[int]:
    """Return M for each axis: `points`, or else a default that follows the grid."""
    dim = len(shape)
    size = math.prod(shape)
    if points is not None:
        if points < max(shape):
            raise InputError(
                f"{option('kernel_points')} = {points} is too small for a grid of "
                f"{' × '.join(map(str, shape))} points. Give at least {max(shape)}, "
                "or leave it out"
            )
        return [points] * dim
    if name != "fft":
        return _spread(max(_ENOUGH_FOR_OTHERS[dim], 4**dim * size), [3 * n for n in shape])
    # The rule makes the domain repeat every M points, so its error follows samples / size.
    cheap = min(_CHEAP_FOR_FFT[dim], _MAX_OVERSAMPLING * size)
    return _spread(max(cheap, _MIN_OVERSAMPLING[dim] * size), [2 * n for n in shape])


def _spread(samples: int, minimum: Sequence[int]) -> list[int]:
    """Return lengths, as equal as `minimum` allows, whose product just reaches `samples`."""
    lengths = [next(m for m in map(_fast_length, count()) if m >= n) for n in minimum]
    trials = ([max(common, m) for m in lengths] for common in map(_fast_length, count()))
    return next(trial for trial in trials if math.prod(trial) >= samples)


def _fast_length(index: int) -> int:
    """Return a term of 4, 5, 6, 7, 8, 10, 12, 14, 16, 20, …"""
    return (4 + index % 4) << (index // 4)

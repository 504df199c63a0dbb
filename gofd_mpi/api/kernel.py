"""The entries of the lattice operator, for users who want them as an array."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from gofd_mpi.common import arguments
from gofd_mpi.errors import InputError
from gofd_mpi.lattice.kernels import Kernel
from gofd_mpi.operators.fractional import Riesz
from gofd_mpi.parallel.memory import MemoryLimit
from gofd_mpi.parallel.runtime import MPI


def stiffness(
    s: float,
    shape: int | Sequence[int],
    kernel: str = "exact",
    kernel_points: int | None = None,
    *,
    gauss_points: int = 64,
) -> np.ndarray:
    """Return T_p for 0 ≤ p_i < shape[i], computed on the calling rank alone.

    On a grid of spacing h, (−Δ)^s u at point j is about h^(−2s) Σ_k T_(j−k) u_k.
    T is even on each axis.

    Parameters
    ----------
    s : float
        The order lies between 0 and 1.
    shape : int, or one to three ints
        The number of entries along each axis.
    kernel : {"exact", "fft", "nufft", "spectral", "modified-spectral"}
        This names the way to compute them. All but the first are the paper's approximations.
    kernel_points : int, optional
        This is M, the points on each axis for "fft", "nufft" and "modified-spectral": at least
        ``max(shape)``. The default follows the shape.
    gauss_points : int
        This is n_G, the points in each interval for "spectral" and "modified-spectral".

    Returns
    -------
    array
        It has the given shape.

    Examples
    --------
    >>> gofd.stiffness(0.5, 3).round(4)
    array([ 1.2732, -0.4244, -0.0849])
    """
    operator = Riesz(arguments.fractional_order(s))
    lengths = _lengths(shape)
    method = Kernel(kernel, kernel_points, gauss_points)
    MemoryLimit.of(MPI.COMM_SELF).require(
        method.peak_bytes(lengths, 1),
        f"the {kernel} kernel with {' × '.join(map(str, lengths))} entries",
        "Ask for a smaller shape" + " or fewer kernel_points" * (kernel_points is not None),
    )
    return method.slab(operator, lengths, MPI.COMM_SELF)


def _lengths(shape: object) -> list[int]:
    plain = shape.tolist() if isinstance(shape, np.ndarray) else shape
    lengths = plain if isinstance(plain, Sequence) and not isinstance(plain, str) else [plain]
    if not 1 <= len(lengths) <= 3:
        raise InputError(f"shape must have 1, 2 or 3 entries, not {len(lengths)}")
    return [arguments.integer("each entry of shape", length, 1) for length in lengths]

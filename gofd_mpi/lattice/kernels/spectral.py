"""The Fourier transform of |ξ|^(2s) on the ball with the volume of (−π, π)^d.

With R its radius and w the mean of a plane wave over a sphere, the entry at ρ = |p| is

    d R^(2s) ρ^(−d−2s) ∫₀^ρ u^(d+2s−1) w(Ru) du.

The integral is summed from one distinct ρ to the next, and each rank takes a range of them.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from gofd_mpi.parallel.collective import collective, fail_together, share
from gofd_mpi.parallel.routing import Route
from gofd_mpi.parallel.runtime import MPI

# Quadrature nodes per batch, which trades the memory of temporaries against Python's overhead.
_NODES_AT_ONCE = 2**16
# The oversampling of the sample sort in `_owners`. More balances better, but all ranks gather more.
_SAMPLES_PER_CUT = 8


@collective
def slab(s: float, shape: Sequence[int], gauss_points: int, comm: MPI.Comm) -> np.ndarray:
    """Return this rank's rows of the spectral kernel."""
    rows = share(shape[0], comm)
    with fail_together(comm):
        across = np.square(np.indices(shape[1:], np.int64)).sum(axis=0)
        across, columns = np.unique(across.ravel(), return_inverse=True)
        table = np.arange(rows.start, rows.stop, dtype=np.int64)[:, None] ** 2 + across
        squares, places = np.unique(table.ravel(), return_inverse=True)
    route = Route(comm, _owners(squares, comm))
    owned, copies = np.unique(route.forward(squares), return_inverse=True)
    entries = _entries(s, len(shape), owned, gauss_points, comm)
    values = route.backward(entries[copies])
    del entries
    with fail_together(comm):
        values = values[places].reshape(table.shape).take(columns, axis=1)
    return values.reshape(len(rows), *shape[1:])


def peak_bytes(shape: Sequence[int], ranks: int) -> float:
    """Estimate a rank's peak memory during `slab`.

    The coefficients are allowances, not fitted to measurements.
    """
    entries = math.ceil(shape[0] / ranks) * math.prod(shape[1:])
    radii = min(entries, sum(n * n for n in shape))
    return 60.0 * (entries + radii) + 2**23


def _owners(squares: np.ndarray, comm: MPI.Comm) -> np.ndarray:
    """Return the owner of each of this rank's sorted numbers, by the splitters of a sample sort."""
    samples = squares[:: max(1, len(squares) // (_SAMPLES_PER_CUT * comm.size))]
    samples = np.unique(np.concatenate(comm.allgather(samples)))
    cuts = samples[np.arange(1, comm.size) * len(samples) // comm.size]
    return np.searchsorted(cuts, squares, side="right")


def _entries(
    s: float, dim: int, squares: np.ndarray, gauss_points: int, comm: MPI.Comm
) -> np.ndarray:
    """Return the entries at values of |p|², which are sorted within and across the ranks."""
    power = dim + 2 * s
    previous = max([0, *comm.allgather(squares.max(initial=0))[: comm.rank]])
    radii = np.sqrt(np.r_[previous, squares])
    starts = radii[:-1, None]
    widths = np.diff(radii)[:, None]
    pieces = np.empty(len(squares))
    nodes, weights = special.roots_sh_legendre(gauss_points)
    step = _NODES_AT_ONCE // gauss_points
    for first in range(0, len(pieces), step):
        start = starts[first : first + step]
        width = widths[first : first + step]
        beyond = width * nodes
        integrand = (start + beyond) ** (power - 1) * _mean_wave(dim, start, beyond)
        pieces[first : first + step] = width[:, 0] * (integrand @ weights)
    # The factor u^(d+2s−1) is not smooth at 0, so (0, 1) gets a Gauss–Jacobi rule.
    nodes, weights = special.roots_jacobi(gauss_points, 0, power - 1)
    pieces[squares == 1] = _mean_wave(dim, 0, (nodes + 1) / 2) @ weights / 2**power

    integrals = np.cumsum(pieces) + (comm.exscan(pieces.sum()) or 0)
    values = integrals / np.maximum(radii[1:], 1) ** power
    values[squares == 0] = 1 / power
    return dim * _ball_radius(dim) ** (2 * s) * values


def _ball_radius(dim: int) -> float:
    return 2 * math.sqrt(math.pi) * math.gamma(dim / 2 + 1) ** (1 / dim)


def _mean_wave(dim: int, start: np.ndarray | float, beyond: np.ndarray) -> np.ndarray:
    """Return w(Ru) at u = start + beyond."""
    if dim == 1:  # Dropping whole periods keeps the phase accurate on very long grids.
        return np.cos(np.pi * (start % 2 + beyond))
    phase = _ball_radius(dim) * (start + beyond)
    return special.j0(phase) if dim == 2 else np.sinc(phase / np.pi)

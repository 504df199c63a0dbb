"""Fourier coefficients of ψ by a product of 1D rules, streamed and shared among the ranks.

ψ is even on each axis, so only one octant is sampled. Each rank takes some planes across the
longest axis, and reduces each line to the wanted coefficients as soon as it is sampled.

A rule approximates 1/(2π) ∫ f(ξ) cos(pξ) dξ over (−π, π), for even f, from samples at its `nodes`
in [0, π]. It works best on about `batch` samples at a time.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from mpi4py_fft import fftw
from mpi4py_fft.pencil import Pencil

from gofd_mpi.parallel.collective import collective, fail_together, share
from gofd_mpi.parallel.runtime import MPI

# The block sizes of `ClusteredRule`'s cosine matrices. Like each rule's `batch`, they trade the
# memory of temporaries against Python's overhead.
_OFFSETS_AT_ONCE = 256
_NODES_AT_ONCE = 512


class UniformRule:
    """The trapezoidal rule on the M equally spaced nodes ξ_j = π(2j/M − 1).

    This is a DCT-I of the samples in [0, π]. It runs as a real FFT of each line and its mirror
    image, which allows an odd M and takes half the time of FFTW's own, unvectorised DCT-I.
    """

    batch = 2**15

    def __init__(self, points: int) -> None:
        self.nodes = np.pi * (points - 2 * np.arange(points // 2 + 1)) / points
        period = fftw.aligned((max(1, self.batch // len(self.nodes)), points), dtype=float)
        # The plan is freed with this object. Calling its destroy() would free it twice.
        self._plan = fftw.rfftn(period, axes=(1,), flags=(fftw.FFTW_ESTIMATE,))
        period[:] = 0

    def __call__(self, lines: np.ndarray, offsets: range) -> np.ndarray:
        """Turn (k, nodes) samples into (k, offsets) coefficients, for offsets below M."""
        period = self._plan.input_array
        half = len(self.nodes)
        step, points = period.shape
        p = np.arange(offsets.start, offsets.stop)
        # Offset p > M/2 aliases to M − p. If there is none such, a slice is much faster.
        folded = offsets.stop > half
        aliases = np.minimum(p, points - p) if folded else slice(offsets.start, offsets.stop)
        values = np.empty((len(lines), len(p)))
        for start in range(0, len(lines), step):
            part = lines[start : start + step]
            period[: len(part), :half] = part
            period[: len(part), half:] = part[:, points - half : 0 : -1]
            values[start : start + step] = self._plan().real[: len(part), aliases]
        values *= np.where(p & 1, -1 / points, 1 / points)
        return values


class ClusteredRule:
    """The trapezoidal rule on the M + 1 nodes ξ_j = ±π(2j/M − 1)², which cluster at ψ's cusp.

    It forms the sum that a non-uniform FFT approximates, as products with cosine matrices.
    """

    batch = 2**20

    def __init__(self, points: int) -> None:
        self.nodes = np.pi * ((points - 2 * np.arange(points // 2 + 1)) / points) ** 2
        # A weight is half the gap between a node's neighbours, once for ξ and once for −ξ.
        mirrored = -self.nodes[-1 if points % 2 else -2]
        neighbours = np.r_[np.pi, self.nodes, mirrored]
        self._weights = (neighbours[:-2] - neighbours[2:]) / (2 * np.pi)
        if points % 2 == 0:
            self._weights[-1] /= 2  # ξ = 0 is its own mirror image.

    def __call__(self, lines: np.ndarray, offsets: range) -> np.ndarray:
        """Turn (k, nodes) samples into (k, offsets) coefficients."""
        # With p = coarse + fine, the angle-sum formula needs far fewer cosines than (nodes, p).
        coarse = np.arange(offsets.start, offsets.stop, _OFFSETS_AT_ONCE)
        fine = np.arange(min(len(offsets), _OFFSETS_AT_ONCE))
        terms: list[tuple[np.ufunc, int]] = [(np.cos, 1)]
        if coarse.any():
            terms.append((np.sin, -1))
        values = np.zeros((len(lines) * len(coarse), len(fine)))
        for start in range(0, len(self.nodes), _NODES_AT_ONCE):
            part = slice(start, start + _NODES_AT_ONCE)
            nodes = self.nodes[part]
            weights = self._weights[part]
            for wave, sign in terms:
                shifted = lines[:, None, part] * (sign * weights * wave(np.outer(coarse, nodes)))
                values += shifted.reshape(-1, len(nodes)) @ wave(np.outer(nodes, fine))
        return values.reshape(len(lines), len(coarse) * len(fine))[:, : len(offsets)]


Rule = UniformRule | ClusteredRule


@collective
def slab(
    name: str, s: float, shape: Sequence[int], points: Sequence[int], comm: MPI.Comm
) -> np.ndarray:
    """Return this rank's rows of the coefficients of ψ, less |ξ|^(2s) for the modified kernel."""
    make_rule = ClusteredRule if name == "nufft" else UniformRule
    without_cusp = name == "modified-spectral"

    def squares(nodes: np.ndarray) -> np.ndarray:
        """Return one axis's terms of the sums: 4 sin²(ξ/2), and ξ² for the modified kernel."""
        terms = [2 * np.sin(nodes / 2)]
        if without_cusp:
            terms.append(nodes)
        return np.stack(terms) ** 2

    def symbol(sums: np.ndarray) -> np.ndarray:
        sums **= s
        return sums[0] - sums[1] if without_cusp else sums[0]

    with fail_together(comm):
        rules: list[Rule] = [make_rule(m) for m in points]
        if len(shape) == 1:
            return rules[0](symbol(squares(rules[0].nodes))[None], share(shape[0], comm))[0]

    last = _last_axis(shape)
    rule = rules[last]
    with fail_together(comm):
        own_nodes = share(len(rule.nodes), comm)
        others = [(r, squares(r.nodes), n) for r, n in zip(rules, shape, strict=True)]
        del others[last]
        values = _sample_and_reduce(
            symbol, squares(rule.nodes[own_nodes.start : own_nodes.stop]), others
        )
    values = _transpose(values, len(rule.nodes), comm)
    with fail_together(comm):
        values = _reduce(rule, values, shape[last])
    if last == 0:
        values = _transpose(values, shape[1], comm)
    return np.ascontiguousarray(np.moveaxis(values, 1, max(last, 1)))


def peak_bytes(shape: Sequence[int], points: Sequence[int], ranks: int) -> float:
    """Estimate a rank's peak memory during `slab`, with M = `points` on the axes.

    The coefficients are allowances, not fitted to measurements.
    """
    lines = 56.0 * sum(points) + 2**25
    if len(shape) == 1:
        return lines + 32.0 * shape[0] / ranks
    last = _last_axis(shape)
    across = [n for axis, n in enumerate(shape) if axis != last]
    length = max(points[last] // 2 + 1, shape[last])
    held = max(math.ceil(length / ranks) * across[0], length * math.ceil(across[0] / ranks))
    plane = max(m for axis, m in enumerate(points) if axis != last) / 2
    return lines + (20.0 * held + 24.0 * plane) * math.prod(across[1:])


def _last_axis(shape: Sequence[int]) -> int:
    """Return the longest axis. Any but axis 0 saves a transpose."""
    return max(range(len(shape)), key=lambda axis: (shape[axis], axis))


def _sample_and_reduce(
    symbol: Callable[[np.ndarray], np.ndarray],
    sums: np.ndarray,
    axes: Sequence[tuple[Rule, np.ndarray, int]],
) -> np.ndarray:
    """Return the (k, *counts) coefficients along `axes`, each a rule, its squares and a count.

    `sums`, (terms, k), holds the sums of the squares over the other axes, at k points.
    """
    if not axes:
        return symbol(sums)
    rule, squares, count = axes[0]
    deeper = axes[1:]
    rest = [n for _, _, n in deeper]
    values = np.empty((sums.shape[1], count, *rest))
    step = max(1, rule.batch // (len(rule.nodes) * math.prod(rest)))
    for start in range(0, len(values), step):
        grid = sums[:, start : start + step, None] + squares[:, None]
        samples = _sample_and_reduce(symbol, grid.reshape(len(sums), -1), deeper)
        values[start : start + step] = _reduce(rule, samples.reshape(*grid.shape[1:], *rest), count)
    return values


def _reduce(rule: Rule, samples: np.ndarray, count: int) -> np.ndarray:
    """Turn (k, nodes, ...) samples into (k, count, ...) coefficients."""
    lines = np.moveaxis(samples, 1, -1)
    values = np.empty((*lines.shape[:-1], count))
    step = max(1, rule.batch // math.prod(lines.shape[1:]))
    for start in range(0, len(lines), step):
        part = lines[start : start + step].reshape(-1, len(rule.nodes))
        values[start : start + step].reshape(-1, count)[:] = rule(part, range(count))
    return np.moveaxis(values, -1, 1)


def _transpose(values: np.ndarray, rows: int, comm: MPI.Comm) -> np.ndarray:
    """Swap the first two axes of an array whose `rows` are shared among the ranks."""
    if comm.size == 1:
        return values.swapaxes(0, 1)
    _, columns, *rest = values.shape
    # A pencil must give each rank at least one row.
    source = Pencil([comm], (max(rows, comm.size), max(columns, comm.size), *rest), axis=1)
    target = source.pencil(0)
    with fail_together(comm):
        arrived = np.empty(target.subshape)
        if values.shape != source.subshape:
            unpadded = values
            values = np.zeros(source.subshape)
            values[: len(unpadded), :columns] = unpadded
        values = np.ascontiguousarray(values)
    transfer = source.transfer(target, float)
    transfer.forward(values, arrived)
    transfer.destroy()
    return arrived[:rows, : len(share(columns, comm))].swapaxes(0, 1)

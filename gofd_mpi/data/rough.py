"""Data on a discretisation: sampled where they are smooth, and integrated where they are not.

docs/method.md explains the split.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np

from gofd_mpi.common.messages import Concern, Diagnostic, option
from gofd_mpi.common.rows import scramble
from gofd_mpi.data.density import Density, Detail, Features
from gofd_mpi.discretisation.discretise import Discretisation
from gofd_mpi.integration import rules
from gofd_mpi.integration.adaptive import Integrals, Region, integrate
from gofd_mpi.integration.gauges import Gauge
from gofd_mpi.mesh.function import graded_rule
from gofd_mpi.mesh.geometry import signed_measures
from gofd_mpi.parallel.collective import (
    collective,
    fail_together,
    global_any,
    global_max,
    global_sum,
)

# A cell's integral has this relative error, times √(its size over the domain's). A larger error
# would show in u, and a smaller one costs pieces along every jump.
_TOLERANCE = 0.01
# One integration may use this many pieces, and this many more for each cell. A smaller budget warns
# of data that it could have resolved, and a larger one takes longer to give up.
_PIECES = 2**20
_PIECES_PER_CELL = 2
_MAX_ERROR = 0.01  # A larger relative error of the whole integral gets a warning.
# A sample with this fraction of all the sampled mass may have hit a narrow peak. It is left out of
# the data's mean size, or the peak would hide all smaller features.
_OUTLIER = 0.103
# A boundary cell is sampled if the data vary on it by at most this multiple of their mean size.
# Lower values integrate data like dist^s, and so lose the cancellation with the operator's error.
_MILD_SPREAD = 3
# A spike in u spans this many rings of cells, and this many means around vertices flatten it. With
# fewer, a part of the spike's integral stays uncorrected.
_SPIKE_RINGS = 3
_SPIKE_SMOOTHINGS = 4
# A hat is not corrected if its samples miss its integral by this fraction, as that would be noise.
_MAX_SAMPLING_ERROR = 0.5
# The mean size of c counts as at most this multiple of the grid's diagonal. Without the cap, a wall
# of huge c would hide a smaller feature elsewhere.
_STRONG_REACTION = 10

# Samples miss a kink by a fraction of the hat's mass. In 1D that is at most ⅛ of the step over the
# square of their number, and a step shows as a sixth of itself in a vertex's mean.
_KINK_ERROR = 6 / 8


class Integrand(Protocol):
    """A function whose variation on a simplex can be gauged."""

    @property
    def name(self) -> str: ...

    def gauge(self, dim: int, t: float, cells: float) -> Gauge: ...


class _Rough(NamedTuple):
    """The vertices of rough cells, as the values of ψ, and the integrals on all their cells."""

    psi: np.ndarray
    vertices: np.ndarray
    region: Region
    moments: np.ndarray
    detail: Detail
    features: Features
    mass: float
    error: float


def integration_warnings(name: str, error: float, mass: float) -> tuple[Diagnostic, ...]:
    """Return a warning if the integral of the data of this name has too large an error."""
    if error <= _MAX_ERROR * mass:
        return ()
    if math.isinf(error):
        text = f"{name} does not seem to be integrable, so the result may mean nothing; bound it"
    else:
        amount = f"{error / mass:.0%}" if error < mass else "all"
        text = (
            f"the budget for integrating {name} ended with a possible error of {amount} of its "
            f"mass; widen its finest features, or use a finer mesh ({option('refine')})"
        )
    return (Diagnostic(Concern.ACCURACY, text),)


def _features(found: Integrals, detail: Detail) -> Features:
    """Return the features on the rough cells, which have this detail."""
    masses, squares = found.excess[found.is_rough].transpose(2, 0, 1)
    cell, part = np.nonzero((squares > 0) & np.isfinite(squares))
    masses = masses[cell, part]
    volumes = masses / (squares[cell, part] / masses)
    backgrounds = found.medians[found.is_rough][cell]
    return Features(masses, volumes, backgrounds, *(column[cell] for column in detail[1:]))


@collective
class Integrator:
    """Finds where data are too rough for the samples of a space, and integrates them there."""

    def __init__(self, discretisation: Discretisation) -> None:
        self.comm = discretisation.comm
        self._operator = discretisation.operator
        self._num_cells = discretisation.input_mesh.num_cells
        self._space = discretisation.space
        self._samples = discretisation.samples
        self._mesh = discretisation.space.mesh
        self._reserve = discretisation.budget.ledger.reserve

    def density(self, f: Integrand, values: np.ndarray, t: float = 0.0) -> Density:
        """Return f ready to be loaded, given its `values` at the samples."""
        gauge = self._gauge(f, t)
        rough, diagnostics = self._find(f.name, gauge, values, 1, np.inf)
        if rough is None:
            return Density(values, diagnostics=diagnostics)
        # The samples keep a background, because their errors on it cancel those of the operator.
        background = rough.psi * self._background(gauge, rough)
        loads = rough.moments @ rough.psi[rough.vertices, None]
        loads -= (
            self._weight_moments(rough.vertices, rough.region) @ background[rough.vertices, None]
        )
        hats = self._samples.hats
        values = values * np.maximum(1 - hats @ rough.psi, 0) + hats @ background
        error = (rough.error + self._kink_error(rough.psi, values, background)) / rough.mass
        return Density(values, self._assemble(rough, loads), rough.detail, diagnostics, error)

    def conserving(self, values: np.ndarray, loads: np.ndarray) -> np.ndarray:
        """Return a solution's values at the vertices, such that its spikes keep their integral.

        The system keeps the sum over the samples, which misses a single hat function's integral by
        a few percent. That cancels in a smooth solution, but not in a spike at these `loads`.
        """
        mesh = self._mesh
        samples = self._samples
        cells = self._mesh.local.cells
        is_near = mesh.with_ghosts(abs(loads)) > 0
        for _ in range(_SPIKE_RINGS):
            is_near = self._marked(cells[is_near[cells.T].any(axis=0)]) > 0
        # An owner has all the cells around its vertex, though it may not answer for them.
        cells, region = self._region(cells[is_near[cells.T].any(axis=0)], 1)
        moments = self._weight_moments(cells, region)

        def integrals(values: np.ndarray) -> np.ndarray:
            by_corner = moments @ values[cells, None]
            return np.bincount(cells.ravel(), by_corner.ravel(), len(values))[: mesh.owned]

        exact = np.where(is_near[: mesh.owned], integrals(np.ones(len(values))), np.inf)
        sampled = mesh.sum_to_owners((samples.measure * samples.weight.values) @ samples.hats)
        excess = sampled / exact - 1
        smooth = values
        for _ in range(_SPIKE_SMOOTHINGS):
            means = np.where(np.isinf(exact), smooth[: mesh.owned], integrals(smooth) / exact)
            smooth = mesh.with_ghosts(means)
        excess *= mesh.interior & (abs(excess) < _MAX_SAMPLING_ERROR)
        return values + mesh.with_ghosts(excess) * (values - smooth)

    def reaction(self, c: Integrand, values: np.ndarray) -> Density:
        """Return c as values at the samples alone, which have its mass near each vertex."""
        mesh = self._mesh
        samples = self._samples
        ceiling = _STRONG_REACTION * self._operator.rate(mesh.grid.spacing)
        rough, diagnostics = self._find(c.name, self._gauge(c, 0.0), values, 2, ceiling)
        if rough is None:
            return Density(values, diagnostics=diagnostics)
        psi = rough.psi[: mesh.owned]
        hats = samples.hats
        weight = samples.weight
        wanted = self._assemble(rough, rough.moments.sum(axis=2))
        masses = samples.measure * weight.values**2 * weight.density * values
        sampled, sizes = (mesh.sum_to_owners(x @ hats) for x in (masses, abs(masses)))
        # Scaling the samples keeps a jump sharp. Only what they miss is spread around the vertex.
        changes = np.divide(wanted - sampled, sizes, out=np.zeros(len(psi)), where=sizes > 0)
        changes = np.clip(changes, -1, 1)
        missed = psi * (wanted - sampled - changes * sizes)
        values = values + abs(values) * (hats @ mesh.with_ghosts(psi * changes))
        values += self._space.deposit(missed) / weight.density
        error = rough.error / rough.mass
        return Density(values, None, rough.detail, diagnostics, error, rough.features)

    def _gauge(self, f: Integrand, t: float) -> Gauge:
        return f.gauge(self._mesh.dim, t, self._num_cells)

    def _find(
        self, name: str, gauge: Gauge, values: np.ndarray, power: int, ceiling: float
    ) -> tuple[_Rough | None, tuple[Diagnostic, ...]]:
        """Integrate against this power of the weight, wherever the function proves rough.

        Its mean size, against which roughness is judged, is taken to be at most `ceiling`.
        """
        comm = self.comm
        mesh = self._mesh
        cells = self._mesh.own_cells.cells
        measures = np.broadcast_to(self._samples.measure, len(values))
        masses = abs(values) * measures
        total, volume = global_sum(comm, [masses.sum(), measures.sum()])
        scale = global_sum(comm, masses[masses < _OUTLIER * total].sum()) / volume
        scale = min(scale, ceiling)
        with fail_together(comm):
            suspects = self._unless_mild(gauge, gauge.suspects(self._mesh.own_cells, scale), scale)
        if not global_any(comm, len(suspects)):
            return None, ()

        dilution = 1 / volume if math.isinf(ceiling) else 0.0
        budget = _PIECES + _PIECES_PER_CELL * self._num_cells

        def over(chosen: np.ndarray, scale: float) -> tuple[np.ndarray, Region, Integrals]:
            vertices, region = self._region(cells[chosen], power)
            if math.isfinite(ceiling):
                # A narrow well binds a state once its depth is about the operator's rate there.
                region = region._replace(min_height=self._operator.rate)
            found = integrate(comm, gauge, region, scale, dilution, budget, self._reserve)
            return vertices, region, found

        vertices, region, found = over(suspects, scale)
        mass = max(found.mass, scale * volume) or 1.0
        diagnostics = integration_warnings(name, found.error, mass)
        if not global_any(comm, found.is_rough):
            return None, diagnostics
        psi = self._marked(vertices[found.is_rough])
        sizes = (math.factorial(mesh.dim) * region.measures) ** (1 / mesh.dim)
        columns = found.detail, sizes, region.corners.mean(axis=1), vertices
        detail = Detail(*(column[found.is_rough] for column in columns))
        features = _features(found, detail)

        is_touched = psi[cells.T].any(axis=0)
        is_kept = is_touched[suspects]
        is_touched[suspects] = False
        others = np.flatnonzero(is_touched)
        moments = over(others, max(scale, found.mass * dilution))[2].moments
        vertices, region = self._region(cells[np.r_[suspects[is_kept], others]], power)
        moments = np.concatenate([found.moments[is_kept], moments])
        return _Rough(
            psi, vertices, region, moments, detail, features, mass, found.error
        ), diagnostics

    def _unless_mild(self, gauge: Gauge, suspects: np.ndarray, scale: float) -> np.ndarray:
        """Clear the cells at the boundary on which the function is continuous and of modest size.

        Data like dist^s often stem from a solution, and their samples match the operator's.
        """
        local = self._mesh.local
        cells = self._mesh.own_cells.cells[suspects]
        outer = np.flatnonzero(local.on_boundary[cells].any(axis=1))
        is_mild = np.zeros(len(suspects), bool)
        if len(outer):
            is_mild[outer] = gauge.is_mild(local.points[cells[outer]], _MILD_SPREAD * scale)
        return suspects[~is_mild]

    def _marked(self, vertices: np.ndarray) -> np.ndarray:
        """Return 1 at the vertices that any rank names, and 0 at the others."""
        counts = np.bincount(vertices.ravel(), minlength=len(self._mesh.lattice))
        return (self._mesh.sum_over_ranks(counts) > 0).astype(float)

    def _region(self, cells: np.ndarray, power: int) -> tuple[np.ndarray, Region]:
        """Return the cells with their corners in the order of the ids, and as a region."""
        mesh = self._mesh
        weight = self._samples.basis.weight
        local = self._mesh.local
        cells = np.take_along_axis(cells, np.argsort(local.ids[cells], axis=1), axis=1)
        corners = local.points[cells]
        keys = np.zeros(len(cells), np.uint64)
        for ids in local.ids[cells.T]:
            keys = scramble(keys + ids.astype(np.uint64))
        measures = abs(
            signed_measures(
                corners.reshape(-1, mesh.dim), np.arange(cells.size).reshape(cells.shape)
            )
        )
        tolerances = _TOLERANCE * (measures / mesh.grid.box.measure) ** (0.5 / mesh.dim)
        delta = weight.base(local.fields, cells)
        return cells, Region(corners, measures, delta, power * weight.exponent, keys, tolerances)

    def _background(self, gauge: Gauge, rough: _Rough) -> np.ndarray:
        """Return at each vertex the value nearest to 0 that is seen in the cells around it."""
        mesh = self._mesh
        points = rules.gauss_rule(self._mesh.dim)[0]
        # An owner has all the cells around its vertex, though it may not answer for them.
        cells = mesh.local.cells[rough.psi[mesh.local.cells.T].any(axis=0)]
        with fail_together(self.comm):
            values = gauge.at(points @ mesh.local.points[cells])
        values[~np.isfinite(values)] = 0
        lower = np.full(len(rough.psi), np.inf)
        upper = np.full(len(rough.psi), -np.inf)
        np.minimum.at(lower, cells, values.min(axis=1)[:, None])
        np.maximum.at(upper, cells, values.max(axis=1)[:, None])
        nearest = np.where(lower > upper, 0, np.clip(0, lower, upper))
        return mesh.with_ghosts(nearest[: mesh.owned])

    def _kink_error(self, psi: np.ndarray, values: np.ndarray, background: np.ndarray) -> float:
        """Return the mass by which the samples may miss `values`, where ψ has cut into them."""
        mesh = self._mesh
        samples = self._samples
        measures = np.broadcast_to(samples.measure, len(values))
        weights = measures * samples.weight.values
        is_rough = psi[: mesh.owned] > 0
        volumes, squares, masses, loads = (
            mesh.sum_to_owners(x @ samples.hats)[is_rough]
            for x in (measures, measures**2, weights, weights * values)
        )
        steps = loads - masses * background[: mesh.owned][is_rough]
        sparsity = np.divide(squares, volumes**2, out=np.ones(len(steps)), where=volumes > 0)
        errors = _KINK_ERROR * steps * np.minimum(sparsity, 1) ** (0.5 + 1.5 / mesh.dim)
        # The vertices' errors have random signs, but those of mirror images agree.
        size = global_max(self.comm, abs(errors)) or 1.0
        return size * math.sqrt(2 * global_sum(self.comm, ((errors / size) ** 2).sum()))

    def _weight_moments(self, vertices: np.ndarray, region: Region) -> np.ndarray:
        """Return ∫ w λ_i λ_j on each cell."""
        moments = np.empty((*vertices.shape, vertices.shape[1]))
        on_boundary = self._mesh.local.on_boundary[vertices]
        for pattern in np.unique(on_boundary, axis=0):
            group = (on_boundary == pattern).all(axis=1)
            points, weights = graded_rule(tuple(pattern))
            weighted = (region.delta[group] @ points.T) ** region.power * weights
            moments[group] = np.tensordot(weighted, points[:, :, None] * points[:, None], 1)
        return moments * region.measures[:, None, None]

    def _assemble(self, rough: _Rough, by_corner: np.ndarray) -> np.ndarray:
        sums = np.bincount(rough.vertices.ravel(), by_corner.ravel(), len(rough.psi))
        return self._mesh.sum_to_owners(sums)

"""The errors that each part of an equation hides from a halving of the mesh.

Each part states them as a `Defect`, without a solve. docs/method.md has the reasoning.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gofd_mpi.common.messages import option
from gofd_mpi.data.base import Data
from gofd_mpi.data.density import Density, Detail
from gofd_mpi.data.exterior import Exterior
from gofd_mpi.equations.discrete import DiscreteEquation
from gofd_mpi.equations.stiffness import Stiffness
from gofd_mpi.equations.terms import NonlinearTerm
from gofd_mpi.equations.waves import symbol_at
from gofd_mpi.estimates.cell_functions import AtFixedU, Clipped
from gofd_mpi.estimates.fringe import fringe_loads
from gofd_mpi.estimates.potential import Coupling, Potential
from gofd_mpi.estimates.subcell import Subcell, ratio
from gofd_mpi.integration.remainders import CellFunction, Remainders
from gofd_mpi.mesh.function import CellFinder, MeshFunction
from gofd_mpi.parallel.collective import (
    collective,
    fail_together,
    global_any,
    global_max,
    global_sum,
)

# A point source counts as a feature with this fraction of its cell's volume, and the rest of its
# waves are summed in closed form. A larger one leaves more to that sum, which has no background.
_POINT = 1e-12


class Defect(NamedTuple):
    """One cause of error, by vertex and for a u of norm 1. Each array is None on all ranks or none.

    Attributes
    ----------
    squares : array or None
        ∫ e² for the part e of the error that is too fine for the mesh.
    loads : array or None
        Masses that the load lacks. The error is the linearised equation's response to them.
    gaps : array or None
        Heights by which an obstacle would move u. The error is their harmonic extension.
    cause : str
        If no refinement lowers the error of the loads, this says why.
    """

    squares: np.ndarray | None = None
    loads: np.ndarray | None = None
    gaps: np.ndarray | None = None
    cause: str = ""


class Reaction(NamedTuple):
    """The features of a coefficient c, with the lowest value of c on each.

    Attributes
    ----------
    missed, moved : arrays by vertex
        The mass of c that its samples lack, where it is only sampled and where it is integrated.
        The latter has been added to the samples nearby, in proportion to |c|.
    """

    found: Remainders
    bottoms: np.ndarray
    missed: np.ndarray
    moved: np.ndarray


@collective
def reactions(subcell: Subcell, stiffness: Stiffness) -> list[Reaction]:
    """Return the features of each linear term that has any."""
    results = []
    scale = _mean_size(subcell, Density(np.asarray(stiffness.potential)))
    for c in (data for term in stiffness.terms for data in term.data):
        g = _on_cells(subcell, c)
        if not g:
            continue
        found, is_sampled = subcell.survey(g, scale, stiffness.detail)
        if not global_any(subcell.comm, len(found.cells)):
            continue
        bottoms = stiffness.reaction_at(_places(g, found, found.lowest))
        missed, moved = (subcell.missed(g, found.select(x)) for x in (is_sampled, ~is_sampled))
        # More mass than this holds u still, which `Potential.coupling` accounts for.
        measures = subcell.mesh.mean_around_vertices(subcell.local.cell_measures)
        rates = stiffness.discretisation.operator.rate(measures ** (1 / subcell.mesh.dim) / np.pi)
        moved /= 1 + (moved / (measures * rates)) ** 2
        results.append(Reaction(found, bottoms, missed, moved))
    return results


@collective
def uncertain_share(subcell: Subcell, stiffness: Stiffness) -> np.ndarray:
    """Return by vertex the fraction by which the integration may have c wrong."""
    is_rough = subcell.marked(stiffness.detail)
    sizes = subcell.integrals(np.abs(stiffness.potential)) * subcell.weights**2
    owned = slice(subcell.mesh.owned)
    total, rough = global_sum(subcell.comm, [sizes[owned].sum(), sizes[owned] @ is_rough[owned]])
    return is_rough * min(stiffness.error * total / (rough or np.inf), 1)


class Defects:
    """The defects of a solution u of a discrete equation. All ranks must iterate over them."""

    def __init__(
        self, discrete: DiscreteEquation, jacobian: Stiffness, source: Density, u: MeshFunction
    ) -> None:
        self.comm = discrete.comm
        self.subcell = Subcell(discrete.discretisation)
        self._discrete = discrete
        self._jacobian = jacobian
        self._source = source
        self._u = u

    def __iter__(self) -> Iterator[Defect]:
        equation = self._discrete.equation
        for source in equation.sources:
            for f in source.data:
                yield from self._of_source(f)
            if source.points is not None:
                yield self._of_point_sources(*source.points)
        yield from self._of_integration()
        for reaction in reactions(self.subcell, self._discrete.stiffness):
            yield from self._of_reaction(reaction)
        for term in equation.nonlinear_terms:
            formula = term.formula()
            if not formula or formula.names & set("xyzr"):
                yield from self._of_nonlinearity(term)
        if equation.obstacle:
            yield from self._of_obstacle(equation.obstacle)
        if equation.exterior:
            yield from self._of_exterior(equation.exterior)

    @cached_property
    def norm(self) -> float:
        """The L² norm of u, or 1 if that is 0. All ranks must ask."""
        return self._u.l2_distance() or 1.0

    @cached_property
    def _potential(self) -> Potential:
        return Potential(self.subcell, self._jacobian.potential)

    @cached_property
    def _at_samples(self) -> np.ndarray:
        hats = self.subcell.samples.hats
        return self._u.combine({name: hats @ x for name, x in self._u.mesh.fields.items()})

    def _of_source(self, f: Data) -> Iterator[Defect]:
        subcell = self.subcell
        g = _on_cells(subcell, f)
        if not g:
            return
        scale = _mean_size(subcell, self._source)
        found, is_sampled = subcell.survey(g, scale, self._source.detail)
        if global_any(self.comm, len(found.cells)):
            backgrounds = self._potential.backgrounds(found.cells)
            squares = self._squares(found, found.masses / self.norm, backgrounds)
            yield Defect(squares, subcell.missed(g, found.select(is_sampled)) / self.norm)

    def _of_point_sources(self, points: np.ndarray, weights: np.ndarray) -> Defect:
        subcell = self.subcell
        dim = subcell.mesh.dim
        operator = self._discrete.equation.operator
        cells, hats = CellFinder(subcell.local.points, subcell.mesh.own_cells.cells).find(points)
        finders = global_sum(self.comm, 1.0 * (cells >= 0))
        is_own = cells >= 0
        cells = cells[is_own]
        volumes = _POINT * subcell.vertex_volumes(cells)
        responses = subcell.missing_green(cells, volumes, self._potential.backgrounds(cells), 2)
        decay = 2 * operator.order / dim - 1
        responses += 1 / (max(decay, _POINT) * volumes * symbol_at(operator, dim, 1 / volumes) ** 2)
        squares = (weights[is_own] / self.norm) ** 2 * responses / finders[is_own]
        return Defect(subcell.to_vertices(cells, hats[is_own] * squares[:, None]))

    def _of_integration(self) -> Iterator[Defect]:
        """Yield the errors of the masses of f and c, which arise where those are rough."""
        subcell = self.subcell
        source = self._source
        if source.detail is not None and source.error:
            volume = subcell.discretisation.input_mesh.measure
            error = min(source.error, 1) * _mean_size(subcell, source) * volume / self.norm
            yield Defect(loads=error * _shares(subcell, source.detail))
        stiffness = self._discrete.stiffness
        if stiffness.error:
            shares = subcell.samples.hats @ uncertain_share(subcell, stiffness)
            forces = shares * abs(stiffness.potential * (self._at_samples / self.norm))
            yield Defect(loads=subcell.integrals(forces))

    def _of_reaction(self, reaction: Reaction) -> Iterator[Defect]:
        found, bottoms, missed, moved = reaction
        potential = self._potential
        u = self._at_samples / self.norm
        coupling = potential.coupling(found, np.ones(len(bottoms)), bottoms)
        sizes = potential.felt(abs(u))[self.subcell.local.cells[found.cells]]
        yield self._of_coupling(found, coupling, found.masses * sizes)
        # Moving a mass changes both u there and the response to it, and by about as much.
        felt = potential.felt(u)
        yield Defect(loads=missed * felt + 2 * moved * (self.subcell.means(u) - felt))

    def _of_nonlinearity(self, term: NonlinearTerm) -> Iterator[Defect]:
        subcell = self.subcell
        local = subcell.local
        nonlinearity = self._discrete.nonlinearity
        assert nonlinearity
        frozen = self._potential.felt(self._at_samples)[local.cells.T].mean(axis=0)
        g = AtFixedU(local, term, frozen, subcell.discretisation.input_mesh.num_cells)
        scale = _mean_size(subcell, Density(np.nan_to_num(nonlinearity.value(self._at_samples))))
        found, _ = subcell.survey(g, scale)
        if not global_any(self.comm, len(found.cells)):
            return
        # Between a feature's extremes, ∂N/∂u changes by `slopes` times as much as N.
        cells = found.cells
        extremes = found.highest, found.lowest
        places = [_places(g, found, extreme) for extreme in extremes]
        upper, lower = (nonlinearity.slope_at(points, frozen[cells]) for points in places)
        rises = np.subtract(*(g.at(cells, extreme[:, None])[:, 0] for extreme in extremes))
        slopes = np.nan_to_num(ratio(upper - lower, rises))
        bottoms = np.fmin(upper, lower) + self._discrete.stiffness.reaction_at(places[1])
        coupling = self._potential.coupling(found, slopes, bottoms)
        yield self._of_coupling(found, coupling, found.masses / self.norm)

        # A wall that the samples miss can do no more than hold u still, however high it is.
        missed = subcell.missed(g, found)
        volumes = subcell.vertex_volumes(cells)
        rates = slopes * subcell.missing_green(cells, volumes, coupling.backgrounds)
        totals = subcell.to_vertices(cells, found.masses)
        rates = ratio(subcell.to_vertices(cells, found.masses * rates[:, None]), totals)
        yield Defect(loads=missed / (1 + (missed * rates).clip(0)) / self.norm)

    def _of_coupling(self, found: Remainders, coupling: Coupling, forces: np.ndarray) -> Defect:
        subcell = self.subcell
        u = self._u.at_vertices() / self.norm
        forces = self._potential.forces(found.cells, coupling, forces, u)
        gaps = forces.sum(axis=1) * coupling.compliances
        # A state that is missing may change all of u.
        unbounded = ratio(found.masses, found.masses.sum(axis=1, keepdims=True))
        unbounded = subcell.to_vertices(found.cells, unbounded * coupling.may_bind[:, None])
        loads = self._potential.reaction_to(found.cells, coupling.masses, gaps)
        return Defect(self._squares(found, forces, coupling.backgrounds) + unbounded, loads)

    def _of_obstacle(self, psi: Data) -> Iterator[Defect]:
        """Yield how far ψ rises above u between the vertices, or holds u up on too wide a foot."""
        subcell = self.subcell
        local = subcell.local
        mesh = subcell.mesh
        g = _on_cells(subcell, psi)
        if not g:
            return
        u = self._u.at_vertices()
        size = global_max(self.comm, abs(u))
        g = Clipped(g, u[local.cells.T].min(axis=0) - size)
        found, _ = subcell.survey(g, size, keep_boundary=True)
        if not global_any(self.comm, len(found.cells)):
            return
        cells = found.cells
        with fail_together(self.comm):
            excess, clearance = (
                g.at(cells, extreme[:, None])[:, 0] - self._u.at_found(cells, extreme)
                for extreme in (found.highest, found.lowest)
            )
        # At a vertex in contact, u could sink by its kink at most, and no lower than ψ.
        kinks = 2 * (u - mesh.mean_around_vertices(u[local.cells.T].mean(axis=0)))
        kinks = (kinks * self._u.mesh.fields["contact"])[local.cells[cells]]
        gaps = np.maximum(excess[:, None], np.minimum(kinks, -clearance[:, None]))
        gaps = subcell.highest_at_vertices(cells, np.nan_to_num(gaps).clip(0))
        yield Defect(gaps=gaps / self.norm)

    def _of_exterior(self, exterior: Exterior) -> Iterator[Defect]:
        """Yield what the grid misses of the data next to the boundary, and what is cut off."""
        subcell = self.subcell
        outside = self._source.outside
        assert outside
        if exterior.g.constant is None:
            yield Defect(loads=fringe_loads(subcell, exterior.g, outside.peaks) / self.norm)
        cut_off = exterior.cut_off or 0.0
        if not cut_off + outside.blur:
            return
        cause = "the exterior data are too rough far from the domain to be integrated any better"
        if cut_off > outside.blur and not exterior.distant:
            cause = (
                "no mesh makes up for the cut-off of the exterior data at the radius "
                f"{exterior.radius:.3g}. Omit {option('exterior_radius')} and "
                f"{option('exterior_limit')}, or give both to make it part of the problem"
            )
        # The ceiling keeps the load finite where u is 0, or where the data's effect diverges.
        size = min((cut_off + outside.blur) / (self._u.l2_distance() or 1e-300), 1e100)
        yield Defect(loads=size * subcell.integrals(1.0), cause=cause)

    def _squares(
        self, found: Remainders, forces: np.ndarray, backgrounds: np.ndarray
    ) -> np.ndarray:
        """Return by vertex ∫ e², for the fine response e to these forces by corner."""
        cells = found.cells
        responses = self.subcell.missing_green(cells, found.volumes, backgrounds, 2)
        return self.subcell.to_vertices(cells, forces * (forces.sum(axis=1) * responses)[:, None])


def _on_cells(subcell: Subcell, data: Data) -> CellFunction | None:
    """Return data as a function on the cells, unless they have no detail within those."""
    integrand = data.integrand(subcell.discretisation)
    if not integrand:
        return None
    num_cells = subcell.discretisation.input_mesh.num_cells
    return CellFunction(subcell.local, integrand.gauge(subcell.mesh.dim, 0.0, num_cells))


def _places(g: CellFunction, found: Remainders, points: np.ndarray) -> np.ndarray:
    """Return the (n, d) positions of one barycentric point in each of the cells found."""
    return g.positions(found.cells, points[:, None])[:, 0]


def _mean_size(subcell: Subcell, density: Density) -> float:
    """Return about the mean of |f| over the domain."""
    samples = subcell.samples
    total = samples.sum(np.broadcast_to(abs(density.values), samples.count))
    if density.loads is not None:
        total += abs(density.loads / subcell.weights[: subcell.mesh.owned]).sum()
    return global_sum(subcell.comm, total) / subcell.discretisation.input_mesh.measure


def _shares(subcell: Subcell, detail: Detail) -> np.ndarray:
    """Return by vertex the fractions of all the detail's mass."""
    masses = detail.masses.repeat(detail.vertices.shape[1])
    sums = np.bincount(detail.vertices.ravel(), masses, len(subcell.local.points)).astype(float)
    return subcell.mesh.sum_over_ranks(sums) / (global_sum(subcell.comm, masses.sum()) or 1)

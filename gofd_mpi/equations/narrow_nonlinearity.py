"""The warning that N(x, u) has a feature in x that its samples miss."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gofd_mpi.common.enclosures import Enclosure
from gofd_mpi.common.expressions import Expression
from gofd_mpi.common.messages import Concern, Diagnostic, option
from gofd_mpi.data.rough import Integrator
from gofd_mpi.equations.adequacy import worst_place
from gofd_mpi.equations.discrete import DiscreteEquation
from gofd_mpi.equations.narrow_reaction import energy_scale
from gofd_mpi.integration.gauges import Gauge, IntervalGauge
from gofd_mpi.mesh.function import CellFinder, MeshFunction
from gofd_mpi.parallel.collective import collective, global_max, global_min, global_sum
from gofd_mpi.parallel.runtime import PETSc

# The samples may miss this fraction of the equation's terms without a warning. A lower value warns
# of plain jumps, and a higher one leaves results that mislead.
_MAX_MISSED = 0.05
# Features are sought with u held at this fraction of its extreme. That itself is often a zero of N.
_TYPICAL = 0.618


@dataclass(frozen=True)
class _Composition:
    """The function N(x, u(x), t). It counts as rough wherever N(x, `typical`, t) is."""

    formula: Expression
    u: MeshFunction
    typical: float
    name: str = "nonlinear"

    def gauge(self, dim: int, t: float, cells: float) -> Gauge:
        def values(points: np.ndarray) -> np.ndarray:
            return self.formula(points, u=self.u.at_found(*self._finder.find(points)), t=t)

        return IntervalGauge(values, Enclosure(self.formula, dim), t, u=self.typical)

    @cached_property
    def _finder(self) -> CellFinder:
        return CellFinder(self.u.mesh.points, self.u.mesh.cells)


@collective
def nonlinearity_warnings(
    discrete: DiscreteEquation, x: PETSc.Vec, u: MeshFunction, t: float = 0.0
) -> tuple[Diagnostic, ...]:
    """Warn if the integral of N at the solution u, with the unknowns x, is not that of its samples.

    Only expressions are checked. A callable may rely on being called at the samples alone.
    """
    formulas = [term.formula() for term in discrete.equation.nonlinear_terms]
    for formula in formulas:
        if (
            formula
            and formula.names & set("xyzr")
            and (found := _check(discrete, formula, x, u, t))
        ):
            return found
    return ()


def _check(
    discrete: DiscreteEquation, formula: Expression, x: PETSc.Vec, u: MeshFunction, t: float
) -> tuple[Diagnostic, ...]:
    comm = discrete.comm
    discretisation = discrete.discretisation
    samples = discretisation.samples
    at_samples = discretisation.space.values(x) + discrete.lift
    extreme = max(global_min(comm, at_samples), global_max(comm, at_samples), key=abs)
    sampled = np.nan_to_num(formula(samples.positions(), u=at_samples, t=t))
    # The integration also evaluates N on the ghost cells.
    with_ghosts = MeshFunction(samples.mesh.local.with_fields(**u.mesh.fields), u.weight)
    integrand = _Composition(formula, with_ghosts, _TYPICAL * extreme)
    density = Integrator(discretisation).density(integrand, sampled, t)
    if density.loads is None or density.detail is None:
        return ()

    weight = samples.weight.values
    missed = global_sum(
        comm, density.loads.sum() + samples.sum((density.values - sampled) * weight)
    )
    size, norm = global_sum(comm, [samples.sum(abs(sampled) * weight), samples.sum(at_samples**2)])
    if extreme:  # The linear terms are about ∫ u (A + c) u / max |u|, in units of the weight.
        max_weight = global_max(comm, np.atleast_1d(weight))
        size += energy_scale(discrete.stiffness, x, norm) / abs(extreme) * max_weight
    if abs(missed) <= _MAX_MISSED * size:
        return ()
    place = worst_place(comm, density.detail.masses, density.detail.centres)
    text = (
        f"the grid does not resolve {option('nonlinear')} near ({place}), where it is only "
        f"sampled, so u may be far off; grade the mesh there, or move the feature to {option('f')} "
        f"or {option('c')}"
    )
    return (Diagnostic(Concern.COARSE_MESH, text),)

"""The energy ∫ u A u of a function, by the operator that the solvers use."""

from dataclasses import replace

from gofd_mpi.data.exterior import Exterior
from gofd_mpi.data.lift import operator_on_lift
from gofd_mpi.discretisation.bases import basis_with_weight
from gofd_mpi.discretisation.discretise import discretise
from gofd_mpi.discretisation.transfer import set_unknowns
from gofd_mpi.equations.equation import Equation
from gofd_mpi.mesh.combination import redistributed, split
from gofd_mpi.mesh.function import MeshFunction
from gofd_mpi.operators.base import Operator
from gofd_mpi.parallel.collective import collective, global_sum
from gofd_mpi.parallel.context import RunContext
from gofd_mpi.planning.options import Options
from gofd_mpi.problems.footprints import IMAGE, footprint_of


@collective
def energy(
    context: RunContext,
    operator: Operator,
    u: MeshFunction,
    exterior: Exterior | None,
    options: Options,
) -> float:
    """Return the integral over the domain, with u = `exterior` or 0 outside."""
    mesh = u.mesh.with_fields()
    options = replace(options, basis=basis_with_weight(u.weight, operator))
    footprint = IMAGE + footprint_of(Equation(operator, (), exterior))
    discretisation = discretise(context, mesh, operator, options, footprint)
    space = discretisation.space
    linear, weighted = split(redistributed(u, mesh))
    values = space.samples.hats @ space.mesh.fetch(mesh, linear)
    image = operator_on_lift(discretisation, values, exterior).values
    if weighted:
        rest = space.interpolate(set_unknowns(space, weighted, discretisation.vector()))
        image += discretisation.at_samples(rest)
        values += rest
    context.faults.raise_any()
    return global_sum(mesh.comm, space.samples.inner(values, image))

"""The energy ∫ u (−Δ)^s u of a function, by the operator that the solvers use."""

from dataclasses import replace

from gofd_mpi.data.exterior import Exterior, operator_on_lift
from gofd_mpi.data.functions import point_function
from gofd_mpi.discretisation.system import System
from gofd_mpi.mesh.combination import in_parts
from gofd_mpi.mesh.function import MeshFunction
from gofd_mpi.parallel.collective import collective, global_sum
from gofd_mpi.parallel.context import RunContext
from gofd_mpi.planning.options import Options


@collective
def energy(
    context: RunContext, u: MeshFunction, exterior: Exterior | None, options: Options
) -> float:
    """Return the integral over the domain, with u = `exterior` or 0 outside."""
    mesh = u.mesh.with_fields()
    parts = in_parts(u.mesh, u)
    options = replace(options, basis="weighted" if "delta" in parts else "linear")
    system = System(context, mesh, u.s, point_function("c", 0.0, mesh.dim, u.s), options)
    values = system.samples.hats @ system.mesh.fetch(mesh, parts["lift"])
    image = operator_on_lift(system, values, exterior).values
    if "delta" in parts:
        weighted = system.space.interpolate(system.unknowns_of(mesh, parts))
        image += system.operator.apply(weighted) + system.correction * weighted
        values += weighted
    context.faults.raise_any()
    return global_sum(mesh.comm, (system.samples.measure * values * image).sum())

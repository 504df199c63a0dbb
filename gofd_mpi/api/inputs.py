"""From a user's arguments to a checked equation, and the mesh to solve it on."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from gofd_mpi.api.mesh import Mesh, adapted_for, local_mesh_of
from gofd_mpi.common import arguments
from gofd_mpi.common.messages import option
from gofd_mpi.data.base import Data, DataLike
from gofd_mpi.data.exterior import Exterior
from gofd_mpi.data.interpret import file_field, interpret
from gofd_mpi.data.point_sources import PointSources, Sources
from gofd_mpi.equations.equation import Equation
from gofd_mpi.equations.nonlinear import NonlinearLike, nonlinear_term
from gofd_mpi.equations.terms import DiracSource, Reaction, Source, Term
from gofd_mpi.errors import InputError
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.mesh.refinement import require_memory
from gofd_mpi.operators.base import Operator
from gofd_mpi.operators.fractional import Riesz
from gofd_mpi.parallel.algebra import close_when_dropped
from gofd_mpi.parallel.collective import collective, fail_together
from gofd_mpi.parallel.context import RunContext
from gofd_mpi.parallel.memory import MemoryLimit
from gofd_mpi.planning.footprint import PLAIN, Footprint
from gofd_mpi.planning.options import Options
from gofd_mpi.problems.setup import set_up
from gofd_mpi.solvers.linear import LinearSolver


@collective
class Statement:
    """The checks that turn a user's arguments into data and terms.

    Attributes
    ----------
    carrier : LocalMesh
        The mesh, with any values by vertex as its fields, so that they follow its refinement.
    """

    def __init__(self, mesh: LocalMesh, operator: Operator) -> None:
        self.comm = mesh.comm
        self.operator = operator
        self.carrier = mesh.with_fields()
        self._as_read = mesh

    def data(self, name: str, given: DataLike, timed: bool = False) -> Data:
        """Check a function. With `timed` it may depend on t."""
        data, self.carrier = interpret(name, given, self.carrier, self.operator.constants, timed)
        return data

    def optional_data(self, name: str, given: DataLike) -> Data | None:
        """Check a function, if one is given."""
        return None if given is None else self.data(name, given)

    def source(self, f: DataLike, f_field: str | None, default: float, timed: bool = False) -> Data:
        """Check the source, given as data or as the name of a point field."""
        if f_field is None:
            return self.data("f", default if f is None else f, timed)
        if f is not None:
            raise InputError(f"give {option('f')} or {option('f_field')}, not both")
        data, self.carrier = file_field("f", f_field, self._as_read, self.carrier)
        return data

    def terms(
        self, f: Data, sources: Sources, nonlinear: NonlinearLike, timed: bool = False
    ) -> tuple[Term, ...]:
        """Return the terms that may change between the solves on one set-up."""
        terms: list[Term] = [Source(f)]
        points = PointSources.of(self._as_read, sources)
        if points:
            terms.append(DiracSource(points))
        if nonlinear is not None:
            constants = self.operator.constants
            terms.append(nonlinear_term(self.comm, nonlinear, self.carrier.dim, constants, timed))
        return tuple(terms)

    def linear_terms(self, c: DataLike) -> tuple[Term, ...]:
        """Return the terms that a set-up depends on."""
        return (Reaction(self.data("c", c)),)


@collective
class Inputs(Statement):
    """The arguments that all the one-call functions share, checked before any work is done.

    Parameters
    ----------
    keywords : dict
        These are c, refine, adapt, min_height, and the fields of `Options`.
    """

    def __init__(self, mesh: Mesh, s: float, keywords: dict[str, Any]) -> None:
        local = local_mesh_of(mesh)
        keywords = dict(keywords)
        c = keywords.pop("c", None)
        with fail_together(local.comm):
            operator = Riesz(arguments.fractional_order(s))
            self.refine = arguments.integer("refine", keywords.pop("refine", 0), 0, 64)
            self._adapt = bool(keywords.pop("adapt", False))
            self._min_height = keywords.pop("min_height", None)
            if self._min_height is not None and not self._adapt:
                raise InputError(f"{option('min_height')} needs {option('adapt')}")
            self.options = Options.from_keywords(keywords)
        super().__init__(local, operator)
        self._limit = MemoryLimit.of(self.comm, self.options.max_memory)
        self._linear_terms = self.linear_terms(0.0 if c is None else c)

    def mesh(self) -> Mesh:
        """Return the mesh to solve on. All data must have been checked by now."""
        mesh = Mesh._wrap(self.carrier)
        if self.refine:
            cells = mesh.num_cells * 2.0 ** (mesh.dim * self.refine)
            require_memory(self._limit, mesh.dim, cells, mesh.comm.size)
            mesh = mesh.refine(self.refine)
        if self._adapt:
            mesh = adapted_for(self.operator, mesh, self._min_height, self.options.max_memory)
        return mesh

    def equation(
        self,
        mesh: LocalMesh,
        terms: tuple[Term, ...] = (),
        exterior: Exterior | None = None,
        obstacle: Data | None = None,
    ) -> Equation:
        """Return the equation with these terms beside the linear ones, on the mesh to solve on."""
        return Equation(self.operator, terms + self._linear_terms, exterior, obstacle).on(mesh)

    @contextmanager
    def set_up(
        self, mesh: LocalMesh, equation: Equation, driver: Footprint = PLAIN
    ) -> Iterator[LinearSolver]:
        """Yield the linear solver on that mesh or a refinement, and free it afterwards."""
        with RunContext(self.comm) as context:
            close_when_dropped(self.comm, self, context)
            yield set_up(context, mesh, equation, self.options, driver)

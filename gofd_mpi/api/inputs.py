"""The steps between a user's mesh and the one that is solved on."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from gofd_mpi.api.mesh import Mesh, adapt, local_mesh_of
from gofd_mpi.common import arguments
from gofd_mpi.common.messages import option
from gofd_mpi.data.functions import Data, Function, interpret, named_field
from gofd_mpi.discretisation.system import System
from gofd_mpi.errors import InputError
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.mesh.refinement import require_memory
from gofd_mpi.parallel.algebra import close_when_dropped
from gofd_mpi.parallel.collective import collective, fail_together
from gofd_mpi.parallel.context import RunContext
from gofd_mpi.parallel.memory import MemoryLimit
from gofd_mpi.planning.options import Options
from gofd_mpi.solvers.linear import Krylov, make_preconditioner


@collective
class Inputs:
    """A user's problem, checked before any work is done.

    Parameters
    ----------
    keywords : dict
        These are c, refine, adapt, min_height, and the fields of `Options`.
    """

    def __init__(self, mesh: Mesh, s: float, keywords: dict[str, Any]) -> None:
        self._input_mesh = local_mesh_of(mesh)
        self._local_mesh = self._input_mesh.with_fields()
        self.comm = mesh.comm
        keywords = dict(keywords)
        c = keywords.pop("c", None)
        with fail_together(mesh.comm):
            self.s = arguments.fractional_order(s)
            self.refine = arguments.integer("refine", keywords.pop("refine", 0), 0, 64)
            self._adapt = bool(keywords.pop("adapt", False))
            self._min_height = keywords.pop("min_height", None)
            if self._min_height is not None and not self._adapt:
                raise InputError(f"{option('min_height')} needs {option('adapt')}")
            self.options = Options.from_keywords(keywords)
        self._limit = MemoryLimit.of(mesh.comm, self.options.max_memory)
        self._c = self.data("c", 0.0 if c is None else c)

    def data(self, name: str, data: Data, timed: bool = False) -> Function:
        """Check a function. Values by vertex will follow the mesh as it is refined or adapted."""
        function, self._local_mesh = interpret(name, data, self._local_mesh, self.s, timed)
        return function

    def source(self, f: Data, f_field: str | None, default: float, timed: bool = False) -> Function:
        """Check the source, given as data or as the name of a point field."""
        if f_field is None:
            return self.data("f", default if f is None else f, timed)
        if f is not None:
            raise InputError(f"give {option('f')} or {option('f_field')}, not both")
        field = named_field(f_field, self._input_mesh)
        self._local_mesh = self._local_mesh.with_fields(
            **{**self._local_mesh.fields, f_field: self._input_mesh.fields[f_field]}
        )
        return field

    def mesh(self) -> Mesh:
        """Return the mesh to solve on."""
        mesh = Mesh._wrap(self._local_mesh)
        times = self.refine
        if times:
            cells = mesh.num_cells * 2.0 ** (mesh.dim * times)
            require_memory(self._limit, mesh.dim, cells, mesh.comm.size)
            mesh = mesh.refine(times)
        return adapt(mesh, self.s, min_height=self._min_height) if self._adapt else mesh

    @contextmanager
    def set_up(self, mesh: LocalMesh) -> Iterator[tuple[System, Krylov]]:
        """Yield the system on that mesh or a refinement, and its solver; free them afterwards."""
        with RunContext(self.comm) as context:
            close_when_dropped(self.comm, self, context)
            yield set_up(context, mesh, self.s, self._c, self.options)


@collective
def set_up(
    context: RunContext, mesh: LocalMesh, s: float, c: Function, options: Options
) -> tuple[System, Krylov]:
    """Return the system on a mesh, and its solver. The context owns both."""
    with context.clock.stage("setup"):
        system = System(context, mesh, s, c, options)
        return system, Krylov(system, make_preconditioner(system))

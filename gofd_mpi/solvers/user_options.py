"""The options for PETSc that users give, over the defaults of each solver."""

from gofd_mpi.errors import InputError
from gofd_mpi.parallel.algebra import inserted_options, naming_petsc_errors
from gofd_mpi.parallel.collective import collective
from gofd_mpi.parallel.runtime import PETSc
from gofd_mpi.planning.options import Options, parse_petsc_options

# Whatever the units of u, PETSc would limit a Newton step to a length of 1e8 before 3.24, and from
# 3.19 on MINRES would call a solution converged once it is nearly that long.
ANY_SOLUTION = {"ksp_minres_radius": 1e300}
_ANY_STEP = {"snes_linesearch_maxstep": 1e300} if PETSc.Sys.getVersion() < (3, 24) else {}


@collective
def apply_user_options(solver: PETSc.Object, options: Options, **defaults: object) -> None:
    """Let the `petsc` option, over `defaults`, configure a KSP, SNES, TS or EPS."""
    refusal = f"PETSc refuses the options {options.petsc!r}"
    with (
        naming_petsc_errors(solver.comm.tompi4py(), InputError, refusal),
        inserted_options(ANY_SOLUTION | _ANY_STEP | defaults | parse_petsc_options(options.petsc)),
    ):
        solver.setFromOptions()
        solver.setUp()

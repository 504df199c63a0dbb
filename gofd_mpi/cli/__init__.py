"""The ``gofd`` command. It starts MPI only once a subcommand runs."""

import contextlib
import io
import sys
from collections.abc import Sequence

from gofd_mpi.cli.commands import (
    add_adapt,
    add_apply,
    add_check,
    add_eigen,
    add_heat,
    add_info,
    add_solve,
)
from gofd_mpi.cli.console import Console
from gofd_mpi.cli.flags import Parser
from gofd_mpi.cli.study import add_study
from gofd_mpi.common.messages import naming_flags
from gofd_mpi.errors import GofdError, InputError
from gofd_mpi.parallel.launch import (
    launcher_rank,
    prefer_quick_start,
    unloadable,
    use_one_blas_thread,
)
from gofd_mpi.version import __version__


def make_parser() -> Parser:
    """Return the parser of all subcommands. Each sets ``run`` to the function that does it."""
    parser = Parser(
        prog="gofd",
        description="Solve the fractional Laplacian on any mesh, alone or under mpirun or srun.",
        examples=["gofd solve disk --s 0.5 -o u.vtu", "mpirun -n 4 gofd solve part.msh --s 0.75"],
    )
    parser.add_argument("--version", action="version", version=f"gofd-mpi {__version__}")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    for add in (
        add_solve,
        add_eigen,
        add_heat,
        add_apply,
        add_adapt,
        add_info,
        add_check,
        add_study,
    ):
        add(commands)
    return parser


@naming_flags()
def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0 on success, 2 for bad input, and 1 for anything else."""
    console = Console()
    try:
        # Only rank 0 prints --help and --version.
        with contextlib.redirect_stdout(io.StringIO() if launcher_rank() else sys.stdout):
            args = make_parser().parse_command_line(sys.argv[1:] if argv is None else argv)
        console.open(args)
        use_one_blas_thread()
        prefer_quick_start()
        return args.run(args, console) or 0
    except GofdError as error:
        console.fail_together(error)
        return 2 if isinstance(error, InputError) else 1
    except ImportError as error:
        console.fail_alone(str(unloadable(error)))
    except MemoryError:
        console.fail_alone("out of memory. Give --max-memory, a coarser mesh, or more nodes")
    except KeyboardInterrupt:
        console.fail_alone("interrupted")
    return 1

"""``gofd solve``."""

import argparse

from gofd_mpi.cli import flags
from gofd_mpi.cli.console import Console
from gofd_mpi.cli.parsing import number


def add_parser(commands: argparse._SubParsersAction) -> None:
    parser = commands.add_parser(
        "solve",
        help="solve (-Delta)^s u + c u = f",
        description="Solve (-Delta)^s u + c u = f in a domain, with u = 0 or given values outside.",
        examples=[
            "gofd solve ball --h 0.1 --s 0.75 -o u.vtu",
            'gofd solve lshape --s 0.5 --f "sin(pi*x)" --tol 1e-2 --plot u.png',
        ],
    )
    flags.add_mesh(parser)
    add = flags.add_equation(parser, "the source, in x, y, z and r (1)").add_argument
    add("--exterior", metavar="EXPR", help="u outside the domain (0)")
    add(
        "--exterior-radius",
        type=number,
        metavar="R",
        help="sample it this far from the mesh's centre (64 diagonals of the mesh)",
    )
    add(
        "--exterior-limit",
        type=number,
        metavar="VALUE",
        help="take it to be this beyond (its mean between R/2 and R)",
    )
    add("--tol", type=number, metavar="E", help="refine until the relative L2 error is about E")
    flags.add_output(parser)
    flags.add_method(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace, console: Console) -> None:
    from gofd_mpi import solve
    from gofd_mpi.cli.job import Job

    job = Job(args, console)
    own = ("f", "f_field", "exterior", "exterior_radius", "exterior_limit", "tol")
    u = solve(job.mesh, args.s, **flags.keywords(args, *own))
    job.finish(u, u.write)

"""``gofd eigen``."""

import argparse

from gofd_mpi.cli import flags
from gofd_mpi.cli.console import Console


def add_parser(commands: argparse._SubParsersAction) -> None:
    parser = commands.add_parser(
        "eigen",
        help="find the lowest eigenvalues and their functions",
        description="Find the lowest eigenvalues of (-Delta)^s + c, with u = 0 outside.\n"
        "--output holds all the functions; --plot and --probe show the first.",
        examples=["gofd eigen disk --h 0.05 --s 0.5 -k 3 -o modes.vtu"],
    )
    flags.add_mesh(parser)
    flags.add_equation(parser, None).add_argument("-k", type=int, help="how many (1)")
    flags.add_output(parser)
    flags.add_method(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace, console: Console) -> None:
    from gofd_mpi import eigen
    from gofd_mpi.cli.job import Job

    job = Job(args, console)
    pairs = eigen(job.mesh, args.s, **flags.keywords(args, "k"))
    job.finish(pairs.functions[0], pairs.write)

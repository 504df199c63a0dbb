"""``gofd heat``."""

import argparse

from gofd_mpi.cli import flags
from gofd_mpi.cli.console import Console
from gofd_mpi.cli.parsing import number


def add_parser(commands: argparse._SubParsersAction) -> None:
    parser = commands.add_parser(
        "heat",
        help="solve u_t + (-Delta)^s u + c u = f",
        description="Solve u_t + (-Delta)^s u + c u = f from t = 0, with u = 0 outside.",
        examples=[
            'gofd heat disk --s 0.5 --u0 "1 - r^2" --t-end 1 -o u.pvd',
            'gofd heat disk --s 0.5 --u0 0 --f "sin(t)" --t-end 2 --checkpoint state.npz',
        ],
    )
    flags.add_mesh(parser)
    add = flags.add_equation(parser, "the source, in x, y, z, r and t (0)").add_argument
    add("--u0", required=True, metavar="EXPR", help="u at t = 0")
    add("--t-end", required=True, type=number, metavar="T", help="the end time")

    add = parser.add_argument_group("time stepping").add_argument
    add("--dt", type=number, help="take fixed steps instead of adaptive ones")
    add("--time-tol", type=number, metavar="E", help="relative error of an adaptive step (1e-5)")
    add("--checkpoint", metavar="FILE", help="a .npz file, also saved on SIGUSR1 and SIGTERM")
    add("--checkpoint-every", type=number, metavar="SECONDS", help="(600)")
    add(
        "--resume",
        nargs="?",
        const=True,
        metavar="FILE",
        help="go on from --checkpoint, or from FILE, on any number of ranks",
    )

    add = flags.add_output(parser, " for u at the end; .pvd is taken as --series").add_argument
    add("--series", metavar="FILE", help="a time series for ParaView, .pvd or .xdmf")
    add("--frames", type=int, metavar="N", help="equally spaced times in the series (20)")
    flags.add_method(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace, console: Console) -> None:
    from gofd_mpi import heat
    from gofd_mpi.cli.job import Job

    if args.series is None and (args.output or "").lower().endswith(".pvd"):
        args.series, args.output = args.output, None
    job = Job(args, console)
    own = ("u0", "t_end", "f", "f_field", "dt", "time_tol", "series", "frames")
    own_for_restarts = ("checkpoint", "checkpoint_every", "resume")
    u = heat(job.mesh, args.s, **flags.keywords(args, *own, *own_for_restarts))
    job.finish(u, u.write)

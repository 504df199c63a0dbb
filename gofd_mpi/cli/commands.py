"""The subcommands solve, eigen, heat, apply, adapt, info and check.

Each imports the library only when it runs, so that ``--help`` loads neither NumPy nor MPI.
"""

import argparse
from dataclasses import asdict

import gofd_mpi
from gofd_mpi.cli import flags
from gofd_mpi.cli.console import Console
from gofd_mpi.cli.flags import number
from gofd_mpi.reports.report import describe_grid

_PLOT_BYTES = 60 * 2**20  # The measured size of Matplotlib and a figure.


def add_solve(commands: argparse._SubParsersAction) -> None:
    parser = commands.add_parser(
        "solve",
        help="solve (-Delta)^s u + c u + N(u) = f",
        description="Solve (-Delta)^s u + c u + N(x, u) = f, with u = 0 or given values outside.",
        examples=[
            "gofd solve ball --h 0.1 --s 0.75 -o u.vtu",
            'gofd solve lshape --s 0.5 --f "sin(pi*x)" --tol 1e-2 --plot u.png',
            'gofd solve "POLYGON ((0 0, 2 0, 0 1, 0 0))" --s 0.5 --f 10 --nonlinear "u^3"',
        ],
    )
    flags.add_mesh(parser)
    add = flags.add_equation(parser, "the source, in x, y, z and r (1)").add_argument
    add("--exterior", metavar="EXPR", help="u outside the domain (0)")
    add(
        "--exterior-radius",
        type=number,
        metavar="R",
        help="sample it this far from the mesh's centre (as far as the data need)",
    )
    add(
        "--exterior-limit",
        type=number,
        metavar="VALUE",
        help="take it to be this beyond (its mean out there)",
    )
    add("--guess", metavar="EXPR", help="start from this, which picks one of several solutions")
    add("--obstacle", metavar="EXPR", help="keep u at or above this")
    flags.add_tolerance(add, "relative L2 error")
    flags.add_output(parser)
    flags.add_method(parser)
    parser.set_defaults(run=_solve, function="solve")


def add_eigen(commands: argparse._SubParsersAction) -> None:
    parser = commands.add_parser(
        "eigen",
        help="find the lowest eigenvalues and their functions",
        description="Find the lowest eigenvalues of (-Delta)^s + c, with u = 0 outside.\n"
        "--output and --plot hold all the functions; --probe shows the first.",
        examples=["gofd eigen disk --h 0.05 --s 0.5 -k 3 -o modes.vtu"],
    )
    flags.add_mesh(parser)
    add = flags.add_equation(parser, None).add_argument
    add("-k", type=int, help="how many (1)")
    flags.add_tolerance(add, "relative error of each eigenvalue")
    flags.add_output(parser)
    flags.add_method(parser)
    parser.set_defaults(run=_solve, function="eigen")


def add_heat(commands: argparse._SubParsersAction) -> None:
    parser = commands.add_parser(
        "heat",
        help="solve u_t + (-Delta)^s u + c u + N(u) = f",
        description="Solve u_t + (-Delta)^s u + c u + N(x, u, t) = f, with u = 0 outside.",
        examples=[
            'gofd heat disk --s 0.5 --u0 "1 - r^2" --t-end 1 -o u.pvd',
            'gofd heat disk --s 0.5 --u0 0 --f "sin(t)" --t-end 2 --checkpoint state.npz',
            'gofd heat square --s 0.5 --u0 "x" --nonlinear "10*(u^3 - u)" --t-end 1 --plot u.png',
        ],
    )
    flags.add_mesh(parser)
    add = flags.add_equation(parser, "the source, in x, y, z, r and t (0)").add_argument
    add("--u0", required=True, metavar="EXPR", help="u at t = 0")
    add("--t-end", required=True, type=number, metavar="T", help="the end time")

    add = parser.add_argument_group("time stepping").add_argument
    add("--dt", type=number, help="take fixed steps instead of adaptive ones")
    add("--time-tol", type=number, metavar="E", help="relative error of an adaptive step (1e-5)")
    add(
        "--checkpoint",
        metavar="FILE",
        help=".npz, or .gofd for a large run; create FILE.stop to save and stop",
    )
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
    parser.set_defaults(run=_solve, function="heat")


def add_apply(commands: argparse._SubParsersAction) -> None:
    parser = commands.add_parser(
        "apply",
        help="compute (-Delta)^s u for a given u",
        description="Compute (-Delta)^s u in a domain, for a given u that is taken as 0 outside.",
        examples=['gofd apply disk --s 0.5 --u "(1 - r^2)^2" -o image.vtu'],
    )
    flags.add_mesh(parser)
    parser.add_argument("--u", required=True, metavar="EXPR", help="the function, in x, y, z and r")
    flags.add_output(parser)
    flags.add_method(parser)
    parser.set_defaults(run=_solve, function="apply")


def _solve(args: argparse.Namespace, console: Console) -> None:
    """Run solve, eigen, heat or apply, through the library's function of that name."""
    function = getattr(gofd_mpi, args.function)  # Loading it first reports a broken install once.
    from gofd_mpi.cli.job import Job
    from gofd_mpi.parallel.memory import measured_baseline

    is_series = args.function == "heat" and (args.output or "").lower().endswith(".pvd")
    if is_series and args.series is None:
        args.series = args.output
        args.output = None
    with measured_baseline(0 if args.plot is None else _PLOT_BYTES):
        job = Job(args, console)
        result = function(job.mesh, args.s, **flags.keywords(args))
        job.finish(result.functions[0] if args.function == "eigen" else result, result)


def add_adapt(commands: argparse._SubParsersAction) -> None:
    parser = commands.add_parser(
        "adapt",
        help="grade a mesh towards its boundary",
        description="Move a mesh's vertices to resolve dist(x, boundary)^s, by the MMPDE method.",
        examples=["gofd adapt disk --h 0.1 --s 0.75 -o adapted.vtu"],
    )
    flags.add_mesh(parser)
    parser.add_argument(
        "-o", "--output", required=True, metavar="FILE", help="such as .vtu, .msh or .xdmf"
    )
    parser.set_defaults(run=_adapt)


def _adapt(args: argparse.Namespace, console: Console) -> None:
    from gofd_mpi.cli.job import load_mesh
    from gofd_mpi.cli.survey import survey_mesh
    from gofd_mpi.io.write import check_destination, refuse_overlaps
    from gofd_mpi.parallel.runtime import MPI

    check_destination(MPI.COMM_WORLD, args.output, "mesh")
    mesh = load_mesh(args)
    refuse_overlaps(mesh.comm, mesh._local_mesh.history.files, {"output": args.output})
    mesh = gofd_mpi.adapt(mesh.refine(args.refine or 0), args.s, min_height=args.min_height)
    mesh.write(args.output)
    facts = survey_mesh(mesh)
    console.result(f"wrote {args.output}; its least height is {facts['min_height']:.3g}", facts)


def add_info(commands: argparse._SubParsersAction) -> None:
    parser = commands.add_parser(
        "info",
        help="describe a mesh, and what a solve would need",
        description="Describe a mesh, and the grid and memory of a solve on it, without solving.",
        examples=["gofd info ball --h 0.1 --ranks 16"],
    )
    flags.add_mesh(parser, needs_s=False)
    parser.add_argument("--ranks", type=int, metavar="N", help="estimate the memory for N ranks")
    flags.add_method(parser)
    parser.set_defaults(run=_info)


def _info(args: argparse.Namespace, console: Console) -> None:
    from gofd_mpi.cli.projection import survey_or_project
    from gofd_mpi.parallel.memory import format_size, measured_baseline

    with measured_baseline():
        facts = survey_or_project(args)
    ranks = facts["ranks"]
    grid = describe_grid(
        facts["grid_shape"], facts["grid_spacing"], facts["levels"], facts["grid_points"]
    )
    space = f"{facts['space']} space" if facts["space"] else "a solve may refine it"
    boundary = facts["boundary_vertices"]
    min_quality = facts["min_quality"]
    mean_quality = facts["mean_quality"]
    rows = [
        ("dimension", facts["dim"]),
        ("vertices", f"{facts['vertices']:,}, of which {boundary:,} on the boundary"),
        ("cells", f"{facts['cells']:,}"),
        ("measure", f"{facts['measure']:.10g}"),
        ("least height", f"{facts['min_height']:.4g}"),
        ("quality", f"least {min_quality:.3f}, mean {mean_quality:.3f} (1 is regular)"),
        ("point fields", ", ".join(facts["fields"]) or "none"),
        ("grid", f"{grid} ({space})"),
        ("memory", f"about {format_size(facts['estimated_memory_bytes'])} per rank on {ranks}"),
        ("useful ranks", f"up to about {facts['useful_ranks']}"),
        *(("note", notice) for notice in facts["notices"][-1:] if facts["projected"]),
        *(("warning", warning) for warning in facts["warnings"]),
    ]
    console.result("\n".join(f"{name:<14}{text}" for name, text in rows), facts)


def add_check(commands: argparse._SubParsersAction) -> None:
    parser = commands.add_parser(
        "check",
        help="check the installation and the launcher",
        description="Print the versions and the MPI in use, and run a small solve on all ranks.",
        examples=["mpirun -n 2 gofd check"],
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object on stdout")
    parser.set_defaults(run=_check, quiet=True)


def _check(args: argparse.Namespace, console: Console) -> int:
    from gofd_mpi.cli.diagnosis import diagnose
    from gofd_mpi.parallel.runtime import MPI
    from gofd_mpi.reports.record import versions

    findings = diagnose(MPI.COMM_WORLD)
    ok = all(finding.ok for finding in findings if finding.required)
    lines = [", ".join(f"{name} {version}" for name, version in versions().items())]
    for finding in findings:
        if finding.ok:
            verdict = "ok"
        elif finding.required:
            verdict = "FAILED"
        else:
            verdict = "note"
        lines.append(f"{verdict:<8}{finding.name:<12}{finding.detail}")
    facts = {
        "format_version": 1,
        "ok": ok,
        "ranks": MPI.COMM_WORLD.size,
        "versions": versions(),
        "checks": list(map(asdict, findings)),
    }
    console.result("\n".join(lines), facts)
    return 0 if ok else 1

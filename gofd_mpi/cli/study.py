"""The subcommand ``gofd study``, for the paper's experiments and for parallel scaling."""

import argparse
import re
import shlex
from contextlib import suppress
from pathlib import Path

from gofd_mpi.cli.commands import add_solve
from gofd_mpi.cli.console import Console
from gofd_mpi.cli.flags import Parser, number
from gofd_mpi.common.arguments import SHAPES
from gofd_mpi.errors import GofdError, InputError
from gofd_mpi.planning.options import Options

_PAPER_STUDIES = {
    "kernels": "the kernels' errors and times, beside the paper's",
    "decay": "how the kernels' entries fall with distance",
    "accuracy": "how an inexact kernel spoils the solution on fine grids",
    "preconditioners": "residual histories for each kernel and preconditioner",
    "convergence": "the error against cells and time, on uniform and adapted meshes",
    "all": "the five studies above, and their summary",
}

_PROBLEM = ("mesh", "s", "h", "refine", "dim", "solve_flags")
_RUNS = ("ranks", "launcher", "slurm", "sbatch", "write_only")


def add_study(commands: argparse._SubParsersAction) -> None:
    parser = commands.add_parser(
        "study",
        help="repeat the paper's experiments, or measure scaling",
        description="Run a study, and write its tables as CSV and its plots.",
        examples=["gofd study decay --out results", "gofd study all --out results --full"],
    )
    studies = parser.add_subparsers(metavar="NAME", required=True)
    for name, subject in _PAPER_STUDIES.items():
        study = studies.add_parser(
            name,
            help=subject,
            description=f"Tabulate and plot {subject}.",
            examples=[f"gofd study {name} --out results --full"],
        )
        add = study.add_argument
        add("--out", required=True, metavar="DIR", help="where to write; made if it is missing")
        add("--full", action="store_true", help="use the paper's sizes, which take minutes")
        add("-q", "--quiet", action="store_true", help="print no progress")
        study.set_defaults(run=_paper, study=name)
    _add_scaling(studies)


def _paper(args: argparse.Namespace, console: Console) -> None:
    from gofd_mpi.parallel.runtime import MPI
    from gofd_mpi.studies.paper import run_study

    written = run_study(MPI.COMM_WORLD, args.study, args.out, args.full)
    console.result("\n".join(f"wrote {path}" for path in written), {})


def _add_scaling(studies: argparse._SubParsersAction) -> None:
    parser = studies.add_parser(
        "scaling",
        help="measure strong or weak scaling, here or under SLURM",
        description="Solve on several rank counts, and tabulate and plot the reports.\n"
        "Run it without mpirun. The same command again makes the runs that are missing.",
        examples=[
            "gofd study scaling --strong --ranks 1,2,4 --out strong",
            "gofd study scaling disk --weak --ranks 1,4 --out disk --solve --basis linear",
            "gofd study scaling --weak --ranks 8,64 --out weak --slurm --sbatch time=30",
            "gofd study scaling --collect --out weak",
        ],
    )
    parser.add_argument(
        "mesh", nargs="?", metavar="MESH", help=f"a file, or {', '.join(SHAPES)} (ball)"
    )
    add = parser.add_mutually_exclusive_group(required=True).add_argument
    add("--strong", action="store_true", help="the same problem on each rank count")
    add("--weak", action="store_true", help="about the same unknowns per rank")
    add("--collect", action="store_true", help="only tabulate and plot the finished runs")
    parser.add_argument("--out", required=True, type=Path, metavar="DIR", help="the study's folder")
    parser.add_argument("--json", action="store_true", help="print one JSON object on stdout")
    parser.add_argument("-q", "--quiet", action="store_true", help="print no progress")

    add = parser.add_argument_group("the problem on one rank").add_argument
    add("--s", type=number, help="the order, between 0 and 1 (0.75)")
    add("--h", type=number, help="edge length (for a shape: 0.028 in 3D, 0.004 in 2D, 1e-5 in 1D)")
    add("--refine", type=int, metavar="K", help="halve every edge K times")
    add("--dim", type=int, choices=(1, 2, 3), help="of a file's mesh, for --weak")
    add(
        "--solve",
        nargs=argparse.REMAINDER,
        dest="solve_flags",
        help="the rest of the line is more flags for gofd solve",
    )

    add = parser.add_argument_group("runs").add_argument
    add("--ranks", type=_rank_counts, metavar="N,N,...", help="such as 1,2,4")
    add("--launcher", type=_words, metavar="COMMAND", help="takes -n N (mpirun; srun with --slurm)")
    add("--slurm", action="store_true", default=None, help="submit a job for each rank count")
    add("--sbatch", action="append", metavar="OPTION", help="such as time=30; may be repeated")
    add("--write-only", action="store_true", default=None, help="write the jobs, and submit none")
    parser.set_defaults(run=_scaling)


def _scaling(args: argparse.Namespace, console: Console) -> None:
    try:
        _run_scaling(args, console)
    except OSError as error:
        raise GofdError(f"cannot use {error.filename or args.out}: {error.strerror}") from None


def _run_scaling(args: argparse.Namespace, console: Console) -> None:
    from gofd_mpi.studies.scaling import results, runs
    from gofd_mpi.studies.scaling.study import FORMAT_VERSION, Folder, Study

    runs.require_one_process()
    _check_flags(args)
    if args.collect:
        return results.collect(Folder.read(args.out), console.result)
    problem = {name: getattr(args, name) for name in _PROBLEM if getattr(args, name) is not None}
    study = Study.of("weak" if args.weak else "strong", **problem)
    directives = [runs.directive(option) for option in args.sbatch or []]
    if args.slurm:
        runs.check_path(args.out)
    folder = Folder.claim(args.out, study, args.ranks)
    missing = [ranks for ranks in args.ranks if not folder.report(ranks)]
    if not (args.slurm and missing):
        runs.run_here(folder, missing, args.launcher or ["mpirun"])
        return results.collect(folder, console.result)

    jobs = []
    lines = []
    for ranks in missing:
        script = runs.write_script(folder, ranks, args.launcher or ["srun"], directives)
        job = None
        status = f"wrote {script}"
        if not args.write_only:
            queued = runs.queued_job(folder, ranks)
            job = queued or runs.submit(folder, script)
            status = f"job {job} {'is still in the queue' if queued else 'submitted'}"
        jobs.append({"ranks": ranks, "script": str(script), "id": job})
        lines.append(f"ranks = {ranks}: {status}")
    lines.append(f"afterwards: gofd study scaling --collect --out {shlex.quote(str(args.out))}")
    console.result("\n".join(lines), {"format_version": FORMAT_VERSION, "jobs": jobs})


def _check_flags(args: argparse.Namespace) -> None:
    if args.collect:
        if any(getattr(args, name) is not None for name in (*_PROBLEM, *_RUNS)):
            raise InputError("--collect reads the study from --out, and takes no problem or runs")
        return
    if args.ranks is None:
        raise InputError("give the rank counts, as in --ranks 1,2,4")
    if not args.slurm and (args.sbatch or args.write_only):
        raise InputError("--sbatch and --write-only need --slurm")

    # A mistake should show now, and not after a wait in the queue.
    parser = Parser(prog="gofd")
    add_solve(parser.add_subparsers())
    # --s is required, and the placeholder inf shows whether the user's flags set it again.
    asked = parser.parse_command_line(["solve", "MESH", "--s=inf", *(args.solve_flags or [])])
    if (asked.s, asked.h, asked.refine) != (float("inf"), None, None):
        raise InputError("--s, --h and --refine are the study's own: give them before --solve")
    Options.from_keywords({name: getattr(asked, name) for name in Options.__dataclass_fields__})


def _rank_counts(text: str) -> list[int]:
    if not re.fullmatch(r"0*[1-9]\d{0,8}(,0*[1-9]\d{0,8})*", text.replace(", ", ","), re.ASCII):
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of rank counts, such as 1,2,4")
    return sorted({int(word) for word in text.split(",")})


def _words(text: str) -> list[str]:
    with suppress(ValueError):
        if words := shlex.split(text):
            return words
    raise argparse.ArgumentTypeError(f"{text!r} is not a command")

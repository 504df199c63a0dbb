"""The parser of the command line, and the flags that several commands share.

Each flag has the name of the library's keyword argument.
"""

import argparse
import re
from collections.abc import Callable, Sequence
from dataclasses import fields
from typing import Any, NoReturn

from gofd_mpi.common.arguments import SHAPES
from gofd_mpi.errors import InputError
from gofd_mpi.lattice.kernels import KERNELS
from gofd_mpi.planning.options import BASES, DECOMPOSITIONS, PRECONDITIONERS, Options

#: Beside the fields of `Options`, these go to the library from the commands that have them.
_KEYWORDS = (
    *("refine", "adapt", "min_height", "f", "f_field", "sources", "c", "k", "tol"),
    *("exterior", "exterior_radius", "exterior_limit", "nonlinear", "guess", "obstacle"),
    *("u", "u0", "t_end", "dt", "time_tol", "series", "frames"),
    *("checkpoint", "checkpoint_every", "resume"),
)

#: The values of these flags may start with a dash.
_DASHED_VALUES = (
    "--f",
    "--c",
    "--u",
    "--u0",
    "--nonlinear",
    "--guess",
    "--obstacle",
    "--exterior",
    "--exterior-limit",
    "--petsc",
    "--s",
    "--source",
)


def add_mesh(parser: argparse.ArgumentParser, *, needs_s: bool = True) -> None:
    add = parser.add_argument
    add("mesh", metavar="MESH", help=f"a file, a POLYGON in WKT, or one of {', '.join(SHAPES)}")
    add("--s", type=number, required=needs_s, default=0.5, help="the order, between 0 and 1")
    add = parser.add_argument_group("mesh").add_argument
    add("--h", type=number, help="edge length for a shape (0.1) or a geometry file")
    add("--refine", type=int, metavar="K", help="halve every edge K times")
    add("--min-height", type=number, metavar="H", help="adaptation makes no cell thinner than this")
    parser.add_argument("--json", action="store_true", help="print one JSON object on stdout")
    parser.add_argument("-q", "--quiet", action="store_true", help="print no progress")


def add_method(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("method").add_argument
    add("--adapt", action="store_true", default=None, help="first grade the mesh to dist^s")
    add("--basis", choices=BASES, help="weighted (default) is second order; linear is the paper's")
    add(
        "--spacing",
        type=number_or_name,
        metavar="RULE",
        help="of the grid: auto (default), min-height, guaranteed or a number",
    )
    add("--max-levels", type=int, metavar="N", help="of the nested overlay; 1 keeps one grid")
    add("--kernel", choices=KERNELS, metavar="NAME", help=f"{', '.join(KERNELS)} (default exact)")
    add("--kernel-points", type=int, metavar="M", help="samples per axis of the sampled kernels")
    add("--gauss-points", type=int, metavar="N", help="n_G of the spectral kernels (64)")
    add(
        "--preconditioner",
        choices=PRECONDITIONERS,
        metavar="NAME",
        help=f"{', '.join(PRECONDITIONERS)} (default circulant)",
    )
    add("--rtol", type=number, help=f"on the true residual ({Options.rtol:g})")
    add("--max-iterations", type=int, metavar="N", help=f"({Options.max_iterations})")
    add(
        "--decomposition",
        choices=DECOMPOSITIONS,
        help="of a 3D grid among the ranks; auto (default) keeps slabs until they get thin",
    )
    add("--max-memory", metavar="SIZE", help="for all the ranks of a node, such as 4G")
    add("--petsc", metavar="OPTIONS", help='such as "-ksp_monitor -log_view"')


def add_equation(parser: argparse.ArgumentParser, f_help: str | None) -> argparse._ArgumentGroup:
    group = parser.add_argument_group("equation")
    if f_help:
        group.add_argument("--f", metavar="EXPR", help=f_help)
        group.add_argument("--f-field", metavar="NAME", help="take f from the mesh file instead")
        group.add_argument(
            "--source",
            dest="sources",
            action="append",
            type=point_source,
            metavar="X,Y[,Z][:WEIGHT]",
            help="add a point source to f, of weight 1 by default; may be repeated",
        )
        group.add_argument(
            "--nonlinear", metavar="EXPR", help="add this term in u to the left side"
        )
    group.add_argument("--c", metavar="EXPR", help="add the reaction c u, of any sign")
    return group


def add_tolerance(add: Callable[..., object], error: str) -> None:
    promise = f"refine locally: the true {error} is at most E, or there is a warning"
    add("--tol", type=number, metavar="E", help=promise)


def add_output(parser: argparse.ArgumentParser, formats: str = "") -> argparse._ArgumentGroup:
    group = parser.add_argument_group("output")
    add = group.add_argument
    add("-o", "--output", metavar="FILE", help=f".vtu, .pvtu, .xdmf, .npz, .gofd or .csv{formats}")
    add("--plot", metavar="FILE", help=".png, .pdf or .svg")
    add("--probe", metavar="POINTS", help="evaluate u at the points of a CSV file")
    add("--probe-output", metavar="FILE", help="write those values here instead of to stdout")
    return group


def keywords(args: argparse.Namespace) -> dict[str, Any]:
    """Return the flags that were given and that the library takes, as keyword arguments."""
    names = [*(field.name for field in fields(Options)), *_KEYWORDS]
    values = {name: getattr(args, name, None) for name in names}
    return {name: value for name, value in values.items() if value is not None}


class Parser(argparse.ArgumentParser):
    """A parser that fails with one line. It takes no abbreviations, which new flags could break."""

    def __init__(self, *, examples: Sequence[str] = (), **keywords: Any) -> None:
        super().__init__(
            allow_abbrev=False,
            epilog="examples:\n" + "\n".join(f"  {example}" for example in examples),
            formatter_class=argparse.RawDescriptionHelpFormatter,
            **keywords,
        )

    def parse_command_line(self, words: Sequence[str]) -> argparse.Namespace:
        """Parse the words, and let an expression or a number start with a minus sign."""
        joined: list[str] = []
        for word in words:
            if joined and joined[-1] in _DASHED_VALUES and not word.startswith("--"):
                joined[-1] += f"={word}"
            else:
                joined.append(word)
        return self.parse_args(joined)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def number(text: str) -> float:
    """Read a number, which may have a typographic minus sign. A decimal comma gets a hint."""
    try:
        return float(text.replace("−", "-"))
    except ValueError:
        hint = ""
        if re.fullmatch(r"-?\d*,\d+", text.strip()):
            hint = f"; write a decimal point, as in {text.replace(',', '.')}"
        raise argparse.ArgumentTypeError(f"{text!r} is not a number{hint}") from None


def point_source(text: str) -> tuple[tuple[float, ...], float]:
    """Read coordinates between commas, and perhaps a weight after a colon."""
    point, colon, weight = text.partition(":")
    try:
        coordinates = tuple(number(word) for word in point.strip(" ()").split(","))
        return coordinates, (number(weight) if colon else 1.0)
    except argparse.ArgumentTypeError as error:
        form = "Write a source as 0.3,0.1 or, with a weight, as 0.3,0.1:2"
        raise argparse.ArgumentTypeError(f"{error}. {form}") from None


def number_or_name(text: str) -> float | str:
    return text if text[:1].isalpha() else number(text)

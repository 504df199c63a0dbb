"""What a command prints: results to stdout and all else to stderr, from one rank."""

import argparse
import contextlib
import json
import logging
import os
import shlex
import sys
import warnings
from typing import Any, TextIO

from gofd_mpi.common.messages import tolerating_closed_pipe
from gofd_mpi.errors import ConvergenceError, GofdError, GofdWarning, InstallationError
from gofd_mpi.parallel.launch import abort, launcher_rank
from gofd_mpi.planning.options import parse_petsc_options

#: PETSc reads these once, as it starts, and with no prefix.
_GLOBAL_PETSC_OPTIONS = ("log_", "info", "options_", "memory_view", "malloc", "on_error", "fp_trap")


class Console:
    """The streams of a command, which print its result as text or as one JSON object."""

    def __init__(self) -> None:
        self.is_json = False
        self._stdout: TextIO = sys.stdout

    def open(self, args: argparse.Namespace) -> None:
        """Set up the streams, and the options that PETSc needs before it starts."""
        self.is_json = getattr(args, "json", False)
        for stream in (sys.stdout, sys.stderr):
            stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
        if self.is_json:
            # Libraries print too, PETSc even at exit; none of it may get into the one object.
            self._stdout = os.fdopen(os.dup(1), "w")
            os.dup2(2, 1)

        logger = logging.getLogger("gofd_mpi")
        logger.addHandler(logging.StreamHandler(sys.stderr))
        logger.setLevel(logging.WARNING if getattr(args, "quiet", False) else logging.INFO)
        warnings.simplefilter("always", GofdWarning)
        warnings.formatwarning = lambda message, *_, **__: f"gofd: warning: {message}\n"

        for name, value in parse_petsc_options(getattr(args, "petsc", None) or "").items():
            if name.startswith(_GLOBAL_PETSC_OPTIONS):
                words = f" -{name} {shlex.quote(value) if value else ''}"
                os.environ["PETSC_OPTIONS"] = os.environ.get("PETSC_OPTIONS", "") + words

    def result(self, text: str, facts: dict[str, Any]) -> None:
        """Print the text, or with --json the facts."""
        if _rank() == 0:
            with tolerating_closed_pipe(self._stdout):
                print(json.dumps(facts) if self.is_json else text, file=self._stdout, flush=True)

    def fail_together(self, error: GofdError) -> None:
        """Report an error that every rank has."""
        if launcher_rank() is not None and not isinstance(error, InstallationError):
            # With MPI running no rank can exit, and have the launcher end rank 0, too early.
            with contextlib.suppress(InstallationError):
                import gofd_mpi.parallel.runtime  # noqa: F401
        if _rank() == 0:
            print(f"gofd: error: {error}", file=sys.stderr, flush=True)
        if self.is_json and isinstance(error, ConvergenceError) and error.report:
            self.result("", error.report.to_dict())

    def fail_alone(self, message: str) -> None:
        """Report an error that the other ranks may not have, and end them."""
        print(f"gofd: error: {message}", file=sys.stderr, flush=True)
        world = _world()
        if world and world.size > 1:
            abort(world, 1)


def _world() -> Any:
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi.COMM_WORLD if mpi and mpi.Is_initialized() else None


def _rank() -> int:
    world = _world()
    if world:
        return world.rank
    return launcher_rank() or 0

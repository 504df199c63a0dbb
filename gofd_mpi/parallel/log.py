"""Progress messages, which rank 0 sends to the ``gofd_mpi`` logger."""

import logging
import time
import warnings
from collections.abc import Iterable

from gofd_mpi.errors import GofdWarning
from gofd_mpi.parallel.runtime import MPI

logger = logging.getLogger("gofd_mpi")

# A shorter interval between progress messages floods the log, and a longer one looks like a hang.
_SECONDS_BETWEEN_BEATS = 2.0


def say(comm: MPI.Comm, message: str) -> None:
    """Log `message` once, at level INFO."""
    if comm.rank == 0:
        logger.info(message)


def warn(comm: MPI.Comm, messages: Iterable[str]) -> None:
    """Issue each message once, as a `GofdWarning` from the caller of a public function."""
    if comm.rank == 0:
        for message in messages:
            warnings.warn(message, GofdWarning, stacklevel=3)


class Heartbeat:
    """A log of a long loop, which passes a message on only every few seconds."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._last = time.perf_counter()

    def __call__(self, message: str) -> None:
        if time.perf_counter() > self._last + _SECONDS_BETWEEN_BEATS:
            self._last = time.perf_counter()
            say(self._comm, message)

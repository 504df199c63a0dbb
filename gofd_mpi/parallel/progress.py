"""Progress messages, which rank 0 sends to the ``gofd_mpi`` logger."""

import logging

from gofd_mpi.parallel.runtime import MPI

logger = logging.getLogger("gofd_mpi")


def say(comm: MPI.Comm, message: str) -> None:
    """Log `message` once, at level INFO."""
    if comm.rank == 0:
        logger.info(message)

"""What all the parts of one run share: a communicator, a clock, held faults and resources."""

import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from gofd_mpi.errors import GofdError
from gofd_mpi.parallel.algebra import Resources
from gofd_mpi.parallel.collective import Faults
from gofd_mpi.parallel.runtime import MPI, PETSc, start_petsc


class RunContext(Resources):
    """The communicator, clock and faults of a run, and the owner of its PETSc objects."""

    def __init__(self, comm: MPI.Comm) -> None:
        super().__init__()
        start_petsc(comm)
        self.comm = comm
        self.clock = Clock()
        self.faults = Faults(comm)

    def __exit__(self, *failure: Any) -> None:
        error = failure[1]
        # Closing is collective. An exception other than a GofdError may have been raised on this
        # rank alone, which must not wait for the rest.
        if error is None or isinstance(error, GofdError) or self.comm.size == 1:
            super().__exit__(*failure)


class Clock:
    """This rank's wall time and call count by name, which also show in PETSc's ``-log_view``."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = defaultdict(float)
        self.calls: Counter[str] = Counter()

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Time one of the large parts of a run, as the PETSc stage ``gofd NAME``."""
        with PETSc.Log.Stage(f"gofd {name}"), self._timed(name):
            yield

    @contextmanager
    def event(self, name: str) -> Iterator[None]:
        """Time a step within a stage, as the PETSc event ``GoFDName``."""
        with PETSc.Log.Event("GoFD" + name.title().replace("_", "")), self._timed(name):
            yield

    @contextmanager
    def _timed(self, name: str) -> Iterator[None]:
        start = time.perf_counter()
        try:
            yield
        finally:
            self.seconds[name] += time.perf_counter() - start
            self.calls[name] += 1

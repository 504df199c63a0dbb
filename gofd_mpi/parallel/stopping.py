"""Requests to stop a run: signals, and a file for launchers that pass no signal on."""

import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from gofd_mpi.parallel.collective import collective, global_sum
from gofd_mpi.parallel.log import say
from gofd_mpi.parallel.runtime import MPI

_SIGNALS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)


class StopRequests:
    """The signals that this rank has had, and a file whose presence asks for a stop too."""

    def __init__(self, comm: MPI.Comm, file: Path | None) -> None:
        self.comm = comm
        self._file = file
        self._signals = set[int]()

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Collect the signals instead of ending, and remove the file afterwards.

        Without a file there is nothing to save, and signals keep their effect.
        """
        with _handling(_SIGNALS if self._file else (), self._note):
            try:
                yield
            finally:
                if self._file and self.comm.rank == 0:
                    with suppress(OSError):
                        self._file.unlink()

    @collective
    def cause(self) -> str | None:
        """Return what has asked any rank to stop, if anything has."""
        file_exists = False
        if self._file and self.comm.rank == 0:
            with suppress(OSError):
                file_exists = self._file.exists()
        signals, files = global_sum(self.comm, [len(self._signals), int(file_exists)])
        if signals:
            return "a signal"
        return f"the file {self._file}" if files else None

    def _note(self, number: int, _: object) -> None:
        if number == signal.SIGINT:
            if number in self._signals:
                raise KeyboardInterrupt
            say(self.comm, "saving after this step; Ctrl-C again ends the run at once")
        self._signals.add(number)


@contextmanager
def deferring_interrupts() -> Iterator[list[int]]:
    """Yield a list that collects Ctrl-C, which is raised only once the block has ended.

    An exception within a callback would leave some of PETSc's objects unable to be freed.
    """
    presses: list[int] = []
    is_default = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    signals = [signal.SIGINT] if is_default else []
    with _handling(signals, lambda number, _: presses.append(number)):
        yield presses
    if presses:
        raise KeyboardInterrupt


@contextmanager
def _handling(numbers: Iterable[int], handler: Callable[[int, object], None]) -> Iterator[None]:
    """Handle these signals within a block, if this is the main thread, as Python requires."""
    previous = {}
    if threading.current_thread() is threading.main_thread():
        for number in numbers:
            previous[number] = signal.signal(number, handler)
    try:
        yield
    finally:
        for number, earlier in previous.items():
            signal.signal(number, signal.SIG_DFL if earlier is None else earlier)

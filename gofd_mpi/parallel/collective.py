"""Collective calls: their mark, reductions, and ways to fail on all ranks together.

With ``GOFD_DEBUG=1`` in the environment, the ranks compare names as they enter each marked call.
"""

import inspect
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any, TypeVar

import numpy as np

from gofd_mpi.errors import GofdError, ResourceError
from gofd_mpi.parallel.runtime import MPI, abort_with

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

# `global_quantile` makes a histogram of log(maximum / value) with this number of bins. Fewer would
# merge the smallest values into the last bin, and more would lengthen the reduction.
_BINS = 2048
# The relative width of a bin. Wider bins blur the quantile, and narrower ones span a smaller range.
_BIN_WIDTH = 0.04
# The bins are shifted by this fraction of their width, so that no simple ratio to the maximum falls
# on an edge, where rounding would decide its bin.
_BIN_SHIFT = 0.4321

_IS_DEBUGGING = os.environ.get("GOFD_DEBUG", "0") not in ("", "0")
_NOTE = "Collective: all ranks of the communicator must make this call."
_NAME_BYTES = 96  # Names are compared up to this length.
# The debug mode waits this long for the other ranks. A shorter wait takes load imbalance for a
# deadlock, and a longer one delays the diagnosis.
_TIMEOUT_SECONDS = 10
_PRIVATE_COMM = MPI.Comm.Create_keyval(delete_fn=lambda _, __, private: private.Free())


def collective(target: F) -> F:
    """Mark a function, or a class with all its public methods, as one that all ranks must call.

    The communicator is the first among the arguments and their ``comm`` or ``_comm``, or else the
    world if a ``comm`` parameter was left at None. Outside the debug mode the mark costs nothing.
    """
    if inspect.isclass(target):
        for name, member in list(vars(target).items()):
            function = getattr(member, "__func__", member)
            is_public = not name.startswith("_") or name in ("__init__", "__call__")
            if is_public and inspect.isfunction(function):
                marked = collective(function)
                setattr(target, name, marked if member is function else type(member)(marked))
        return target
    target.__doc__ = f"{inspect.cleandoc(target.__doc__ or '')}\n\n{_NOTE}".lstrip()
    if not _IS_DEBUGGING:
        return target
    default = MPI.COMM_WORLD if "comm" in inspect.signature(target).parameters else None

    @wraps(target)
    def checked(*arguments: Any, **keywords: Any) -> Any:
        for argument in (*arguments, *keywords.values()):
            comm = getattr(argument, "comm", getattr(argument, "_comm", argument))
            if isinstance(comm, MPI.Comm):
                break
        else:
            comm = default
        if comm:
            _require_same_call(comm, target.__qualname__)
        return target(*arguments, **keywords)

    return checked  # type: ignore[return-value]


def _require_same_call(comm: MPI.Comm, name: str) -> None:
    """Wait for the other ranks, and raise unless they have all come to the call of this name."""
    # A private communicator keeps these messages from matching those of the user's own calls.
    private = comm.Get_attr(_PRIVATE_COMM)
    if private is None:
        private, request = comm.Idup()
        _await(request, name)
        comm.Set_attr(_PRIVATE_COMM, private)
    own = name.encode()[: _NAME_BYTES - 1].ljust(_NAME_BYTES)
    gathered = bytearray(_NAME_BYTES * private.size)
    _await(private.Iallgather(own, gathered), name)
    first_ranks: dict[str, int] = {}
    for rank, call in enumerate(gathered.decode().split()):
        first_ranks.setdefault(call, rank)
    if len(first_ranks) > 1:
        places = ", but ".join(f"rank {rank} is at {call}" for call, rank in first_ranks.items())
        raise GofdError(f"not all ranks made the same collective call: {places}")


def _await(request: MPI.Request, name: str) -> None:
    timeout = float(os.environ.get("GOFD_DEBUG_SECONDS", _TIMEOUT_SECONDS))
    deadline = time.monotonic() + timeout
    while not request.Test():
        if time.monotonic() > deadline:
            rank = MPI.COMM_WORLD.rank
            late = f"not all ranks came within {timeout:g} s"
            abort_with(GofdError(f"rank {rank} is at the collective call {name}, but {late}"))


def share(count: int, comm: MPI.Comm, rank: int | None = None) -> range:
    """Return a rank's block of ``range(count)``, cut as mpi4py-fft cuts its pencils."""
    rank = comm.rank if rank is None else rank
    length, remainder = divmod(count, comm.size)
    start = rank * length + min(rank, remainder)
    return range(start, start + length + (rank < remainder))


def share_owner(indices: np.ndarray, count: int, comm: MPI.Comm) -> np.ndarray:
    """Return the rank whose `share` holds each index; those out of range go to the ends."""
    length, remainder = divmod(count, comm.size)
    ranks = np.arange(1, min(comm.size, max(count, 1)))
    return np.searchsorted(ranks * length + np.minimum(ranks, remainder), indices, side="right")


@collective
def offset(comm: MPI.Comm, count: int) -> int:
    """Return the sum of `count` over the lower ranks."""
    return comm.exscan(int(count)) or 0


def _reduce(comm: MPI.Comm, values: Any, operation: MPI.Op) -> Any:
    result = np.array(values, order="C")
    comm.Allreduce(MPI.IN_PLACE, result.reshape(-1), operation)
    return result if result.ndim else result.item()


@collective
def global_sum(comm: MPI.Comm, values: Any) -> Any:
    """Sum a number or an array, entry by entry, over the ranks."""
    return _reduce(comm, values, MPI.SUM)


@collective
def global_min(comm: MPI.Comm, values: np.ndarray) -> Any:
    """Return the minimum along axis 0 of a distributed array, as floats."""
    return -global_max(comm, -np.asarray(values, float))


@collective
def global_max(comm: MPI.Comm, values: np.ndarray) -> Any:
    """Return the maximum along axis 0 of a distributed array, as floats."""
    # NumPy reduces a tall array several times faster when its columns are contiguous.
    columns = np.asfortranarray(values, float)
    return _reduce(comm, columns.max(axis=0, initial=-np.inf), MPI.MAX)


@collective
def global_any(comm: MPI.Comm, flags: Any) -> bool:
    """Return whether any flag on any rank is set."""
    return global_sum(comm, int(np.any(flags))) > 0


class Faults:
    """Holds this rank's first failure back until all ranks can raise it together."""

    def __init__(self, comm: MPI.Comm) -> None:
        self.comm = comm
        self.first: Exception | None = None

    @contextmanager
    def held(self) -> Iterator[None]:
        """Run a block that does not communicate, and hold what it raises."""
        try:
            yield
        except Exception as error:
            self.first = self.first or error

    @collective
    def raise_any(self) -> None:
        """Raise the lowest failed rank's error as a `GofdError`."""
        error = self.first
        self.first = None
        vote = self.comm.size if error is None else self.comm.rank
        failed_rank = _reduce(self.comm, vote, MPI.MIN)
        if failed_rank == self.comm.size:
            return
        description = self._describe(error) if error else None
        kind, message = self.comm.bcast(description, root=failed_rank)
        cause = error.__cause__ if isinstance(error, GofdError) else error
        raise kind(message) from cause

    def _describe(self, error: Exception) -> tuple[type[GofdError], str]:
        if isinstance(error, GofdError):
            return type(error), str(error)
        kind = ResourceError if isinstance(error, MemoryError) else GofdError
        return kind, f"{type(error).__name__} on rank {self.comm.rank}: {error}"


@collective
@contextmanager
def fail_together(comm: MPI.Comm) -> Iterator[None]:
    """Run a block that does not communicate; if it raises on one rank, raise on all."""
    faults = Faults(comm)
    with faults.held():
        yield
    faults.raise_any()


@collective
def on_root(comm: MPI.Comm, work: Callable[[], T]) -> T:
    """Call `work` on rank 0, and give every rank its small result or its error."""
    with fail_together(comm):
        result = work() if comm.rank == 0 else None
    return comm.bcast(result)


@collective
def global_quantile(
    comm: MPI.Comm, values: np.ndarray, fraction: float, weights: np.ndarray | None = None
) -> float:
    """Return a quantile of positive values, to 2%, or infinity if there are none."""
    maximum = global_max(comm, values)
    if maximum <= 0:
        return np.inf
    positions = np.log(maximum / values) / _BIN_WIDTH + _BIN_SHIFT
    bins = np.minimum(positions, _BINS - 1).astype(int)
    counts = global_sum(comm, np.bincount(bins, weights, _BINS).astype(float))
    cumulative = np.cumsum(counts[::-1])
    found = _BINS - 1 - np.searchsorted(cumulative, fraction * cumulative[-1], side="right")
    return maximum * np.exp(-_BIN_WIDTH * found)

"""Move rows between ranks, number distributed keys, and exchange the ghosts of vertices."""

import math
from contextlib import closing

import numpy as np

from gofd_mpi.common.rows import unique_rows
from gofd_mpi.errors import ResourceError
from gofd_mpi.parallel.collective import collective, global_sum, offset, share_owner
from gofd_mpi.parallel.context import RunContext
from gofd_mpi.parallel.links import Links
from gofd_mpi.parallel.runtime import MPI

MAX_ROWS = 2**31 - 1  # MPI's counts and displacements are C ints.


class Route:
    """An all-to-all plan that sends row i of an array to rank ``destinations[i]``.

    Rows arrive ordered by their source rank, and then as they were on it. `sent` and `received`
    count the rows that go to each rank, and that come from it.
    """

    @collective
    def __init__(self, comm: MPI.Comm, destinations: np.ndarray) -> None:
        self.comm = comm
        in_order = bool(np.all(destinations[1:] >= destinations[:-1]))
        # Narrow integers get a radix sort.
        narrow = destinations.astype(np.min_scalar_type(comm.size))
        self._order = None if in_order else np.argsort(narrow, kind="stable")
        self.sent = np.bincount(narrow, minlength=comm.size)
        self.received = np.empty_like(self.sent)
        comm.Alltoall(self.sent, self.received)

    @collective
    def forward(self, rows: np.ndarray) -> np.ndarray:
        """Send the rows, and return those that arrive here."""
        return self.forward_in_order(self.in_order(rows))

    def in_order(self, rows: np.ndarray) -> np.ndarray:
        """Return the rows sorted by their destinations. It needs no communication."""
        return rows if self._order is None else rows.take(self._order, axis=0)

    @collective
    def forward_in_order(self, ordered: np.ndarray) -> np.ndarray:
        """Send rows that are `in_order`, and return those that arrive here."""
        return self._exchange(ordered, self.sent, self.received)

    @collective
    def backward(self, answers: np.ndarray) -> np.ndarray:
        """Send one answer back for each row that arrived; return them in the sender's order."""
        ordered = self._exchange(answers, self.received, self.sent)
        if self._order is None:
            return ordered
        result = np.empty_like(ordered)
        result[self._order] = ordered
        return result

    def _exchange(self, rows: np.ndarray, sent: np.ndarray, received: np.ndarray) -> np.ndarray:
        if self.comm.size == 1:
            return rows
        result = np.empty((received.sum(), *rows.shape[1:]), rows.dtype)
        # Counting rows instead of bytes keeps large messages within MPI's 32-bit counts.
        row = MPI.BYTE.Create_contiguous(rows.itemsize * math.prod(rows.shape[1:])).Commit()
        self.comm.Alltoallv(
            [np.ascontiguousarray(rows), (sent, np.cumsum(sent) - sent), row],
            [result, (received, np.cumsum(received) - received), row],
        )
        row.Free()
        return result


def positions_in(table: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return the index in `table` of each of the `wanted` numbers, which must all be there."""
    order = np.argsort(table) if len(wanted) else np.empty(0, int)
    return order[np.searchsorted(table[order], wanted)]


def expand(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return every pair (i, k) with k < counts[i], as two arrays."""
    items = np.repeat(np.arange(len(counts)), counts)
    return items, np.arange(len(items)) - (np.cumsum(counts) - counts)[items]


@collective
def gather_rows(comm: MPI.Comm, rows: np.ndarray) -> np.ndarray:
    """Return all ranks' rows on rank 0, and no rows elsewhere."""
    return _route_to_root(comm, len(rows)).forward(rows)


def _route_to_root(comm: MPI.Comm, count: int) -> Route:
    require_gatherable(global_sum(comm, count), "rows")
    return Route(comm, np.zeros(count, int))


def require_gatherable(count: float, what: str) -> None:
    """Refuse to bring more rows to one rank than MPI can count. All ranks pass the same count."""
    if count > MAX_ROWS:
        raise ResourceError(
            f"{count:,.0f} {what} cannot be gathered on one rank, as MPI counts in 32 bits. "
            "Use a format that is written in parts, such as .xdmf or .pvtu"
        )


@collective
class Rendezvous:
    """A rendezvous: all copies of a key, on any ranks, are sent to one rank and compared there.

    Parameters
    ----------
    keys : (n, k) or (n,) array of int
        Rows such as the sorted vertex ids of an edge, which may repeat on any rank.
    bound : int
        A strict upper bound on the first column.
    """

    def __init__(self, comm: MPI.Comm, keys: np.ndarray, bound: int) -> None:
        keys = keys[:, None] if keys.ndim == 1 else keys
        self.comm = comm
        self._route = Route(comm, share_owner(keys[:, 0], bound, comm))
        distinct, self._groups = unique_rows(self._route.forward(keys))
        self._count = len(distinct)

    def number(self) -> tuple[np.ndarray, int]:
        """Return each key's index among the distinct keys in sorted order, and their count."""
        numbers = self._route.backward(self._groups + offset(self.comm, self._count))
        return numbers, global_sum(self.comm, self._count)

    def sum(self, values: np.ndarray) -> np.ndarray:
        """Return for each key the sum of `values`, (n, ...), over all its copies, as floats."""
        arrived = self._route.forward(values)
        columns = arrived.reshape(len(arrived), math.prod(values.shape[1:])).T
        sums = np.stack([np.bincount(self._groups, c, self._count) for c in columns], axis=1)
        sums = sums.astype(float, copy=False)  # bincount of nothing gives integers.
        return self._route.backward(sums[self._groups].reshape(arrived.shape))

    def is_least(self, values: np.ndarray) -> np.ndarray:
        """Mark the copies of each key that attain its minimum of `values`."""
        arrived = self._route.forward(values)
        minima = np.full(self._count, np.inf)
        np.minimum.at(minima, self._groups, arrived)
        return self._route.backward(arrived == minima[self._groups])

    def is_first(self) -> np.ndarray:
        """Mark exactly one copy of each key: the first one on the lowest rank."""
        first = np.empty(self._count, np.int64)
        positions = np.arange(len(self._groups))
        # The last assignment to an index wins, so the reversal keeps the first.
        first[self._groups[::-1]] = positions[::-1]
        return self._route.backward(first[self._groups] == positions)


@collective
def fetch_from_root(comm: MPI.Comm, table: np.ndarray | None, indices: np.ndarray) -> np.ndarray:
    """Return ``table[indices]``, where only rank 0 holds the table."""
    # The other ranks answer with no rows, but need the table's dtype and width.
    empty = comm.bcast(table[:0] if comm.rank == 0 and table is not None else None)
    route = _route_to_root(comm, len(indices))
    wanted = route.forward(indices)
    return route.backward(table[wanted] if comm.rank == 0 and table is not None else empty)


@collective
class Ownership:
    """The halo exchange between owned vertices and their ghosts, among neighbouring ranks only.

    `ids` are the global numbers of this rank's vertices, and `owners` the ranks that own them.
    "Owned values" have an entry for each vertex that `is_owned` marks, in the same order.
    """

    def __init__(self, context: RunContext, ids: np.ndarray, owners: np.ndarray) -> None:
        self.comm = context.comm
        self.is_owned = owners == self.comm.rank
        ghosts = np.flatnonzero(~self.is_owned)
        # Ask each ghost's owner for its local index there.
        with closing(Links.to_ranks(self.comm, owners[ghosts])) as queries:
            wanted = queries.push(ids[ghosts].astype(float)).astype(ids.dtype)
            roots = queries.pull(positions_in(ids, wanted).astype(float))
        self._links = context.keep(Links(self.comm, len(ids), owners[ghosts], roots, ghosts))

    def with_ghosts(self, owned_values: np.ndarray) -> np.ndarray:
        """Extend owned values, or rows of them, to all of this rank's vertices."""
        columns = np.zeros((*owned_values.shape[1:], len(self.is_owned)))
        columns[..., self.is_owned] = owned_values.T
        for column in np.atleast_2d(columns):
            self._links.pull(column, column)
        return columns.T.astype(owned_values.dtype, copy=False)

    def sum_to_owners(self, values: np.ndarray) -> np.ndarray:
        """Return at each owned vertex the sum of all ranks' values, or rows, there."""
        columns = np.array(values.T, float, order="C")
        for column in np.atleast_2d(columns):
            self._links.push(column, column, MPI.SUM)
        return columns.T[self.is_owned]

    def number(self, chosen: np.ndarray) -> np.ndarray:
        """Number the owned vertices that a mask marks across the ranks, and give the others -1."""
        first = offset(self.comm, np.count_nonzero(chosen))
        return np.where(chosen, first + np.cumsum(chosen) - 1, -1)

"""How much memory a run may use, and the refusal of one that would need more."""

import os
import re
import resource
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from gofd_mpi.common.messages import option
from gofd_mpi.errors import InputError, ResourceError
from gofd_mpi.parallel.collective import collective
from gofd_mpi.parallel.runtime import MPI

#: The measured resident size of a rank once Python, MPI, PETSc and SciPy are loaded, roughly.
BASELINE_BYTES = 100 * 2**20
# A peak may exceed its estimate by this factor, so a run is admitted only with that much room. With
# less, runs near their limit would exceed it; with more, runs that fit would be refused.
_MARGIN = 1.2

#: This announces a rank's temporary bytes and their purpose, and raises if they do not fit.
Reserve = Callable[[float, str], None]

_UNITS = "KMGTPE"

_baseline: float = BASELINE_BYTES


def parse_size(size: str | float) -> int:
    """Return the bytes in a size such as ``"4G"``, ``"500 MB"`` or ``2e9``. G is 2³⁰."""
    pattern = rf"(\d+\.?\d*|\.\d+)(E\+?\d\d?)?\s*(?:([{_UNITS}])I?)?B?"
    match = re.fullmatch(pattern, str(size).strip().upper())
    if not match or not 0 < float(match[1]) < 1e30:
        raise InputError(f"{option('max_memory')} must be a size such as 4G or 500M, not {size!r}")
    unit = 1024 ** (_UNITS.index(match[3]) + 1) if match[3] else 1
    return int(float(match[1] + (match[2] or "")) * unit)


def format_size(size: float) -> str:
    """Return a count of bytes as, for example, ``"1.5 GB"``."""
    power = sum(size >= 1000 * 1024**k for k in range(len(_UNITS)))
    return f"{size / 1024**power:.3g} {_UNITS[power - 1] if power else ''}B"


def peak_bytes() -> int:
    """Return the peak resident set size of this process."""
    # On Linux, ru_maxrss starts from the parent's peak.
    if match := re.search(r"VmHWM:\s*(\d+) kB", _read("/proc/self/status")):
        return int(match[1]) * 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else peak * 1024


@contextmanager
def measured_baseline(to_come: float = 0.0) -> Iterator[None]:
    """Count what this process has held so far, and `to_come` bytes more, within a block.

    Only the command line calls this. In a user's program, most of that would be the user's data.
    """
    global _baseline
    _baseline = max(BASELINE_BYTES, peak_bytes()) + to_come
    try:
        yield
    finally:
        _baseline = BASELINE_BYTES


@dataclass(frozen=True)
class MemoryLimit:
    """The bytes that each rank may use, and the source of that limit, for messages.

    Attributes
    ----------
    sharers : int
        The number of ranks that divide the source's allowance.
    baseline : float
        What a rank holds apart from the run.
    """

    per_rank: float
    source: str
    sharers: int = 1
    baseline: float = BASELINE_BYTES

    @classmethod
    @collective
    def of(cls, comm: MPI.Comm, max_memory: str | float | None = None) -> "MemoryLimit":
        """Share `max_memory`, or else what a node allows, among the node's ranks."""
        requested = None if max_memory is None else parse_size(max_memory)
        hosts = comm.allgather(MPI.Get_processor_name())
        ranks_on_node = hosts.count(hosts[comm.rank])
        if requested is None:
            size, source = min(_node_limits())
        else:
            size = requested
            source = option("max_memory")
        description = f"{source} allows {format_size(size)} a node"
        limits = [(size / ranks_on_node, description, ranks_on_node)]
        address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
        if address_space != resource.RLIM_INFINITY:
            limits.append((address_space, "ulimit -v", 1))
        tightest, baselines = zip(*comm.allgather((min(limits), _baseline)), strict=True)
        per_rank, source, sharers = min(tightest)
        return cls(per_rank, source, sharers, max(baselines))

    def alone(self) -> "MemoryLimit":
        """Return the limit of one rank while the others on its node hold only the baseline."""
        per_rank = self.per_rank + (self.sharers - 1) * max(0, self.per_rank - self.baseline)
        return replace(self, per_rank=per_rank, sharers=1)

    def allows(self, size: float) -> bool:
        """Return whether a rank can hold an estimated `size` bytes on top of the baseline."""
        return self._needed(size) <= self.per_rank

    def growth_allowed(self, peak: float) -> float:
        """Return by what factor a run's bytes may grow, given its `peak` with the baseline."""
        return (self.per_rank / _MARGIN - self.baseline) / max(peak - self.baseline, 1)

    def require(self, size: float, what: str, remedy: str) -> None:
        """Refuse `what` unless `size` bytes fit. Every rank must pass the same size."""
        if not self.allows(size):
            raise ResourceError(
                f"{what} needs about {format_size(self._needed(size))} of memory per rank, but "
                f"each has {format_size(self.per_rank)} ({self.source}). {remedy}"
            )

    def _needed(self, size: float) -> float:
        return _MARGIN * (self.baseline + size)


class Ledger:
    """The estimated bytes of one rank beyond the baseline, as a set-up and its solves go on.

    Attributes
    ----------
    held : float
        What the latest admitted problem holds throughout.
    peak : float
        The most that has been admitted or reserved.
    has_changed_plan : bool
        Whether the limit has ruled out an overlay that planning would have preferred.
    """

    def __init__(self, limit: MemoryLimit) -> None:
        self.limit = limit
        self.held = 0.0
        self.peak = 0.0
        self.has_changed_plan = False

    def admit(self, held: float, peak: float, what: str, remedy: str) -> None:
        """Refuse a problem whose `peak` does not fit, or else enter it in place of the last."""
        self.limit.require(peak, what, remedy)
        self.held = held
        self.peak = max(self.peak, peak)

    def reserve(self, size: float, what: str) -> None:
        """Refuse temporary bytes that do not fit beside the problem.

        This does not communicate, so sizes that differ between ranks need `fail_together`.
        """
        remedy = f"Allow more memory, or use a coarser mesh or a smaller {option('max_levels')}"
        self.admit(self.held, self.held + size, what, remedy)


def _read(path: str | Path) -> str:
    try:
        return Path(path).read_text(errors="replace")
    except OSError:
        return ""


def _node_limits() -> Iterator[tuple[int, str]]:
    yield os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), "the hardware"
    for limit in _cgroup_limits(_read("/proc/self/cgroup"), Path("/sys/fs/cgroup")):
        yield limit, "the cgroup"
    megabytes = _slurm_number("MEM_PER_NODE")
    if not megabytes:
        megabytes = _slurm_number("MEM_PER_CPU") * _slurm_number("CPUS_ON_NODE")
    if megabytes:
        yield megabytes * 2**20, "SLURM"


def _slurm_number(name: str) -> int:
    value = os.environ.get(f"SLURM_{name}", "")
    return int(value) if value.isdecimal() else 0


def _cgroup_limits(membership: str, root: Path) -> Iterator[int]:
    """Yield the limits of this process's cgroup and its ancestors, in version 2 or 1."""
    for line in membership.splitlines():
        _, controllers, path = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        group = Path(path.lstrip("/"))
        for ancestor in (group, *group.parents):
            limit = _read(root / controllers / ancestor / name).strip()
            if limit.isdecimal():
                yield int(limit)

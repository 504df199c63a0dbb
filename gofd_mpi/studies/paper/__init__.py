"""The tables and figures of Huang and Shen's paper.

Each study is a module whose collective ``run(folder, full)`` measures, and writes its files.
"""

from collections.abc import Iterator
from pathlib import Path

from gofd_mpi.common import arguments
from gofd_mpi.io.write.destination import PathLike
from gofd_mpi.lattice.kernels import KERNELS
from gofd_mpi.parallel.collective import collective
from gofd_mpi.parallel.runtime import MPI
from gofd_mpi.studies.paper import accuracy, convergence, decay, kernels, preconditioners
from gofd_mpi.studies.paper.tables import Folder, Row, Rows, select

_MODULES = (kernels, decay, accuracy, preconditioners, convergence)
_STUDIES = {module.__name__.rpartition(".")[2]: module.run for module in _MODULES}

_S = 0.75  # The study of the preconditioners uses this order alone.
_SOURCES = ("kernels-times", "decay", "preconditioners", "convergence-orders")
_PRECONDITIONERS = ("sparse-truncated", "circulant-truncated", "sparse", "circulant")


@collective
def run_study(comm: MPI.Comm, name: str, out: PathLike, full: bool = False) -> list[Path]:
    """Run one study, or "all" and their summary, and return the files written."""
    arguments.choice("study", name, (*_STUDIES, "all"))
    names = list(_STUDIES) if name == "all" else [name]
    folder = Folder(comm, out, names)
    for study in names:
        _STUDIES[study](folder, full)
    if name == "all":
        folder.table("summary", summarise(folder.tables))
    return folder.written


def summarise(tables: dict[str, Rows]) -> Iterator[Row]:
    """Yield each kernel's time in the largest case, decay, useful preconditioners and order."""
    for name in KERNELS:
        own = {title: select(tables[title], kernel=name) for title in _SOURCES}
        row = {"kernel": name, "cpu_seconds": own["kernels-times"][-1]["cpu_seconds"]}
        for case in select(own["decay"], s=_S):
            row[f"slope_{case['dim']}d"] = case["slope"]
        for variant in _PRECONDITIONERS:
            row[f"{variant.replace('-', '_')}_helps"] = _helps(own["preconditioners"], variant)
        for case in select(own["convergence-orders"], problem="constant", mesh="uniform", s=_S):
            row[f"order_{case['dim']}d"] = case["order"]
        yield row


def _helps(runs: Rows, variant: str) -> bool:
    """Return whether CG converges, and sooner than without a preconditioner, in 2D and 3D."""
    tried = select(runs, preconditioner=variant)
    plain_runs = select(runs, preconditioner="none")
    return all(
        run["outcome"] == "converged" and run["iterations"] < plain["iterations"]
        for run, plain in zip(tried, plain_runs, strict=True)
    )

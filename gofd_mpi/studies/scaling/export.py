"""Write a study's CSV file and plots. The writers start MPI, so they get a process of their own."""

import subprocess
import sys
from pathlib import Path

from gofd_mpi.errors import GofdError
from gofd_mpi.studies.scaling.folder import Folder
from gofd_mpi.studies.scaling.local import child_environment
from gofd_mpi.studies.scaling.table import tabulate


def export(folder: Folder) -> None:
    command = [sys.executable, "-m", __name__, str(folder.path)]
    child = subprocess.run(command, env=child_environment(), capture_output=True, errors="replace")
    if child.returncode:
        raise GofdError(f"the CSV file and the plots failed: {child.stderr.strip()}")


def _write(folder: Folder) -> None:
    from gofd_mpi.studies.scaling.plots import draw_plots
    from gofd_mpi.studies.tables import write_csv

    study, rows = folder.study, tabulate(folder)
    write_csv(folder.path / "scaling.csv", rows)
    draw_plots(folder.path, f"{study.kind} scaling: {Path(study.mesh).name}, s = {study.s:g}", rows)


if __name__ == "__main__":
    try:
        _write(Folder.read(Path(sys.argv[1])))
    except GofdError as error:
        sys.exit(str(error))

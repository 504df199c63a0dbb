"""Write the stored files of the present formats into tests/fixtures.

Every later release must load them. Run this when a format gets a new version. It leaves the files
that are there as they are.
"""

import os
import tempfile
from pathlib import Path

import gofd_mpi as gofd
from gofd_mpi.io.write import metadata
from gofd_mpi.problems import checkpoint
from gofd_mpi.reports import record

FOLDER = Path(__file__).resolve().parent.parent / "tests" / "fixtures"

record.host_name = lambda: "localhost"

u = gofd.solve(gofd.shapes.disk(0.2), s=0.5, f=1.0)
writers = {
    f"solution_v{metadata.FORMAT_VERSION}.npz": u.write,
    f"report_v{u.report.format_version}.json": lambda path: path.write_text(
        u.report.to_json() + "\n"
    ),
    f"solution_v{metadata.PARTS_VERSION}.gofd": u.write,
}
for suffix in (".npz", ".gofd"):
    writers[f"checkpoint_v{checkpoint.FORMAT_VERSION}{suffix}"] = lambda path: gofd.heat(
        gofd.shapes.interval(0.25), 0.5, "1 - x^2", 0.5, checkpoint=path
    )
with tempfile.TemporaryDirectory() as folder:
    os.chdir(folder)  # The report would otherwise name the folder.
    geometry = Path("disk.geo")
    geometry.write_text('SetFactory("OpenCASCADE");\nDisk(1) = {0, 0, 0, 1};\n')
    curved = gofd.solve(gofd.Mesh.read(geometry, h=0.2), s=0.5, f=1.0)
    os.chdir(FOLDER)
for suffix in (".npz", ".gofd"):
    writers[f"solution_v{metadata.PATCHES_VERSION}{suffix}"] = curved.write
for name, write in writers.items():
    if not (FOLDER / name).exists():
        write(FOLDER / name)

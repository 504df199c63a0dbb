"""Write a time series for ParaView, as an index and a folder with the files of each step."""

import os
import re
import shutil
from contextlib import suppress
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError, SubElement, parse

from gofd_mpi.common.atomic import atomic
from gofd_mpi.errors import InputError
from gofd_mpi.io.write.destination import PathLike, check_destination, folder_of, writing_together
from gofd_mpi.io.write.formats import write_fields
from gofd_mpi.io.write.vtk import vtk_file, xml_text
from gofd_mpi.io.write.xdmf import reference_to, xdmf_file
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.parallel.collective import collective, on_root
from gofd_mpi.parallel.runtime import MPI

Step = tuple[float, Element]  # A step is a time with its entry in the index.


@collective
class TimeSeries:
    """A .pvd or .xdmf time series, which is valid after every step.

    With `resume_from`, the steps of an existing series up to that time are kept. Without it, an
    existing series stays until the first `append`.
    """

    def __init__(self, comm: MPI.Comm, path: PathLike, resume_from: float | None = None) -> None:
        self._comm = comm
        self._path = check_destination(comm, path, "series")
        self._folder = folder_of(self._path)
        self._is_pvd = self._path.suffix.lower() == ".pvd"
        self._steps: list[Step] = []  # Only rank 0 keeps them.
        if resume_from is not None:
            on_root(comm, lambda: self._keep([s for s in self._read() if s[0] <= resume_from]))

    def append(self, t: float, mesh: LocalMesh) -> None:
        """Add the fields of `mesh` at the time `t`, in place of any steps from `t` on."""
        t = float(t)
        with writing_together(self._comm, self._path):
            if self._comm.rank == 0:
                if not self._steps or self._steps[-1][0] >= t:
                    self._keep([step for step in self._steps if step[0] < t])
                self._folder.mkdir(exist_ok=True)
        if not self._is_pvd:
            suffix = ".xdmf"
        elif self._comm.size > 1:
            suffix = ".pvtu"
        else:
            suffix = ".vtu"
        number = self._comm.bcast(len(self._steps))
        file = self._folder / f"{number:06d}{suffix}"
        write_fields(mesh, file, {"time": t})
        with writing_together(self._comm, self._path):
            if self._comm.rank == 0:
                self._write_index([*self._steps, (t, self._entry(t, file))])

    def _entry(self, t: float, file: Path) -> Element:
        if self._is_pvd:
            return Element("DataSet", timestep=repr(t), file=f"{self._folder.name}/{file.name}")
        grid = next(parse(file).iter("Grid"))
        for item in grid.iter("DataItem"):
            item.text = f"{reference_to(self._folder)}/{item.text}"
        SubElement(grid, "Time", Value=repr(t))
        return grid

    def _write_index(self, steps: list[Step]) -> None:
        """Make these the steps of the index."""
        if self._is_pvd:
            root = vtk_file("Collection", {})
            collection = SubElement(root, "Collection")
        else:
            root, domain = xdmf_file()
            kind = {"GridType": "Collection", "CollectionType": "Temporal"}
            collection = SubElement(domain, "Grid", kind, Name="series")
        collection.extend([entry for _, entry in steps])
        with atomic(self._path) as draft:
            draft.write_text(xml_text(root), "utf-8")
        self._steps = steps

    def _keep(self, steps: list[Step]) -> None:
        """Drop all but these first steps, from the index and then from the folder."""
        if steps:
            self._write_index(steps)
        else:
            self._path.unlink(missing_ok=True)
            self._steps = []
        with suppress(OSError):
            for old in list(self._folder.iterdir()):
                number = re.fullmatch(r"(\d{6,})(\.p?vtu|_pvtu|\.xdmf|\.h5)", old.name)
                if number and int(number[1]) >= len(steps):
                    if old.is_dir():
                        shutil.rmtree(old)
                    else:
                        os.unlink(old)

    def _read(self) -> list[Step]:
        try:
            root = parse(self._path).getroot()
            entries = root.findall("Collection/DataSet" if self._is_pvd else "Domain/Grid/Grid")
            if entries and self._is_pvd:
                return [(float(entry.attrib["timestep"]), entry) for entry in entries]
            if entries:
                return [(float(entry[-1].attrib["Value"]), entry) for entry in entries]
        except FileNotFoundError:
            return []
        except (ParseError, LookupError, ValueError):
            pass
        raise InputError(f"cannot resume {self._path}: it is damaged, or is not a time series")

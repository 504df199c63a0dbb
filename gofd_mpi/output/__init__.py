"""Write meshes, solutions and plots. All is collective, and replaces files atomically."""

from gofd_mpi.output.archive import load, save
from gofd_mpi.output.destination import check_destination
from gofd_mpi.output.formats import write_fields, write_function, write_mesh
from gofd_mpi.output.plots import plot
from gofd_mpi.output.series import TimeSeries
from gofd_mpi.output.table import write_table

__all__ = [
    "TimeSeries",
    "check_destination",
    "load",
    "plot",
    "save",
    "write_fields",
    "write_function",
    "write_mesh",
    "write_table",
]

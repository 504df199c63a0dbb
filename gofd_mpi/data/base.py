"""The one interface to f, c, u0, obstacles and all other data, however users give them."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from gofd_mpi.data.density import Density
from gofd_mpi.data.rough import Integrand, Integrator
from gofd_mpi.discretisation.discretise import Discretisation
from gofd_mpi.discretisation.ghosted import GhostedMesh
from gofd_mpi.discretisation.samples import Samples
from gofd_mpi.errors import InputError
from gofd_mpi.integration.pulses import Pulses
from gofd_mpi.mesh.local import LocalMesh
from gofd_mpi.parallel.runtime import MPI

#: A number, an expression, a callable on (n, d) points, a solution, or rank 0's value by vertex.
DataLike = float | str | Callable[..., ArrayLike] | ArrayLike | None


class Data(ABC):
    """A function of space, and perhaps of time. All ranks must call each method.

    A new kind needs only `at_points`. The other methods let it do better than sampling.

    Attributes
    ----------
    name : str
        What messages call it.
    text : str or None
        An expression for it, if there is one.
    constant : float or None
        Its value, if it is known to have only one.
    is_steady : bool
        Whether it is known not to depend on time.
    """

    name: str
    text: str | None = None
    constant: float | None = None
    is_steady: bool = True

    @abstractmethod
    def at_points(self, comm: MPI.Comm, points: np.ndarray) -> np.ndarray:
        """Return the values at this rank's (n, d) points, which need not be finite."""

    def on(self, mesh: LocalMesh) -> "Data":
        """Return the data for a mesh that has been refined or adapted from the user's."""
        return self

    def at_vertices(self, mesh: GhostedMesh) -> np.ndarray:
        """Return the values at this rank's vertices."""
        return self.at_points(mesh.comm, mesh.local.points)

    def just_outside(self, mesh: GhostedMesh) -> np.ndarray:
        """Return the limits from outside the domain, at this rank's boundary vertices."""
        return self.at_vertices(mesh)[mesh.local.on_boundary]

    def at_samples(self, samples: Samples, t: float = 0.0, *, finite: bool = True) -> np.ndarray:
        """Return the values at this rank's samples. With `finite`, any other value is an error."""
        return self.at_points(samples.comm, samples.positions())

    def integrand(self, discretisation: Discretisation) -> Integrand | None:
        """Return the data as a function that each rank can gauge on its cells by itself.

        None means that they have no detail within the cells, and so need only be sampled.
        """
        return None

    def density(self, discretisation: Discretisation, t: float = 0.0) -> Density:
        """Return the data as a source, ready to be loaded."""
        values = self.at_samples(discretisation.samples, t)
        f = self.integrand(discretisation)
        return Integrator(discretisation).density(f, values, t) if f else Density(values)

    def coefficient(self, discretisation: Discretisation) -> Density:
        """Return the data as a coefficient of u, which has values at the samples and no loads."""
        values = self.at_samples(discretisation.samples)
        c = self.integrand(discretisation)
        return Integrator(discretisation).reaction(c, values) if c else Density(values)

    def densities(self, discretisation: Discretisation) -> Callable[[float], Density]:
        """Return `density` as a function of time, having done once what all times share."""
        density = self.density(discretisation)
        return lambda _: density

    def pulses(self, discretisation: Discretisation, t_end: float) -> Pulses | None:
        """Return what finds the pulses between time steps, unless the data are steady."""
        return None

    def signature_values(self, mesh: LocalMesh) -> np.ndarray | None:
        """Return the values at the vertices by which a checkpoint knows data without a text."""
        return self.at_points(mesh.comm, mesh.points)


def require_finite(name: str, values: np.ndarray, points: np.ndarray) -> None:
    """Raise `InputError` at the first value that is not finite. This does not communicate."""
    if not np.isfinite(values).all():
        bad = np.argmin(np.isfinite(values))
        where = ", ".join(f"{x:.6g}" for x in points[bad])
        raise InputError(f"{name} is {values[bad]} at ({where})")


def real_array(name: str, data: object) -> np.ndarray:
    """Return a user's numbers as floats, or raise `InputError`."""
    if np.ma.isMaskedArray(data) and np.ma.is_masked(data):
        raise InputError(f"{name} has masked values; fill them in, as with np.ma.filled")
    try:
        values = np.asarray(data)
    except ValueError:
        values = np.asarray(None)
    if values.dtype.kind == "c":
        raise InputError(
            f"{name} must give real numbers, but is complex; take its two parts in turn"
        )
    if values.dtype.kind not in "biuf":
        raise InputError(f"{name} must give real numbers, not {type(data).__name__}")
    return values.astype(float, copy=False)

"""An equation on a discretisation: what the solvers and the time steppers work on."""

from copy import copy
from functools import reduce

import numpy as np

from gofd_mpi.common.messages import Diagnostic
from gofd_mpi.data.density import Density
from gofd_mpi.data.lift import extend_inwards, operator_on_lift
from gofd_mpi.data.rough import Integrator
from gofd_mpi.discretisation.transfer import function_of
from gofd_mpi.equations.equation import Equation
from gofd_mpi.equations.nonlinearity import Nonlinearity
from gofd_mpi.equations.obstacle import Obstacle
from gofd_mpi.equations.stiffness import Stiffness
from gofd_mpi.mesh.function import MeshFunction
from gofd_mpi.parallel.collective import collective
from gofd_mpi.parallel.runtime import PETSc


@collective
class DiscreteEquation:
    """stiffness · x + N(x, t) = load(t), for the unknowns x of u less the lift of exterior data.

    `stiffness` must be that of the equation's operator and linear terms.

    Attributes
    ----------
    lift : (samples,) array or float
    nonlinearity : Nonlinearity or None
    obstacle : Obstacle or None
    diagnostics : tuple of Diagnostic
        What the exterior data showed. Those of the source come with it.
    """

    def __init__(self, equation: Equation, stiffness: Stiffness) -> None:
        discretisation = stiffness.discretisation
        samples = discretisation.samples
        self.comm = discretisation.comm
        self.equation = equation
        self.discretisation = discretisation
        self.stiffness = stiffness
        self._sources = [term.densities(discretisation) for term in equation.sources]

        self.lift: np.ndarray | float = 0.0
        self.diagnostics: tuple[Diagnostic, ...] = ()
        self._fields = {}
        boundary_values = np.zeros(1)
        exterior = equation.exterior
        if exterior:
            self.diagnostics = exterior.diagnose(
                self.comm, equation.operator, samples.mesh.grid.box
            )
            self._fields["lift"] = extend_inwards(samples, exterior.g)
            boundary_values = self._fields["lift"][samples.mesh.local.on_boundary]
            self.lift = inside = samples.hats @ self._fields["lift"]
            image = operator_on_lift(discretisation, inside, exterior)
            source = image._replace(values=-(image.values + stiffness.potential * inside))
            self._sources.append(lambda _: source)

        self.nonlinearity = None
        if equation.nonlinear_terms:
            self.nonlinearity = Nonlinearity(
                discretisation, equation.nonlinear_terms, boundary_values
            )
        self.obstacle = None
        if equation.obstacle:
            self.obstacle = Obstacle(discretisation, equation.obstacle, self._fields.get("lift"))

    @property
    def is_linear(self) -> bool:
        return not (self.nonlinearity or self.obstacle)

    def source(self, t: float = 0.0) -> Density:
        """Return the right-hand side, less the linear terms of the lift."""
        return reduce(Density.plus, (source(t) for source in self._sources))

    def may_grow(self) -> bool:
        """Return whether u can leave the range that its data give it."""
        return bool(self.nonlinearity) or self.stiffness.min_potential() < 0

    def weakened(self, strength: float) -> "DiscreteEquation":
        """Return this equation with N times a factor."""
        other = copy(self)
        other.nonlinearity = self.nonlinearity and self.nonlinearity.times(strength)
        return other

    def u(self, x: PETSc.Vec) -> np.ndarray:
        """Return u at the samples."""
        return self.discretisation.space.values(x) + self.lift

    def jacobian(self, x: PETSc.Vec, t: float = 0.0, reach: np.ndarray | float = 0.0) -> Stiffness:
        """Return the derivative of the left-hand side at x. See `Nonlinearity.slope`."""
        if not self.nonlinearity:
            return self.stiffness
        return self.stiffness.shifted(self.nonlinearity.slope(self.u(x), t, reach))

    def function(self, x: PETSc.Vec, loads: np.ndarray | None = None) -> MeshFunction:
        """Return u. `loads` are those of the densities behind it, and mark where it has spikes."""
        space = self.discretisation.space
        v = space.vertex_values(x)
        if self.obstacle:
            contact = self.obstacle.contact(x)
            return function_of(space, self.obstacle.raised(v), contact=contact, **self._fields)
        if loads is not None and space.name == "mesh":
            v = Integrator(self.discretisation).conserving(v, loads)
        return function_of(space, v, **self._fields)

"""The memory that an equation's terms and each driver add to a plain solve.

The numbers are fitted to the cases of ``scripts/benchmark_memory.py --fitting``. Values that are
too low let a run exceed its limit, and ones too high refuse or coarsen a run that would fit.
Integrating non-smooth data is not counted here: it reserves its memory once it knows its size.
"""

from gofd_mpi.common.messages import option
from gofd_mpi.data.base import Data
from gofd_mpi.data.solutions import EarlierSolution, parts_of
from gofd_mpi.equations.equation import Equation
from gofd_mpi.planning.footprint import PLAIN, Footprint
from gofd_mpi.solvers.eigenvalues import search_space

_MB = 2**20

#: The time stepper's history, the guesses of its linear solves, and u0.
HEAT = Footprint(per_sample=70, per_unknown=100, causes=("time steps",))
#: The values of the given function, and their image.
IMAGE = Footprint(per_sample=40)

_VARYING_DATA = Footprint(per_sample=30)
_NONLINEAR = Footprint(per_sample=130, per_unknown=50, causes=("a nonlinear term",))
_OBSTACLE = Footprint(per_sample=65, per_unknown=50, causes=("an obstacle",))
_EXTERIOR = Footprint(fixed=20 * _MB, per_sample=60, has_wide_grid=True, causes=("exterior data",))
_SLEPC_BYTES = 10 * _MB


def footprint_of(equation: Equation) -> Footprint:
    """Return what the terms, the obstacle and the exterior data add."""
    footprint = PLAIN
    has_varying_source = any(term.constant_source is None for term in equation.sources)
    if has_varying_source or any(data.constant is None for data in equation.data()):
        footprint += _VARYING_DATA
    if equation.nonlinear_terms:
        footprint += _NONLINEAR
    if equation.obstacle:
        footprint += _OBSTACLE
    if equation.exterior:
        footprint += _EXTERIOR
    return footprint


def footprint_of_image(u: Data) -> Footprint:
    """Return what applying the operator to u adds. A solution may bring exterior data."""
    has_exterior = isinstance(u, EarlierSolution) and parts_of(u.solution)[1]
    return IMAGE + _EXTERIOR if has_exterior else IMAGE


def footprint_of_modes(count: int) -> Footprint:
    """Return what the search for this many eigenvalues adds."""
    return search_space(count) + Footprint(_SLEPC_BYTES, causes=(f"{option('k')} = {count}",))

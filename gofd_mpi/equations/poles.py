"""Find where a nonlinear term has a pole, on the way from some values of u to others.

Beyond a pole the equation often has a second solution, which no continuous u could reach.
"""

import numpy as np

from gofd_mpi.equations.terms import NonlinearTerm

# A pole is located to this fraction of u. Much closer, rounding would make a removable singularity,
# as of (exp(u) − 1) / u, look like a pole.
_RESOLUTION = 1e-9
# The growth of N is compared at distances from the pole that differ by this factor. It must be well
# above the few widths by which the search can miss the pole.
_STRIDE = 64
# Each round halves or doubles a piece, and a pole takes about a hundred. What is not cleared after
# this many is taken to be out of reach.
_MAX_ROUNDS = 1000


def first_pole(
    term: NonlinearTerm, points: np.ndarray, start: np.ndarray, change: np.ndarray, t: float
) -> tuple[float, float]:
    """Return the least θ in [0, 1] at which any start + θ · change is a pole, and u there.

    Without a pole θ is infinite. Each sample marches along its own segment, in pieces that are
    halved while they may hold a pole, and doubled once cleared. This does not communicate.
    """
    found = np.inf, np.nan
    active = np.flatnonzero(term.may_have_pole(points, start, start + change, t) & (change != 0))
    reached = np.zeros(len(active))
    widths = np.full(len(active), 0.5)
    for _ in range(_MAX_ROUNDS):
        if not len(active):
            return found
        u = start[active] + reached * change[active]
        pieces = widths * change[active]
        is_suspect = term.may_have_pole(points[active], u, u + pieces, t)
        sizes = np.maximum.reduce([abs(u), abs(start[active]), _RESOLUTION * abs(change[active])])
        located = np.flatnonzero(is_suspect & (abs(pieces) <= _RESOLUTION * sizes))
        near, middle, far = (
            term.value(points[active[located]], u[located] - k * pieces[located], t)
            for k in (0, _STRIDE, _STRIDE**2)
        )
        # As the distance shrinks geometrically, the increments of N grow at a pole, stay the same
        # at a logarithm, and shrink wherever N is bounded.
        poles = located[np.isfinite(near) & (abs(near - middle) > abs(middle - far) / 2)]
        if len(poles):
            found = min(found, min(zip(reached[poles], u[poles], strict=True)))
        is_suspect[located] = False
        reached = np.where(is_suspect, reached, reached + widths)
        widths = np.minimum(np.where(is_suspect, widths / 2, 2 * widths), 1 - reached)
        goes_on = reached < min(found[0], 1)
        goes_on[located] &= np.isfinite(near)  # An overflow is no pole, and hides all beyond.
        active = active[goes_on]
        reached = reached[goes_on]
        widths = widths[goes_on]
    return min(found, (reached.min(initial=np.inf), np.nan))

"""Formulas in the variables X, Y, Z, U and T of the unit problem.

A formula is text that is both an expression of gofd-mpi and NumPy code. The references evaluate it
with NumPy, so they do not depend on the product's parser.
"""

import re
from collections.abc import Sequence

import numpy as np
from scipy.special import hyp1f1

AXES = "XYZ"
_NAMES = vars(np) | {"hyp1f1": hyp1f1, "abs": np.abs, "max": np.maximum, "min": np.minimum}


def evaluate(formula: str, points: np.ndarray, **more: np.ndarray | float) -> np.ndarray:
    """Return the values at (n, d) points, or at (n,) points of a line. `more` gives U and T."""
    columns = points.reshape(len(points), -1).T
    with np.errstate(all="ignore"):
        values = eval(formula, _NAMES, dict(zip(AXES, columns, strict=False)) | more)
    return values + np.zeros(len(points))


def substitute(formula: str, **texts: str) -> str:
    """Replace variables by other text, all at once."""
    return re.sub(r"\b[XYZUT]\b", lambda match: texts.get(match[0], match[0]), formula)


def squared_distance(centre: Sequence[float], width: float = 1.0) -> str:
    """Return the formula of |X − centre|² / width²."""
    shifted = [f"({x}{-c:+})" if c else x for x, c in zip(AXES, centre, strict=False)]
    total = "(" + "+".join(f"{x}**2" for x in shifted) + ")"
    return total if width == 1 else f"({total}/{width}**2)"

"""The list of families, and the case that belongs to a seed."""

import zlib
from collections.abc import Callable

import numpy as np

from . import manufactured, on_interval, refused, tolerance
from .draw import Draw
from .judge import Case

FAMILIES: dict[str, Callable[[Draw], Case]] = {
    family.__name__: family
    for family in [
        on_interval.linear,
        on_interval.indefinite,
        on_interval.semilinear,
        on_interval.obstacle,
        on_interval.eigen,
        on_interval.heat_linear,
        on_interval.heat_stiff,
        on_interval.heat_regrowth,
        manufactured.ball_steady,
        manufactured.ball_heat,
        manufactured.ball_eigen,
        manufactured.reciprocity,
        manufactured.exterior,
        manufactured.apply,
        manufactured.extinction,
        refused.no_solution,
        refused.bad_data,
        tolerance.tolerance,
    ]
}


def family_of(seed: int) -> str:
    """Return the family whose turn it is, so that a short range of seeds meets them all."""
    return list(FAMILIES)[seed % len(FAMILIES)]


def draw_case(family: str, seed: int) -> Case:
    """Return a family's case for a seed. It stays the same when other families are added."""
    return FAMILIES[family](Draw(np.random.default_rng([seed, zlib.crc32(family.encode())])))

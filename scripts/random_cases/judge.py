"""What a case expects, and the verdict on what the product did."""

import re
from dataclasses import dataclass, field
from enum import Enum

import numpy as np

# The product promises a warning at about 10% in L², and at 3% in an eigenvalue. Its tests for
# that are estimates, so only twice as much counts as a failure.
SILENT_ERROR = 0.2
SILENT_EIGENVALUE_ERROR = 0.06
# A well-resolved case has at least 4 cells to each length over which u varies, where the error of
# linear interpolation is (1/4)²/8 < 1%. The rest is for polygons in place of spheres, and for the
# errors of the time steps, which add up.
RESOLVED_ERROR = 0.03
# A reference that differs by more from itself on a mesh twice as coarse gives no verdict.
MAX_UNCERTAINTY = 0.05


class Cause(Enum):
    """What may spoil a result, with the pattern of the messages that name it."""

    SOURCE = r"resolve (f|the source)\b|integrating (f|the source)\b"
    BUDGET = r"budget for integrating"
    START = r"(resolve|integrating) u0\b"
    FUNCTION = r"(resolve|integrating) u\b"
    REACTION = r"resolve .*\b(c|layer|reaction|nonlinear|N)\b|integrating c\b"
    OBSTACLE = r"resolve the obstacle"
    EXTERIOR = r"exterior"
    MODES = r"resolve modes? "
    WAVE = r"resolve .*\b(waves?|wavelength|oscillat\w+)\b"
    RESONANCE = r"close to minus an eigenvalue|resonan"
    FIXED_STEP = r"\bdt\b"
    BLOW_UP = r"blow(s|ing)?[ -]up"
    QUENCHING = r"quench"
    NO_SOLUTION = r"no solution"
    MASKED = r"\bmask"
    ONE_POINT = r"(one|single) point|all points"


@dataclass(frozen=True)
class Answer:
    """The right values of a `quantity`: Python text in the result `u` and the `points`.

    The error is √(Σ w (v − values)²) over the larger of √(Σ w values²) and the `floor`. Without
    `weights` it is the largest of |v − values| over the larger of |values| and the floor.
    `uncertainty` is the reference's own error in that measure. No warning excuses a value beyond
    ±`ceiling`.
    """

    quantity: str
    values: np.ndarray
    points: np.ndarray | None = None
    weights: np.ndarray | None = None
    floor: float = 0.0
    uncertainty: float = 0.0
    silent_error: float = SILENT_ERROR
    ceiling: float = np.inf

    def error(self, values: np.ndarray) -> float:
        difference = np.ravel(values) - self.values
        if self.weights is None:
            return float((abs(difference) / np.maximum(abs(self.values), self.floor)).max())
        size = max(np.sqrt(self.weights @ self.values**2), self.floor)
        with np.errstate(over="ignore"):
            return float(np.sqrt(self.weights @ (difference / size) ** 2))


@dataclass(frozen=True)
class Case:
    """A program that sets `u`, its answer or None if it must be refused, and the true causes.

    A case is well resolved if nothing could excuse an error. One with a `tol` must meet that.
    """

    program: str
    answer: Answer | None
    causes: frozenset[Cause] = frozenset()
    tol: float | None = None

    @property
    def well_resolved(self) -> bool:
        return not self.causes


@dataclass(frozen=True)
class Outcome:
    """What a run gave: values and warnings, a `GofdError`, or a `fault` such as a hang."""

    values: np.ndarray | None = None
    warnings: list[str] = field(default_factory=list)
    refusal: str | None = None
    fault: str | None = None


class Verdict(Enum):
    ACCURATE = "accurate"
    WARNED = "warned"
    REFUSED = "refused"
    NO_REFERENCE = "unjudged"
    FAILED = "failed"


def judge(case: Case, outcome: Outcome) -> tuple[Verdict, str]:
    """Pass a result that is accurate, or a warning or refusal that names a true cause."""

    def is_true(message: str) -> bool:
        return any(re.search(cause.value, message) for cause in case.causes)

    if outcome.fault:
        return Verdict.FAILED, outcome.fault
    if outcome.refusal is not None:
        if is_true(outcome.refusal):
            return Verdict.REFUSED, outcome.refusal
        return Verdict.FAILED, f"refused without a true cause: {outcome.refusal}"
    answer = case.answer
    said = "; ".join(outcome.warnings)
    if answer and not abs(outcome.values).max() <= answer.ceiling:
        return (
            Verdict.FAILED,
            f"error {answer.error(outcome.values):.3g}, beyond any excuse. {said}",
        )
    if any(map(is_true, outcome.warnings)) and not _is_accurate(case, outcome):
        return Verdict.WARNED, said
    if answer is None:
        causes = " or ".join(sorted(cause.name for cause in case.causes))
        return Verdict.FAILED, f"gave a result, but should name {causes}. {said}"
    if not answer.uncertainty <= MAX_UNCERTAINTY:
        return Verdict.NO_REFERENCE, f"the reference is uncertain by {answer.uncertainty:.2g}"
    error = f"error {answer.error(outcome.values):.3g}"
    if _is_accurate(case, outcome):
        return Verdict.ACCURATE, f"{error} {said}"
    told = f"with an unrelated warning: {said}" if said else "in silence"
    return Verdict.FAILED, f"{error} {told}"


def _is_accurate(case: Case, outcome: Outcome) -> bool:
    answer = case.answer
    if answer is None or not answer.uncertainty <= MAX_UNCERTAINTY:
        return False
    bound = case.tol or (RESOLVED_ERROR if case.well_resolved else answer.silent_error)
    return answer.error(outcome.values) <= bound + answer.uncertainty

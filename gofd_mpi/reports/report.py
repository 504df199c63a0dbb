"""What a run did, and what it cost."""

import json
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from typing import Any

from gofd_mpi.errors import InputError

FORMAT_VERSION = 2


@dataclass(frozen=True, kw_only=True, repr=False)
class Report:
    """The facts of one run, the same on all ranks. It prints as a summary, and can be pickled.

    Its attributes are the keys of the command line's JSON object, which the reference lists.

    Examples
    --------
    >>> report = gofd.solve(gofd.shapes.disk(), s=0.5).report
    >>> report.unknowns, report.converged
    (331, True)
    """

    format_version: int = FORMAT_VERSION
    problem: str
    dim: int
    s: float
    ranks: int
    vertices: int
    cells: int
    measure: float
    unknowns: int
    basis: str
    space: str
    space_reason: str
    kernel: str
    kernel_points: int | None
    preconditioner: str
    grid_shape: list[int]
    grid_spacing: float
    levels: int
    grid_points: int
    decomposition: str
    iterations: int
    outer_iterations: int | None = None
    converged: bool = True
    residuals: list[float]
    integral: float | None
    l2_error: float | None = None
    estimated_error: float | None = None
    eigenvalues: list[float] | None = None
    time: float | None = None
    steps: int | None = None
    notices: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    options: dict[str, Any]
    peak_memory_bytes: int
    estimated_memory_bytes: int
    bytes_sent_per_iteration: int
    imbalance: dict[str, float]
    seconds: dict[str, float]
    phases: dict[str, float]
    versions: dict[str, str]
    hosts: list[str]

    def to_dict(self) -> dict[str, Any]:
        """Convert the report to plain data.

        Returns
        -------
        dict
            This is the object that ``--json`` prints.

        Examples
        --------
        >>> gofd.solve(gofd.shapes.disk(), s=0.5).report.to_dict()["basis"]
        'weighted'
        """
        return asdict(self)

    def to_json(self) -> str:
        """Convert the report to JSON.

        Returns
        -------
        str
            This is `to_dict` on one line.

        Examples
        --------
        >>> '"s": 0.5' in gofd.solve(gofd.shapes.disk(), s=0.5).report.to_json()
        True
        """
        return json.dumps(self.to_dict())

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Take the attributes from a pickle, which may be of an earlier format."""
        vars(self).update(vars(report_from_dict(state)))

    def __repr__(self) -> str:
        return f"<Report: {self.problem}, {self.unknowns:,} unknowns, {self.iterations} iterations>"

    def __str__(self) -> str:
        seconds = self.seconds
        space = "mesh space" if self.space == "mesh" else f"grid space ({self.space_reason})"
        rows = {
            "mesh": f"{self.dim}D, {self.vertices:,} vertices, {self.cells:,} cells",
            "grid": describe_grid(
                self.grid_shape, self.grid_spacing, self.levels, self.grid_points
            ),
            "method": f"s = {self.s:g}, {self.basis} basis, {self.kernel} kernel, "
            f"preconditioner {self.preconditioner}",
            "unknowns": f"{self.unknowns:,} in the {space}",
            "iterations": f"{self.iterations}"
            + f" in {self.outer_iterations} outer steps" * (self.outer_iterations is not None)
            + "".join(f", residual {last:.1e}" for last in self.residuals[-1:]),
            "steps": self.steps is not None and f"{self.steps}, to t = {self.time:g}",
            "eigenvalues": self.eigenvalues and "  ".join(f"{x:.7g}" for x in self.eigenvalues),
            "integral": self.integral is not None and f"{self.integral:.8g}",
            "L2 error": self.l2_error is not None and f"{self.l2_error:.3e}",
            "estimate": self.estimated_error is not None
            and f"{self.estimated_error:.1e} relative {'' if self.eigenvalues else 'L2 '}error",
            "time": f"{seconds['total']:.2f} s: mesh {seconds['mesh']:.2f}, "
            f"set-up {seconds['setup']:.2f}, solve {seconds['solve']:.2f}",
            "memory": f"{self.peak_memory_bytes / 2**20:,.0f} MB on the largest of "
            f"{self.ranks} rank{'s' * (self.ranks > 1)}"
            + f", in {self.decomposition}s"
            * (self.ranks > 1),
        }
        return "\n".join(f"{name:<12}{text}" for name, text in rows.items() if text)


def describe_grid(shape: list[int], spacing: float, levels: int, points: int) -> str:
    """Describe an overlay in one line."""
    text = f"{' × '.join(map(str, shape))}, spacing {spacing:.4g}"
    return text + f", and {levels - 1} finer levels; {points:,} points in all" * (levels > 1)


def report_from_dict(stored: Mapping[str, Any]) -> Report:
    """Rebuild a stored report, or raise `InputError`."""
    version = stored.get("format_version") if isinstance(stored, Mapping) else None
    if version not in (1, FORMAT_VERSION):
        raise InputError(
            f"a report of format {version!r} cannot be read; this release reads "
            f"up to {FORMAT_VERSION}"
        )
    try:
        if version == 1:  # It had one grid, in slabs.
            points = math.prod(stored.get("grid_shape", ()))
            stored = {**stored, "format_version": 2, "levels": 1, "grid_points": points}
            stored["decomposition"] = "slab"
        return Report(**{f.name: stored[f.name] for f in fields(Report) if f.name in stored})
    except TypeError as error:
        raise InputError(f"the report is incomplete: {error}") from None

"""The options that all problems share. Reading this module needs no MPI."""

import re
import shlex
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from gofd_mpi.common import arguments
from gofd_mpi.common.messages import option
from gofd_mpi.errors import InputError
from gofd_mpi.lattice.kernels import Kernel

BASES = ("weighted", "linear")
SPACING_RULES = ("auto", "min-height", "guaranteed")
DECOMPOSITIONS = ("auto", "slab", "pencil")
PRECONDITIONERS = ("circulant", "sparse", "none", "circulant-truncated", "sparse-truncated")


@dataclass(frozen=True)
class Options:
    """How to discretise and iterate. docs/reference.md explains each."""

    basis: str = "weighted"
    spacing: str | float = "auto"
    kernel: str = "exact"
    kernel_points: int | None = None
    gauss_points: int = 64
    preconditioner: str = "circulant"
    rtol: float = 1e-8
    max_iterations: int = 5000
    max_memory: str | float | None = None
    petsc: str = ""
    max_levels: int | None = None
    decomposition: str = "auto"

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> "Options":
        """Check a user's keyword arguments, among which None stands for the default."""
        names = [field.name for field in fields(cls)]
        if unknown := set(keywords) - set(names):
            raise InputError(f"unknown option {min(unknown)!r}; there are {', '.join(names)}")
        return cls(**{name: value for name, value in keywords.items() if value is not None})

    def __post_init__(self) -> None:
        arguments.choice("basis", self.basis, BASES)
        arguments.choice("preconditioner", self.preconditioner, PRECONDITIONERS)
        arguments.choice("decomposition", self.decomposition, DECOMPOSITIONS)
        kernel = self.make_kernel()
        checked: dict[str, Any] = {
            "rtol": arguments.positive("rtol", self.rtol, below=1),
            "max_iterations": arguments.integer("max_iterations", self.max_iterations, 1),
            "kernel_points": kernel.points,
            "gauss_points": kernel.gauss_points,
        }
        if not isinstance(self.spacing, str):
            checked["spacing"] = arguments.positive("spacing", self.spacing)
        elif self.spacing not in SPACING_RULES:
            raise InputError(
                f"{option('spacing')} must be a number or one of {', '.join(SPACING_RULES)}, "
                f"not {self.spacing!r}"
            )
        if self.max_levels is not None:
            checked["max_levels"] = arguments.integer("max_levels", self.max_levels, 1)
        parse_petsc_options(self.petsc)
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @property
    def allows_levels(self) -> bool:
        """Whether the overlay may have more than one level."""
        method = self.spacing, self.kernel, self.preconditioner
        return method == ("auto", "exact", "circulant") and self.max_levels != 1

    def make_kernel(self) -> Kernel:
        """Return the kernel that the options name."""
        return Kernel(self.kernel, self.kernel_points, self.gauss_points)


def parse_petsc_options(text: str) -> dict[str, str | None]:
    """Turn ``"-ksp_monitor -ksp_type minres"`` into names, without the dash, and values."""
    try:
        words = shlex.split(text) if isinstance(text, str) else None
    except ValueError:
        words = None
    options: dict[str, str | None] = {}
    name = None
    for word in words or []:
        if re.match(r"-[A-Za-z]\w*$", word):
            options[name := word[1:]] = None
        elif name:
            options[name] = word
            name = None
        else:
            words = None
    if words is None:
        raise InputError(
            f"{option('petsc')} must be options such as '-ksp_monitor -log_view', not {text!r}"
        )
    return options

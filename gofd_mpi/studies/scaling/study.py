"""The problem that a scaling study solves, and the folder of its reports and logs."""

import hashlib
import json
import math
import sys
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path

from gofd_mpi.common import arguments
from gofd_mpi.common.arguments import SHAPES
from gofd_mpi.common.atomic import DRAFTS, atomic
from gofd_mpi.errors import InputError, MeshError
from gofd_mpi.reports.report import Report, report_from_dict

# The default edge length by dimension, which gives a few hundred thousand unknowns. On a coarser
# mesh communication dominates, and a finer one makes the run on one rank slow.
_DEFAULT_H = {1: 1e-5, 2: 0.004, 3: 0.028}

FORMAT_VERSION = 1

_DEFINITION = "study.json"


@dataclass(frozen=True)
class Study:
    """The problem that a study solves. `h` and `refine` are those of the run on one rank."""

    kind: str
    mesh: str
    mesh_sha256: str | None
    dim: int | None
    s: float
    h: float | None
    refine: int
    solve_flags: list[str]

    @classmethod
    def of(
        cls,
        kind: str,
        mesh: str = "ball",
        s: float = 0.75,
        h: float | None = None,
        refine: int = 0,
        dim: int | None = None,
        solve_flags: Sequence[str] = (),
    ) -> "Study":
        """Check the arguments, and fill in the defaults."""
        digest = None
        if mesh in SHAPES:
            asked = dim
            _, dim = SHAPES[mesh]
            if asked not in (None, dim):
                raise InputError(f"the {mesh} has dimension {dim}, not {asked}")
            h = _DEFAULT_H[dim] if h is None else h
        else:
            digest = _digest(Path(mesh))
            mesh = str(Path(mesh).absolute())
            if kind == "weak" and dim is None:
                raise InputError("weak scaling on a file needs its dimension: give --dim")
        return cls(
            kind,
            mesh,
            digest,
            dim if kind == "weak" else None,
            arguments.fractional_order(s),
            None if h is None else arguments.positive("h", h),
            arguments.integer("refine", refine, 0),
            list(solve_flags),
        )

    def command(self, launcher: Sequence[str], ranks: int) -> list[str]:
        """Return the command that solves on `ranks` ranks and prints its report."""
        # Weak scaling keeps the unknowns per rank constant: h = h₁ / ranks^(1/d).
        refinement = ranks ** (1 / self.dim) if self.kind == "weak" and self.dim else 1
        if self.h is None:
            size = ["--refine", str(self.refine + round(math.log2(refinement)))]
        else:
            size = ["--h", repr(self.h / refinement), "--refine", str(self.refine)]
        gofd = [*launcher, "-n", str(ranks), sys.executable, "-m", "gofd_mpi"]
        return [*gofd, "solve", self.mesh, "--s", repr(self.s), *size, "--json", *self.solve_flags]


def _digest(path: Path) -> str:
    digest = hashlib.sha256()
    try:
        with path.open("rb") as file:
            while block := file.read(2**20):
                digest.update(block)
    except OSError as error:
        raise MeshError(
            f"{path}: {error.strerror}, and the shapes are {', '.join(SHAPES)}"
        ) from None
    return digest.hexdigest()


@dataclass(frozen=True)
class Folder:
    """A study at an absolute path, and every rank count that has been asked of it."""

    path: Path
    study: Study
    ranks: list[int]

    @classmethod
    def read(cls, path: Path) -> "Folder":
        """Open the study that a folder holds."""
        definition = path / _DEFINITION
        if not definition.exists():
            raise InputError(f"{path} holds no scaling study: it has no {_DEFINITION}")
        try:
            stored = json.loads(definition.read_bytes())
            version = stored["format_version"]
            if version == FORMAT_VERSION:
                ranks = [int(count) for count in stored["ranks"]]
                return cls(path.resolve(), Study(**stored["study"]), ranks)
        except (ValueError, LookupError, TypeError):
            raise InputError(f"{definition} is damaged, or is not a scaling study's") from None
        raise InputError(f"{definition} has format {version}; this release reads {FORMAT_VERSION}")

    @classmethod
    def claim(cls, path: Path, study: Study, ranks: Sequence[int]) -> "Folder":
        """Start a study in a new or empty folder, or add these rank counts to the same study."""
        earlier: list[int] = []
        if (path / _DEFINITION).exists():
            earlier = cls.read(path)._ranks_to_keep(study)
        elif path.exists() and (not path.is_dir() or set(path.iterdir()) - set(path.glob(DRAFTS))):
            raise InputError(f"{path} is neither empty nor a scaling study; choose another --out")
        folder = cls(path.resolve(), study, sorted({*earlier, *ranks}))
        stored = {"format_version": FORMAT_VERSION, "study": asdict(study), "ranks": folder.ranks}
        path.mkdir(parents=True, exist_ok=True)
        with atomic(path / _DEFINITION) as draft:
            draft.write_text(json.dumps(stored, indent=2) + "\n")
        return folder

    def file(self, ranks: int, suffix: str) -> Path:
        return self.path / f"ranks-{ranks}.{suffix}"

    def report(self, ranks: int) -> Report | None:
        """Return the report of a run, or None if that has not finished."""
        path = self.file(ranks, "json")
        if not path.exists():
            return None
        # A site's launcher may print lines of its own around the report.
        for line in path.read_bytes().splitlines():
            with suppress(ValueError):
                report = report_from_dict(json.loads(line))
                if report.ranks == ranks:
                    return report
        return None

    def _ranks_to_keep(self, study: Study) -> list[int]:
        if study == self.study:
            return self.ranks
        # A command that never gave a result, nor a job that still might, may be corrected.
        if not any(self.file(n, kind).exists() for n in self.ranks for kind in ("json", "sbatch")):
            return []
        held = asdict(self.study)
        asked = asdict(study)
        name = next(name for name in held if held[name] != asked[name])
        raise InputError(
            f"{self.path} holds a different study, with {name} = {held[name]} instead of "
            f"{asked[name]}; choose another --out"
        )

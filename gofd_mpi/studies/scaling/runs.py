"""Run a study's solves, one after the other from this process or as SLURM jobs."""

import hashlib
import logging
import os
import re
import shlex
import shutil
import subprocess
from collections.abc import Sequence
from pathlib import Path

from gofd_mpi.errors import GofdError, InputError, InstallationError
from gofd_mpi.parallel.launch import launcher_rank, require_fitting_launcher
from gofd_mpi.studies.scaling.study import FORMAT_VERSION, Folder

_log = logging.getLogger("gofd_mpi")

#: A launcher sets these for its ranks. Another launcher would take them for its own state.
_RANK_VARIABLE = re.compile(
    r"PMIX?_(?!MCA_)|OMPI_(?!MCA_|ALLOW_)|OMPI_MCA_(ess|pmix$|orte_(?!execute_quiet)|initial_wdir)"
)

#: These describe the job that a process is in, and srun in a new job would take them for options.
#: The exceptions are settings of the user or the site, which SLURM reads but does not set.
_JOB_VARIABLE = re.compile(
    r"SLURMD_|SRUN_|SLURM_(?!(CONF|CONF_SERVER|CLUSTERS|JWT|HINT|DEBUG_FLAGS|EXIT_ERROR)$)"
)

#: sbatch splits a directive at spaces, and gives quotes, backslashes and # a meaning.
_OPTION = re.compile(r"(?:--)?(([a-z][a-z-]+)(?:=[\w.,:=+@%/&|*()\[\]-]+)?)", re.ASCII)
_RESERVED = ("array", "chdir", "error", "job-name", "ntasks", "output", "wrap")


def require_one_process() -> None:
    """Refuse to be one of several ranks, each of which would start every run."""
    try:
        require_fitting_launcher(1, os.environ)
    except InstallationError:
        raise InputError(
            "a scaling study starts its own ranks: run it without mpirun or srun, and give --ranks"
        ) from None


def child_environment() -> dict[str, str]:
    """Return this process's environment, less what ``mpirun -n 1`` has added to it."""
    if launcher_rank() is None:
        return dict(os.environ)
    return {name: value for name, value in os.environ.items() if not _RANK_VARIABLE.match(name)}


def submission_environment() -> dict[str, str]:
    """Return the `child_environment`, less what belongs to a job that this process is in."""
    environment = child_environment()
    if "SLURM_JOB_ID" not in environment:
        return environment
    # Within a step, the interface may come from that step's srun --mpi. Elsewhere a site chose it.
    kept = [] if "SLURM_STEP_ID" in environment else ["SLURM_MPI_TYPE"]
    return {k: v for k, v in environment.items() if k in kept or not _JOB_VARIABLE.match(k)}


def run_here(folder: Folder, rank_counts: Sequence[int], launcher: Sequence[str]) -> None:
    """Make these runs. One that fails does not stop the rest, and is raised after them."""
    if rank_counts and not shutil.which(launcher[0]):
        raise InputError(f"cannot find the launcher {launcher[0]}; give --launcher")
    failures = {}
    for ranks in rank_counts:
        _log.info("ranks = %d: running", ranks)
        status = _run(folder, ranks, launcher)
        if status or not folder.report(ranks):
            failures[ranks] = status
            _log.warning("ranks = %d: %s", ranks, _cause(folder, ranks, status))
    if failures:
        kind = InputError if set(failures.values()) == {2} else GofdError
        raise kind(
            f"no report for ranks = {', '.join(map(str, failures))}. The same command tries these "
            "again, and --collect tabulates the others"
        )


def _run(folder: Folder, ranks: int, launcher: Sequence[str]) -> int:
    draft = folder.file(ranks, "part")
    with (
        draft.open("wb") as report,
        folder.file(ranks, "log").open("wb") as log,
        subprocess.Popen(
            folder.study.command(launcher, ranks),
            env=child_environment(),
            stdin=subprocess.DEVNULL,
            stdout=report,
            stderr=log,
        ) as process,
    ):
        try:
            status = process.wait()
        finally:
            process.terminate()  # Unlike a kill, this lets a launcher end its ranks.
    if status == 0:
        draft.replace(folder.file(ranks, "json"))
    return status


def _cause(folder: Folder, ranks: int, status: int) -> str:
    log = folder.file(ranks, "log")
    if status == 0:
        return f"the launcher gave no report of a run on that number of ranks (see {log})"
    match = re.search(r"^gofd: error: (.*)", log.read_text(errors="replace"), re.M)
    reason = match[1] if match else f"failed with status {status}"
    return f"{reason} (see {log})"


def directive(option: str) -> str:
    """Return the #SBATCH line of a user's option, such as ``time=30`` or ``exclusive``."""
    match = _OPTION.fullmatch(option)
    if not match:
        raise InputError(
            "--sbatch takes one long option of sbatch, such as time=30, without spaces or "
            f"quotes, not {option!r}"
        )
    if any(name.startswith(match[2]) for name in _RESERVED):  # sbatch takes abbreviations.
        raise InputError(f"--sbatch cannot set {match[2]}, on which the study relies")
    return f"#SBATCH --{match[1]}"


def check_path(path: Path) -> None:
    """Refuse a folder in which a job could not open its log."""
    if re.search(r"[%\\]", str(path.resolve())):
        raise InputError(f"SLURM takes the % or \\ in {path.resolve()} for a pattern; rename it")


def write_script(
    folder: Folder, ranks: int, launcher: Sequence[str], directives: Sequence[str]
) -> Path:
    """Write the job of one run, to be submitted from the study's folder."""
    draft = shlex.quote(str(folder.file(ranks, "part")))
    report = shlex.quote(str(folder.file(ranks, "json")))
    lines = [
        "#!/bin/sh",
        f"# A run of gofd study scaling, format {FORMAT_VERSION}. Submit it from its own folder.",
        f"#SBATCH --job-name={_job_name(folder, ranks)}",
        f"#SBATCH --ntasks={ranks}",
        f"#SBATCH --output={folder.file(ranks, 'log').name}",
        *directives,
        "set -e",
        f"cd {shlex.quote(os.getcwd())}",
        f"{shlex.join(folder.study.command(launcher, ranks))} >{draft}",
        f"mv {draft} {report}",
    ]
    script = folder.file(ranks, "sbatch")
    script.write_bytes(os.fsencode("\n".join(lines) + "\n"))
    return script


def queued_job(folder: Folder, ranks: int) -> str | None:
    """Return the id of this run's job, if that is waiting or running."""
    name = _job_name(folder, ranks)
    ids = _call_slurm(folder, "squeue", "--noheader", "--format=%i", f"--name={name}").split()
    return ids[0] if ids else None


def submit(folder: Folder, script: Path) -> str:
    """Return the id of the new job."""
    return _call_slurm(folder, "sbatch", "--parsable", script.name).partition(";")[0].strip()


def _job_name(folder: Folder, ranks: int) -> str:
    return f"gofd-{ranks}-{hashlib.sha256(os.fsencode(folder.path)).hexdigest()[:8]}"


def _call_slurm(folder: Folder, *command: str) -> str:
    try:
        answer = subprocess.run(
            command,
            cwd=folder.path,
            env=submission_environment(),
            capture_output=True,
            errors="replace",
        )
    except FileNotFoundError:
        raise InputError(
            f"cannot find {command[0]}; --write-only writes the jobs without SLURM"
        ) from None
    if answer.returncode:
        raise GofdError(f"{shlex.join(command)} failed: {answer.stderr.strip()}")
    return answer.stdout

import csv
import json
import math
import os
import shlex
import shutil
import subprocess
import sys
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st
from launching import ROOT, run_gofd, run_python
from references import DISK_INTEGRAL

from gofd_mpi.cli import make_parser
from gofd_mpi.errors import GofdError, InputError
from gofd_mpi.studies.scaling import results as table
from gofd_mpi.studies.scaling import runs as slurm
from gofd_mpi.studies.scaling.study import Folder, Study

REPORT = json.loads((ROOT / "tests/fixtures/report_v1.json").read_text())

# Stands in for mpirun and srun. It notes its arguments, and prints a banner and a report.
LAUNCHER = """
import json, os, sys
ranks = int(sys.argv[sys.argv.index("-n") + 1])
with open(os.environ["MOCK_CALLS"], "a") as calls:
    print(json.dumps(sys.argv[1:]), file=calls)
print("Welcome to the cluster")
print(json.dumps(REPORT | {"ranks": int(os.environ.get("MOCK_RANKS", ranks))}))
if str(ranks) == os.environ.get("MOCK_FAILURE"):
    print("gofd: error: too large", file=sys.stderr)
    sys.exit(2)
"""


class Console:
    def result(self, text, facts):
        self.text, self.facts = text, facts


def study(*words):
    """Run the command in this process, and return its JSON object."""
    args = make_parser().parse_command_line(["study", "scaling", *map(str, words)])
    args.run(args, console := Console())
    return console.facts


def finished(path, kind, runs):
    folder = Folder.claim(path, Study.of(kind), list(runs))
    for ranks, (unknowns, iterations, solve, total) in runs.items():
        seconds = REPORT["seconds"] | {"solve": solve, "total": total}
        facts = {"ranks": ranks, "unknowns": unknowns, "iterations": iterations, "seconds": seconds}
        folder.file(ranks, "json").write_text(json.dumps(REPORT | facts))
    return folder


@pytest.fixture
def mocks(tmp_path, monkeypatch):
    """Put mock commands on the path, and return a function that lists the launches so far."""
    programs, calls = tmp_path / "bin", tmp_path / "calls"
    launcher = f"#!{sys.executable} -S\nREPORT = {REPORT!r}\n{LAUNCHER}"
    scripts = {
        "mpirun": launcher,
        "srun": launcher,
        "sbatch": '#!/bin/sh\n[ -z "$MOCK_FULL" ] || { echo too many jobs >&2; exit 1; }\n'
        'sh "$2" >/dev/null 2>&1\necho "41;cluster"\n',
        "squeue": '#!/bin/sh\ncase "$*" in *--name=gofd-"$MOCK_QUEUED"-*) echo 40;; esac\n',
    }
    programs.mkdir()
    for name, text in scripts.items():
        (programs / name).write_text(text)
        (programs / name).chmod(0o755)
    calls.touch()
    monkeypatch.setenv("PATH", f"{programs}:{os.environ['PATH']}")
    monkeypatch.setenv("MOCK_CALLS", str(calls))
    monkeypatch.setattr("gofd_mpi.studies.scaling.results.draw_plots", lambda *_: None)
    monkeypatch.chdir(tmp_path)
    return lambda: [json.loads(line) for line in calls.read_text().splitlines()]


def rank_counts(launches):
    return [int(words[words.index("-n") + 1]) for words in launches]


@pytest.mark.slow
def test_a_weak_study_runs_and_collects_without_starting_mpi(tmp_path):
    program = "import sys; from gofd_mpi.cli import main; status = main()\n"
    program += "sys.exit(status or 'mpi4py.MPI' in sys.modules)"
    flags = ["disk", "--h", 0.1, "--s", 0.5, "--weak", "--ranks", "1,2", "--out", tmp_path]
    result = run_python("-c", program, "study", "scaling", *flags)
    assert result.returncode == 0, result.stderr
    with (tmp_path / "scaling.csv").open() as file:
        one, two = csv.DictReader(file)
    assert (one["ranks"], two["ranks"], one["format_version"]) == ("1", "2", "1")
    assert int(two["unknowns"]) == pytest.approx(2 * int(one["unknowns"]), rel=0.1)
    assert float(two["integral"]) == pytest.approx(DISK_INTEGRAL, rel=5e-3)
    assert result.stdout.splitlines()[2].split()[:2] == ["2", two["unknowns"]]
    for name in ("time", "speedup", "efficiency", "memory"):
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_a_study_can_be_the_only_rank_of_mpirun(tmp_path):
    flags = ["disk", "--h", "0.2", "--strong", "--ranks", "2", "--out", str(tmp_path), "--json"]
    command = ["mpirun", "-n", "1", sys.executable, "-m", "gofd_mpi", "study", "scaling", *flags]
    result = run_python("-c", f"import os; os.execvp('mpirun', {command!r})")
    assert result.returncode == 0, result.stderr
    assert [row["ranks"] for row in json.loads(result.stdout)["rows"]] == [2]


@pytest.mark.slow
def test_several_ranks_are_refused(tmp_path):
    result = run_gofd("study", "scaling", "--strong", "--ranks", 1, "--out", tmp_path, ranks=2)
    assert result.returncode == 2
    assert result.stderr.count("starts its own ranks") == 1
    assert not list(tmp_path.iterdir())


def test_resuming_repeats_only_failed_and_half_written_runs(mocks, tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("MOCK_FAILURE", "2")
    with pytest.raises(InputError, match=r"no report for ranks = 2\."):
        study("--strong", "--ranks", "1,2,3,4", "--out", "out")
    assert "too large" in caplog.text
    with pytest.warns(UserWarning, match="no report yet for ranks = 2"):
        assert len(study("--collect", "--out", "out")["rows"]) == 3

    monkeypatch.delenv("MOCK_FAILURE")
    cut = tmp_path / "out/ranks-3.json"
    cut.write_text(cut.read_text()[:200])
    rows = study("--strong", "--ranks", "2,3,4,5", "--out", "out")["rows"]
    assert rank_counts(mocks()) == [1, 2, 3, 4, 2, 3, 5]
    assert [row["ranks"] for row in rows] == [1, 2, 3, 4, 5]


def test_a_run_on_the_wrong_rank_count_is_not_taken(mocks, monkeypatch):
    monkeypatch.setenv("MOCK_RANKS", "1")
    with pytest.raises(GofdError, match="no report for ranks = 2"):
        study("--strong", "--ranks", "1,2", "--out", "out")


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (["--weak"], "kind"),
        (["--strong", "cube"], "mesh"),
        (["--strong", "--h", 0.5], "h"),
        (["--strong", "--solve", "--basis", "linear"], "solve_flags"),
    ],
)
def test_a_different_study_is_refused(mocks, tmp_path, change, named):
    study("--strong", "--ranks", 1, "--out", "out")
    before = (tmp_path / "out/study.json").read_text()
    with pytest.raises(InputError, match=f"different study, with {named} ="):
        study("--ranks", "1,2", "--out", "out", *change)
    assert (tmp_path / "out/study.json").read_text() == before


def test_a_changed_mesh_file_is_a_different_study(mocks, tmp_path):
    (tmp_path / "part.msh").write_text("one")
    study("part.msh", "--strong", "--ranks", 1, "--out", "out")
    (tmp_path / "part.msh").write_text("two")
    with pytest.raises(InputError, match="mesh_sha256"):
        study("part.msh", "--strong", "--ranks", 1, "--out", "out")


def test_a_study_without_results_may_be_corrected(mocks, monkeypatch):
    monkeypatch.setenv("MOCK_FAILURE", "2")
    with pytest.raises(InputError):
        study("--strong", "--ranks", 2, "--out", "out", "--h", 1e-6)
    assert study("--strong", "--ranks", 1, "--out", "out")["warnings"] == []


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--strong", "give the rank counts"),
        ("--strong --ranks 0,1", "not a list of rank counts"),
        ("--strong --weak --ranks 1", "not allowed with"),
        ("--strong --ranks 1 --s 1.5", "between 0 and 1"),
        ("--strong --ranks 1 --write-only", "need --slurm"),
        ("--strong --ranks 1 --launcher ''", "not a command"),
        ("--strong --ranks 1 --solve --basis cubic", "invalid choice"),
        ("--strong --ranks 1 --solve --rtol 2", "rtol must be"),
        ("--strong --ranks 1 --solve --h 0.1", "before --solve"),
        ("--strong --ranks 1 --slurm --sbatch ntasks=3", "cannot set ntasks"),
        ("--strong --ranks 1 --slurm --sbatch 'time=1\nid'", "one long option"),
        ("--strong --ranks 1 --slurm --sbatch 'time=1 --wrap=id'", "one long option"),
        ("--strong --ranks 1 --slurm --out out/%j", "for a pattern"),
        ("--strong --ranks 1 absent.msh", "No such file"),
        ("--strong --ranks 1 --out bin", "neither empty nor"),
        ("--weak --ranks 1 calls", "give --dim"),
        ("--collect", "holds no scaling study"),
        ("--collect --ranks 1", "takes no problem or runs"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(mocks, tmp_path, line, message):
    with pytest.raises(InputError, match=message):
        study("--out", "out", *shlex.split(line))
    assert not (tmp_path / "out").exists() and not mocks()


@pytest.mark.parametrize(
    ("text", "message"), [('{"format_version": 2}', "has format 2"), ("[", "damaged")]
)
def test_an_unreadable_definition_is_refused(tmp_path, text, message):
    (tmp_path / "study.json").write_text(text)
    with pytest.raises(InputError, match=message):
        study("--strong", "--ranks", 1, "--out", tmp_path)


def test_jobs_are_submitted_once_and_keep_text_as_text(mocks, tmp_path, monkeypatch):
    out, petsc = "it's $(touch x);\n#SBATCH --hold", "-log_view ':a b;`touch x`'"
    line = ["--strong", "--ranks", "1,2", "--out", out, "--slurm", "--sbatch", "time=1:30"]
    line += ["--solve", "--petsc", petsc]
    monkeypatch.setenv("MOCK_QUEUED", "2")
    assert [job["id"] for job in study(*line)["jobs"]] == ["41", "40"]
    monkeypatch.delenv("MOCK_QUEUED")
    assert [job["ranks"] for job in study(*line)["jobs"]] == [2]
    assert len(study(*line)["rows"]) == 2

    assert [words[-1] for words in mocks()] == [f"--petsc={petsc}"] * 2
    assert not list(tmp_path.rglob("x"))
    header = (tmp_path / out / "ranks-2.sbatch").read_text().partition("\nset -e\n")[0]
    assert header.splitlines()[3:] == [
        "#SBATCH --ntasks=2",
        "#SBATCH --output=ranks-2.log",
        "#SBATCH --time=1:30",
    ]


def test_written_jobs_run_later_and_a_failed_one_leaves_no_report(mocks, monkeypatch):
    jobs = study("--strong", "--ranks", "1,2", "--out", "out", "--slurm", "--write-only")["jobs"]
    assert not mocks()
    monkeypatch.setenv("MOCK_FAILURE", "2")
    assert [subprocess.run(["sh", job["script"]], cwd="/").returncode for job in jobs] == [0, 2]
    with pytest.warns(UserWarning, match="ranks = 2"):
        assert [row["ranks"] for row in study("--collect", "--out", "out")["rows"]] == [1]


def test_jobs_inherit_nothing_of_the_job_that_submits_them(mocks, tmp_path, monkeypatch):
    (tmp_path / "bin/sbatch").write_text(f"#!/bin/sh\nenv >{tmp_path}/seen\necho 41\n")
    outer = ["SLURM_JOB_ID", "SLURM_MEM_PER_NODE", "SLURM_NTASKS", "SRUN_CPUS_PER_TASK"]
    site = ["SLURM_CONF", "SLURM_MPI_TYPE", "SBATCH_ACCOUNT"]
    for name in outer + site:
        monkeypatch.setenv(name, "1")
    study("--strong", "--ranks", "2", "--slurm", "--out", "out")
    seen = {line.partition("=")[0] for line in (tmp_path / "seen").read_text().splitlines()}
    assert seen & {*outer, *site} == set(site)


def test_a_refusal_by_sbatch_is_passed_on(mocks, monkeypatch):
    monkeypatch.setenv("MOCK_FULL", "1")
    with pytest.raises(GofdError, match="too many jobs"):
        study("--strong", "--ranks", 1, "--out", "out", "--slurm")


@given(st.text("a1=-, \t\n\r\"'#\\", max_size=3))
def test_an_accepted_option_is_one_plain_word(value):
    try:
        line = slurm.directive(f"comment={value}")
    except InputError:
        assert not value or set(value) - set("a1=-,")
    else:
        assert shlex.split(line[1:], comments=True) == ["SBATCH", f"--comment={value}"]


@given(st.sampled_from([("interval", 1), ("lshape", 2), ("ball", 3)]), st.integers(1, 10_000))
def test_weak_scaling_keeps_the_volume_of_a_rank_in_cells(shape, ranks):
    name, dim = shape
    words = Study.of("weak", name, h=0.1).command(["mpirun"], ranks)
    assert math.isclose(
        (0.1 / float(words[words.index("--h") + 1])) ** dim, ranks, rel_tol=1e-9, abs_tol=0
    )


def test_weak_scaling_refines_a_mesh_file():
    weak = Study.of("weak", __file__, refine=1, dim=2)
    for plan, expected in ((weak, "12234"), (replace(weak, kind="strong"), "11111")):
        commands = [plan.command(["mpirun"], ranks) for ranks in (1, 3, 4, 16, 64)]
        assert "".join(words[words.index("--refine") + 1] for words in commands) == expected


def test_strong_speedup_is_against_the_fewest_ranks(tmp_path):
    folder = finished(tmp_path, "strong", {2: (1000, 10, 6.0, 12.0), 8: (1000, 10, 2.0, 6.0)})
    row = table.tabulate(folder)[1]
    assert (row["speedup"], row["efficiency"]) == (2, 0.5)
    assert row["iteration_efficiency"] == pytest.approx(0.75, rel=1e-12, abs=0)


def test_weak_efficiency_counts_the_sizes_and_iterations_reached(tmp_path):
    folder = finished(tmp_path, "weak", {1: (1000, 10, 1.0, 2.0), 4: (8000, 20, 4.0, 5.0)})
    rows = table.tabulate(folder)
    assert (rows[1]["efficiency"], rows[1]["iteration_efficiency"]) == pytest.approx(
        (0.8, 1), rel=1e-12, abs=0
    )
    assert table.caveats(folder, rows) == ["the unknowns per rank range from 1,000 to 2,000"]


@pytest.mark.slow
def test_a_study_of_format_1_is_collected(tmp_path):
    folder = shutil.copytree(ROOT / "tests/fixtures/scaling_v1", tmp_path / "study")
    rows = json.loads(run_gofd("study", "scaling", "--collect", "--out", folder, "--json").stdout)[
        "rows"
    ]
    assert [(row["ranks"], row["unknowns"]) for row in rows] == [(n, 165801) for n in (1, 2, 4)]

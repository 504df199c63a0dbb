"""The paper's studies at their quick sizes, read back from their files.

The paper is Huang and Shen's (arXiv 2407.07199). The columns named `paper_*` hold its figures.
"""

import csv
import json

import numpy as np
import pytest
from launching import run_gofd
from matplotlib.image import imread

from gofd_mpi.common.atomic import write_csv
from gofd_mpi.errors import InputError
from gofd_mpi.lattice.kernels import KERNELS
from gofd_mpi.studies.paper import run_study
from gofd_mpi.studies.paper.tables import column, groups, log_slope, select

SPECTRAL = ("spectral", "modified-spectral")


def parsed(text):
    try:
        return json.loads(text.lower() or "null")
    except ValueError:
        return text


def read(folder, name):
    with open(folder / f"{name}.csv", newline="", encoding="utf-8") as file:
        return [{key: parsed(text) for key, text in row.items()} for row in csv.DictReader(file)]


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper") / "not" / "yet there"
    done = run_gofd("study", "all", "--out", folder, "--quiet", timeout=600)
    assert (done.returncode, done.stderr) == (0, "")
    assert sorted(done.stdout.splitlines()) == sorted(f"wrote {p}" for p in folder.iterdir())
    return folder


@pytest.mark.long
def test_every_figure_shows_coloured_data(results):
    figures = list(results.glob("*.png"))
    assert len(figures) == 10
    for path in figures:
        assert np.mean(np.ptp(imread(path)[..., :3], axis=2) > 0.2) > 0.002, path.name


@pytest.mark.long
def test_kernel_errors_match_the_paper(results):
    rows = read(results, "kernels")
    assert len(rows) == 35
    for row in rows:
        if row["kernel"] == "exact":
            assert row["error"] < 1e-14
        elif row["kernel"] == "modified-spectral" and row["s"] < 0.5:
            assert 0 < row["error"] < 1.001 * row["paper_error"]
        else:
            assert row["error"] == pytest.approx(row["paper_error"], rel=0.05, abs=0)


@pytest.mark.long
def test_kernel_times_stand_beside_the_papers(results):
    rows = read(results, "kernels-times")
    assert {row["kernel"] for row in rows} == set(KERNELS)
    assert column(rows, "cpu_seconds").min() > 0
    # The seconds are an entry in the paper's table of CPU times.
    (row,) = select(rows, kernel="nufft", dim=3, kernel_points=256)
    assert (row["entries"], row["paper_seconds"]) == (2 * 71 + 1, 6.369)


def check_slopes_of_decay(folder):
    rows = read(folder, "decay")
    assert len(rows) == 45
    for row in rows:
        if row["kernel"] != "nufft" or row["dim"] == 1:
            assert row["slope"] == pytest.approx(row["paper_slope"], abs=0.15), row


@pytest.mark.long
def test_decay_has_the_predicted_slopes(results):
    check_slopes_of_decay(results)


@pytest.mark.slow
def test_one_study_runs_alone(tmp_path):
    done = run_gofd("study", "decay", "--out", tmp_path, "--quiet")
    assert (done.returncode, done.stderr) == (0, "")
    assert (tmp_path / "decay.png").exists()
    check_slopes_of_decay(tmp_path)


@pytest.mark.long
def test_nufft_decays_like_exact_down_to_its_error(results):
    shells = read(results, "decay-shells")
    for case, rows in groups(select(shells, kernel="nufft"), "dim", "s"):
        exact = column(select(shells, kernel="exact", **case), "largest")
        error = abs(column(rows, "largest") - exact).max()
        assert error < 20 / rows[0]["kernel_points"] ** 2


@pytest.mark.long
def test_model_crosses_where_the_paper_reads_it(results):
    rows = [row for row in read(results, "accuracy-model") if row["paper_n_fd"]]
    assert len(rows) == 4
    np.testing.assert_allclose(column(rows, "n_fd"), column(rows, "paper_n_fd"), rtol=0.1)


@pytest.mark.long
@pytest.mark.parametrize("dim", [2, 3])
def test_error_turns_upward_only_with_an_inexact_kernel(results, dim):
    curves = groups(select(read(results, "accuracy"), dim=dim), "kernel_points")
    few, more, exact = (column(rows, "l2_error") for _, rows in curves)
    assert few[0] > few.min() < few[-1] / 1.5
    assert more.argmin() > few.argmin()
    assert (np.diff(exact) < 0).all()
    assert log_slope(curves[2][1], "n_fd", "l2_error") == pytest.approx(-1, abs=0.1)


@pytest.mark.long
def test_truncated_preconditioners_fail_with_the_spectral_kernels(results):
    for case, rows in groups(read(results, "preconditioners"), "dim", "kernel"):
        runs = {row["preconditioner"]: row for row in rows}
        for name, run in runs.items():
            is_indefinite = "truncated" in name and case["kernel"] in SPECTRAL
            assert ("indefinite" in (run["warning"] or "")) == is_indefinite
            if not is_indefinite and name != "none":
                assert run["outcome"] == "converged"
                assert run["iterations"] < runs["none"]["iterations"]
        if case["kernel"] in SPECTRAL:
            assert runs["sparse-truncated"]["outcome"] != "converged"
        if case["kernel"] == "spectral":
            assert runs["circulant-truncated"]["outcome"] == "broke down"


@pytest.mark.long
def test_every_run_has_its_residual_history(results):
    runs, keys = read(results, "preconditioners"), ("dim", "kernel", "preconditioner")
    histories = groups(read(results, "preconditioners-residuals"), *keys)
    assert len(runs) == 60
    for run, (_, history) in zip(runs, histories, strict=True):
        assert len(history) == run["iterations"] + 1
        assert (history[-1]["residual"] <= 1e-10) == (run["outcome"] == "converged")


@pytest.mark.long
def test_truncated_symbols_are_negative_only_for_the_spectral_kernels(results):
    rows = read(results, "preconditioners-symbols")
    assert [row["least"] < 0 for row in rows] == [row["kernel"] in SPECTRAL for row in rows]
    # At ξ = (π, π), outside the ball, only ψ − |ξ|^(2s) is left.
    (row,) = select(rows, kernel="modified-spectral", truncation="circulant")
    assert row["least"] == pytest.approx(8**0.75 - (2 * np.pi**2) ** 0.75, rel=0.02)


@pytest.mark.long
def test_orders_of_the_linear_basis_on_uniform_meshes(results):
    rows = select(read(results, "convergence-orders"), mesh="uniform", basis="linear")
    assert len(rows) == 2 * 3 * (len(KERNELS) + 1)
    for row in rows:
        if row["s"] <= 0.5:
            assert row["order"] == pytest.approx(row["s"] + 0.5, abs=0.05), row
        else:  # The paper predicts 1; the layer gives s + ½, and the interior 2.
            assert 1 < row["order"] < 1.5, row


@pytest.mark.long
def test_weighted_basis_gains_order_and_accuracy(results):
    case = {"problem": "ball-mixed", "mesh": "uniform"}
    errors, orders = read(results, "convergence"), read(results, "convergence-orders")
    for where, (linear, weighted) in groups(select(orders, **case), "dim", "s"):
        assert weighted["order"] > linear["order"] + 0.4
        # The coarsest balls get a finer grid than usual, which flattens their fit.
        if where["dim"] == 2:
            assert weighted["order"] > (1.5 if where["s"] < 0.5 else 1.8)
        *_, linear, weighted = select(errors, **case, **where)
        assert weighted["l2_error"] < linear["l2_error"] / 2


@pytest.mark.long
def test_adaptation_raises_the_order(results):
    rows = select(read(results, "convergence-orders"), problem="constant", kernel=SPECTRAL[1])
    for _, (uniform, adapted) in groups(rows, "dim", "s"):
        assert adapted["order"] > uniform["order"] + 0.2
    assert select(rows, mesh="adapted", dim=2, s=0.75)[0]["order"] >= 1.8


@pytest.mark.long
def test_summary(results):
    rows = {row["kernel"]: row for row in read(results, "summary")}
    assert tuple(rows) == KERNELS
    for name, row in rows.items():
        assert row["sparse_helps"] is row["circulant_helps"] is True
        assert row["sparse_truncated_helps"] is (name not in SPECTRAL)
    assert [rows[name]["circulant_truncated_helps"] for name in ("fft", "spectral")] == [1, 0]
    # The paper predicts that the spectral kernel decays as |p|^(−(d+1)/2).
    assert rows["spectral"]["slope_2d"] == pytest.approx(-1.5, abs=0.1)


@pytest.mark.long
def test_two_ranks_give_the_same_table(results, tmp_path):
    done = run_gofd("study", "decay", "--out", tmp_path, ranks=2)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("decay.png") == 1
    ours, serial = read(tmp_path, "decay-shells"), read(results, "decay-shells")
    for key in ("least", "largest"):
        np.testing.assert_allclose(column(ours, key), column(serial, key), rtol=0, atol=1e-12)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("out", "cause"),
    [("file", "a file has that name"), ("file/below", "Not a directory"), (".", "is a directory")],
)
def test_a_bad_directory_is_refused_before_any_work(comm, shared_path, out, cause):
    if comm.rank == 0:
        (shared_path / "file").touch()
        (shared_path / "convergence.png").mkdir()
    with pytest.raises(InputError, match=cause):
        run_study(comm, "all", shared_path / out)
    assert not list(shared_path.glob("*.csv"))


def test_csv_quotes_text_and_leaves_gaps(tmp_path):
    write_csv(tmp_path / "t.csv", [{"a": 'x, "y"\nz', "b": None}, {"c": 0.1}])
    assert (tmp_path / "t.csv").read_text() == 'a,b,c\n"x, ""y""\nz",,\n,,0.1\n'

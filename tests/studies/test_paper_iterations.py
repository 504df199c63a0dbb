"""Both preconditioners help with every kernel, in the paper's setting."""

import pytest

import gofd_mpi as gofd
from gofd_mpi.lattice.kernels import KERNELS
from gofd_mpi.studies.paper.setting import usual_kernel


def iterations(mesh, kernel, spacing):
    options = {"basis": "linear", "spacing": spacing, "kernel": kernel, "rtol": 1e-10}
    if mesh.dim == 3:  # The default M would take most of the time.
        options["kernel_points"] = usual_kernel(kernel, 3, full=False).points
    return [
        gofd.solve(mesh, 0.75, preconditioner=name, **options).report.iterations
        for name in ("circulant", "sparse", "none")
    ]


@pytest.mark.long
@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("spacing", [1 / 75, "min-height"])
def test_disk_of_twelve_thousand_cells(kernel, spacing):
    mesh = gofd.shapes.disk(1 / 45)
    assert mesh.num_cells == pytest.approx(12_000, rel=0.05)
    circulant, sparse, none = iterations(mesh, kernel, spacing)
    assert circulant <= 28  # This guards the project's own count; it is not the paper's.
    assert sparse < none


@pytest.mark.long
@pytest.mark.parametrize("kernel", KERNELS)
def test_ball(kernel):
    circulant, sparse, none = iterations(gofd.shapes.ball(0.09), kernel, "min-height")
    assert max(circulant, sparse) < none

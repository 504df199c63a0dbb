"""The operator in single precision, against itself in double."""

import numpy as np
import pytest

import gofd_mpi as gofd
from gofd_mpi.lattice import convolution, operator


@pytest.mark.mpi
def test_both_precisions_deal_out_the_modes_alike_in_several_rounds(monkeypatch, comm):
    monkeypatch.setattr(convolution, "_ROUND_BYTES", 2**14)
    monkeypatch.setattr(operator, "_MIN_SINGLE", 1)
    with gofd.Solver(gofd.shapes.ball(0.2), 0.75) as solver:
        grid_operator = solver._discretisation.grid_operator
        values = np.random.default_rng(comm.rank).normal(size=solver._discretisation.samples.count)
        exact = grid_operator.apply(values).copy()
        with grid_operator.inexact(1):
            error = comm.allreduce(np.sum((grid_operator.apply(values) - exact) ** 2))
    assert 0 < error < 1e-10 * comm.allreduce(exact @ exact)
